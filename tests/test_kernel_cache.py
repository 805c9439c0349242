"""The kernel cache heals, and kernels run whatever Numba's settings and internals."""

import errno
import struct
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher
from support import command

from kmc_epr.kernels import cache, jit
from kmc_epr.kernels.machine import count_bits, u64

FACTOR = 0x1234_5678_9ABC_DEF1
WORD = 2**63 + 12345
EXPECTED = WORD * FACTOR % 2**64 + WORD.bit_count()


def scramble(word):
    """Wraps, and needs an intrinsic and a function that Numba compiles on demand."""
    return word * u64(FACTOR) + u64(max(count_bits(word), 1))


def is_loaded_from_cache():
    """Runs the kernel as a new process would, and checks its result."""
    compiled = jit.kernel(scramble)
    assert compiled(u64(WORD)) == EXPECTED
    return bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    jit._warn_once.cache_clear()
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
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", cache.CHECKSUMS])
def test_a_damaged_file_is_replaced(folder, caplog, pattern, damage):
    assert not is_loaded_from_cache()
    (path,) = folder.rglob(pattern)
    DAMAGE[damage](path)
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()
    assert not caplog.messages


def test_damaged_machine_code_is_never_run(folder):
    is_loaded_from_cache()
    (path,) = folder.rglob("*.nbc")
    right, wrong = (struct.pack("=Q", factor)[:2] for factor in (FACTOR, FACTOR + 2))
    if right not in path.read_bytes():
        pytest.skip("this processor's code does not hold the constant as it is")
    path.write_bytes(path.read_bytes().replace(right, wrong))
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


def test_damage_costs_only_its_own_signature(folder):
    def increment(number):
        return number + 1

    assert jit.kernel(increment)(1) == 2
    (path,) = folder.rglob("*.nbc")
    assert jit.kernel(increment)(0.5) == 1.5
    DAMAGE["empty"](path)
    compiled = jit.kernel(increment)
    assert (compiled(1), compiled(0.5)) == (2, 1.5)
    assert list(compiled.stats.cache_hits) == [(numba.float64,)]


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_whole_files_that_numba_cannot_load_are_replaced(monkeypatch):
    is_loaded_from_cache()
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "load", failing(EOFError()))
        assert not is_loaded_from_cache()
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


@pytest.mark.parametrize(
    "place", [(cache, "locked"), (caching.IndexDataCacheFile, "_save_data"), (Path, "write_bytes")]
)
def test_a_full_disk_only_loses_the_cache(monkeypatch, place):
    with monkeypatch.context() as patch:
        patch.setattr(*place, failing(OSError(errno.ENOSPC, "No space left on device")))
        assert not is_loaded_from_cache()
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


def test_a_kernels_own_fault_is_raised_and_not_blamed_on_the_cache(caplog):
    with pytest.raises(numba.TypingError):
        jit.kernel(scramble)("text")
    assert not caplog.messages


def rename_the_private_load(patch):
    load = caching.Cache._load_overload
    patch.delattr(caching.Cache, "_load_overload")
    patch.setattr(caching.Cache, "load_overload", load)


def add_a_parameter_to_the_private_load(patch):
    load = caching.Cache._load_overload
    rename_the_private_load(patch)
    patch.setattr(caching.FunctionCache, "_load_overload", lambda a, b, c, d: load, raising=False)


def move_the_runtime(patch):
    patch.delattr(sys.modules["numba.core.runtime"], "rtsys")


def drop_an_option(patch):
    patch.setitem(jit.SPEED_OPTIONS, "_since_removed", True)


def move_the_options(patch):
    patch.delattr(numba.core, "cpu")


def choose_other_locators(patch):
    patch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "InTreeCacheLocator")


def be_a_later_release(patch):
    patch.setattr(jit, "QUICK_LOAD_UNTIL", (0, 1))
    patch.setattr(jit, "_load_without_compiler", failing(AssertionError()))


@pytest.mark.parametrize(
    "change",
    [
        rename_the_private_load,
        add_a_parameter_to_the_private_load,
        move_the_runtime,
        drop_an_option,
        move_the_options,
        choose_other_locators,
        be_a_later_release,
    ],
)
def test_the_cache_outlasts_small_changes_to_numba(monkeypatch, change):
    change(monkeypatch)
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


@pytest.mark.parametrize(
    "place",
    [
        (Dispatcher, "enable_caching", property(failing(AttributeError("enable_caching")))),
        (Dispatcher, "enable_caching", lambda self, folder: None),
        (caching.Cache, "cache_path", "/elsewhere"),
    ],
)
def test_larger_changes_to_numba_leave_kernels_uncached(monkeypatch, caplog, place):
    monkeypatch.setattr(*place)
    assert not is_loaded_from_cache()
    assert not is_loaded_from_cache()
    assert len(caplog.messages) == 1


def test_a_numba_that_bypasses_our_hook_reads_no_unchecked_file(monkeypatch):
    is_loaded_from_cache()
    monkeypatch.setattr(Dispatcher, "compile", property(Dispatcher.compile.__get__))
    assert not is_loaded_from_cache()


def test_disabled_jit_changes_no_result_and_stays_disabled_for_the_user(folder):
    script = """if True:
        import numba, test_kernel_cache as tests
        print(tests.is_loaded_from_cache(), tests.is_loaded_from_cache())
        print(numba.njit(tests.scramble) is tests.scramble, repr(numba.config.CACHE_DIR))
    """
    output = command(
        sys.executable, "-c", script, cwd=Path(__file__).parent,
        NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(folder),
    )  # fmt: skip
    assert f"False True\nTrue {str(folder)!r}\n" in output
    assert output.count("NUMBA_DISABLE_JIT") == 1


def test_a_simulation_is_the_same_with_jit_disabled(tmp_path):
    script = """if True:
        import kmc_epr
        study = {"model": {"kind": "ising", "temperature": 2}, "lattice": {"shape": [8, 8]}}
        study |= {"sweep": {"dt": 0.1, "seed": 1}, "run": {"time": 5}, "methods": []}
        trace = kmc_epr.simulate(study)
        print(trace.attrs["events"], trace["final_state"].values.tobytes().hex())
    """
    usual, disabled = (
        command(sys.executable, "-c", script, cwd=tmp_path, NUMBA_DISABLE_JIT=v) for v in "01"
    )
    assert int(usual.split()[0]) > 0
    assert usual in disabled
