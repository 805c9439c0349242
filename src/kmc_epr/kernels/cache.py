"""The folders that compiled kernels are kept in.

Numba's own cache sits beside the source, misses edits to callees, races between processes and runs
whatever it reads. Ours is named after all kernels' source. Numba still writes the files, but in an
entry for each kernel and signature, which a lock and checksums guard.
"""

import hashlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numba

from kmc_epr.base.locks import locked

CHECKSUMS = "checksums.txt"


def _source_digest() -> str:
    """Of the files that hold kernels, and of the tables that they read."""
    digest = hashlib.sha256(numba.__version__.encode())
    package = Path(__file__).parent.parent
    digest.update((package / "rates" / "tables.py").read_bytes())
    for folder in ("kernels", "simulator", "methods", "models"):
        for path in sorted((package / folder).rglob("*.py")):
            source = path.read_bytes()
            if folder == "kernels" or b"kmc_epr.kernels" in source:
                digest.update(source)
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    # The last resort is beside the results: cached code must not come from a shared /tmp.
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache, ".snakemake")):
        folder = Path(root).absolute() / "kmc-epr" / _source_digest()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="kmc-epr-"))


def _checksums(entry: Path) -> bytes:
    files = sorted(path for path in entry.rglob("*") if path.is_file() and path.name != CHECKSUMS)
    return os.fsencode("".join(f"{zlib.crc32(f.read_bytes()):08x} {f.name}\n" for f in files))


def _empty_if_damaged(entry: Path) -> bytes:
    """Returns the checksums of what is left."""
    with suppress(OSError):
        if (recorded := (entry / CHECKSUMS).read_bytes()) == _checksums(entry):
            return recorded
    with suppress(FileNotFoundError):
        shutil.rmtree(entry)
    entry.mkdir()
    return b""


@contextmanager
def cache_entry(name: str, variant: str) -> Iterator[Path]:
    """A folder for this process alone, which is either empty or just as it was last left."""
    entry = cache_folder() / f"{name}-{hashlib.sha256(os.fsencode(variant)).hexdigest()[:16]}"
    with locked(entry.with_suffix(".lock")):
        before = _empty_if_damaged(entry)
        try:
            yield entry
        except Exception:
            shutil.rmtree(entry, ignore_errors=True)  # its files may be the cause
            raise
        if (after := _checksums(entry)) != before:
            (entry / CHECKSUMS).write_bytes(after)
