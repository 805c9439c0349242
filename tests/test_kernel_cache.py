"""Cached kernels are never stale or mixed up, and a failing cache costs only time."""

import errno
import os
import shutil
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching, event
from support import command

import kmc_epr
from kmc_epr.base.locks import Busy, locked
from kmc_epr.simulator.kernels import jit
from kmc_epr.simulator.kernels.machine import count_bits, u64

FIND_FOLDER = jit.cache_folder.__wrapped__
FACTOR = 0x1234_5678_9ABC_DEF1
WORD = 2**63 + 12345


def scramble(word):
    """Wraps, and needs an intrinsic and a function that Numba compiles on demand."""
    return word * u64(FACTOR) + u64(max(count_bits(word), 1))


def is_loaded_from_cache():
    """Runs the kernel as a new process would, and checks its result."""
    compiled = jit.kernel(scramble)
    assert compiled(u64(WORD)) == WORD * FACTOR % 2**64 + WORD.bit_count()
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    return tmp_path


def test_a_kernel_is_compiled_once_and_under_a_lock(folder):
    class Rival(event.Listener):
        was_kept_out = False

        def on_start(self, _):
            (lock,) = folder.rglob("*.lock")
            with pytest.raises(Busy), locked(lock, wait=False):
                pass
            self.was_kept_out = True

        def on_end(self, _):
            pass

    with event.install_listener("numba:compile", rival := Rival()):
        assert not is_loaded_from_cache()
    assert rival.was_kept_out and is_loaded_from_cache()


@pytest.mark.parametrize(("pattern", "kept_bytes"), [("*.nbi", 0), ("*.nbc", 100)])
def test_a_file_that_was_cut_short_is_passed_over(folder, caplog, pattern, kept_bytes):
    is_loaded_from_cache()
    (path,) = folder.rglob(pattern)
    os.truncate(path, kept_bytes)
    assert not is_loaded_from_cache()
    assert f"delete {folder}" in caplog.text


def test_a_full_disk_only_loses_the_cache(folder, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", fail)
    assert not is_loaded_from_cache()
    assert "No space left" in caplog.text


def test_a_fault_in_a_kernel_is_not_blamed_on_the_cache(folder, caplog):
    with pytest.raises(numba.TypingError):
        jit.kernel(lambda number: number.no_such_field)(1)
    assert not caplog.messages


def test_a_folder_that_cannot_be_written_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert FIND_FOLDER() == tmp_path / "home" / "kmc-epr" / jit.SOURCE_DIGEST


def test_only_kernels_that_have_long_been_unused_are_deleted(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    unused, recent, foreign = (tmp_path / "kmc-epr" / n for n in ("a" * 16, "b" * 16, "notes"))
    for folder in (unused, recent, foreign):
        folder.mkdir(parents=True)
    (recent / "last-used").touch()
    for folder in (unused, recent, foreign):
        os.utime(folder, (0, 0))
    ours = FIND_FOLDER()
    assert set(ours.parent.iterdir()) == {ours, recent, foreign}


def test_only_an_edit_to_what_kernels_can_import_gives_a_new_folder(monkeypatch, tmp_path):
    package = tmp_path / "kmc_epr"
    shutil.copytree(Path(kmc_epr.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(jit, "__file__", str(package / "simulator" / "kernels" / "jit.py"))
    for module, matters in {"lattice/unit_cell.py": True, "cli/__init__.py": False}.items():
        before = jit._source_digest()
        with (package / module).open("a") as file:
            file.write("EDITED = 1\n")
        assert (jit._source_digest() != before) == matters


@pytest.mark.workflow
def test_disabled_jit_changes_no_result_and_stays_disabled_for_the_user(tmp_path):
    script = """if True:
        import numba, test_kernel_cache as tests

        print(tests.is_loaded_from_cache(), tests.is_loaded_from_cache())
        print(numba.njit(tests.scramble) is tests.scramble)
    """
    output = command(
        sys.executable, "-c", script, cwd=Path(__file__).parent,
        NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path),
    )  # fmt: skip
    assert "False True\nTrue\n" in output
