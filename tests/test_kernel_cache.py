"""The kernel cache heals, and kernels run whatever Numba's settings and internals."""

import errno
import shutil
import struct
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import pytest
from numba.core import event
from numba.core.compiler import CompileResult
from support import command

import kmc_epr
from kmc_epr.base.locks import Busy, locked
from kmc_epr.simulator.kernels import cache, jit
from kmc_epr.simulator.kernels.machine import count_bits, u64

FIND_FOLDER = cache.cache_folder.__wrapped__
FACTOR = 0x1234_5678_9ABC_DEF1
WORD = 2**63 + 12345
EXPECTED = WORD * FACTOR % 2**64 + WORD.bit_count()


class Pair(NamedTuple):
    first: int
    second: int


def scramble(word):
    """Wraps, and needs an intrinsic and a function that Numba compiles on demand."""
    return word * u64(FACTOR) + u64(max(count_bits(word), 1))


def is_loaded_from_cache():
    """Runs the kernel as a new process would, and checks its result."""
    compiled = jit.kernel(scramble)
    assert compiled(u64(WORD)) == EXPECTED
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    cache.warn_once.cache_clear()
    return tmp_path


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


DAMAGE = {
    "empty": rewrite(lambda _: b""),
    "truncated": rewrite(lambda content: content[: len(content) // 2]),
    "garbled": rewrite(lambda content: content[::-1]),
    "missing": Path.unlink,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(folder, caplog, damage):
    assert not is_loaded_from_cache()
    (path,) = folder.glob("*.kernel")
    DAMAGE[damage](path)
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()
    assert not caplog.messages


def test_damaged_machine_code_is_never_run(folder):
    is_loaded_from_cache()
    (path,) = folder.glob("*.kernel")
    right, wrong = (struct.pack("=Q", factor)[:2] for factor in (FACTOR, FACTOR + 2))
    if right not in path.read_bytes():
        pytest.skip("this processor's code does not hold the constant as it is")
    path.write_bytes(path.read_bytes().replace(right, wrong))
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


def test_damage_costs_only_one_signature(folder):
    def increment(number):
        return number + 1

    assert jit.kernel(increment)(1) == 2
    (path,) = folder.glob("*.kernel")
    assert jit.kernel(increment)(0.5) == 1.5
    DAMAGE["empty"](path)
    compiled = jit.kernel(increment)
    assert (compiled(1), compiled(0.5)) == (2, 1.5)
    assert list(compiled.stats.cache_hits) == [(numba.float64,)]


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_a_kernel_is_compiled_under_a_lock(folder):
    class Rival(event.Listener):
        was_kept_out = False

        def on_start(self, _):
            (lock,) = folder.glob("*.lock")
            with pytest.raises(Busy), locked(lock, wait=False):
                pass
            self.was_kept_out = True

        def on_end(self, _):
            pass

    with event.install_listener("numba:compile", rival := Rival()):
        assert not is_loaded_from_cache()
    assert rival.was_kept_out


@pytest.mark.parametrize("place", [(cache, "locked"), (Path, "write_bytes")])
def test_a_full_disk_only_loses_the_cache(folder, monkeypatch, caplog, place):
    with monkeypatch.context() as patch:
        patch.setattr(*place, failing(OSError(errno.ENOSPC, "No space left on device")))
        assert not is_loaded_from_cache()
    is_loaded_from_cache()
    assert is_loaded_from_cache()
    assert not caplog.messages


def test_a_folder_that_cannot_be_written_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert FIND_FOLDER() == tmp_path / "home" / "kmc-epr" / cache.SOURCE_DIGEST


def test_an_edit_to_any_module_gives_a_new_folder(monkeypatch, tmp_path):
    package = tmp_path / "kmc_epr"
    shutil.copytree(Path(kmc_epr.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    script = "from kmc_epr.simulator.kernels.cache import cache_folder; print(cache_folder().name)"
    monkeypatch.setattr(cache, "__file__", str(package / "simulator" / "kernels" / "cache.py"))
    digests = [cache._source_digest()]
    assert digests == [cache.SOURCE_DIGEST]
    for module in ("lattice/unit_cell.py", "simulator/hop_owners.py", "base/limits.py"):
        with (package / module).open("a") as file:
            file.write("EDITED = 1\n")
        digests.append(cache._source_digest())
    assert len(set(digests)) == 4
    variables = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path)}
    assert command(sys.executable, "-c", script, cwd=tmp_path, **variables).strip() == digests[-1]


def test_a_fault_in_a_kernel_is_raised_and_not_blamed_on_the_cache(folder, caplog):
    with pytest.raises(numba.TypingError):
        jit.kernel(lambda number: number.no_such_field)(1)
    assert not caplog.messages


def test_a_later_numba_loads_its_compiler_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "QUICK_LOAD_UNTIL", (0, 1))
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


@pytest.mark.parametrize("method", ["_reduce", "_rebuild"])
def test_changes_to_numba_leave_kernels_uncached(folder, monkeypatch, caplog, method):
    monkeypatch.delattr(CompileResult, method)
    for _ in range(3):
        assert not is_loaded_from_cache()
    assert len(caplog.messages) == 1


@pytest.mark.workflow
def test_disabled_jit_changes_no_result_and_stays_disabled_for_the_user(folder):
    script = """if True:
        import numba, test_kernel_cache as tests
        from kmc_epr.simulator.kernels.dispatch import polymorphic

        stub = polymorphic(lambda pair: None)
        stub.serves(tests.Pair)(lambda pair: max(pair))
        print(tests.jit.kernel(lambda pair: stub(pair))(tests.Pair(3, 41)))
        print(tests.is_loaded_from_cache(), tests.is_loaded_from_cache())
        print(numba.njit(tests.scramble) is tests.scramble)
    """
    output = command(
        sys.executable, "-c", script, cwd=Path(__file__).parent,
        NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(folder),
    )  # fmt: skip
    assert "41\nFalse True\nTrue\n" in output
    assert output.count("NUMBA_DISABLE_JIT") == 1


@pytest.mark.workflow
def test_a_simulation_is_the_same_with_jit_disabled(tmp_path):
    study = {"model": {"kind": "ising", "temperature": 2}, "lattice": {"shape": [8, 8]}}
    study |= {"sweep": {"dt": 0.1, "seed": 1}, "run": {"time": 5}, "methods": []}
    usual = kmc_epr.simulate(study)
    script = f"import kmc_epr; print(kmc_epr.simulate({study})['final_state'].values.tobytes())"
    disabled = command(sys.executable, "-c", script, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert usual.attrs["events"] > 0
    assert str(usual["final_state"].values.tobytes()) in disabled
