"""Keeps compiled kernels on disk, in a folder that is named after the package's whole source.

Numba's own cache misses edits to callees, mixes up the signatures of processes that write at once,
and runs whatever it reads. Here each kernel and signature has one file, with a checksum.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from kmc_epr.base.home import SPARE_CACHE, user_cache
from kmc_epr.base.locks import locked

log = logging.getLogger(__name__)

CHECKSUM_BYTES = 32
# The newest Numba that is known to run cached code without its compiler. A mistake there would be
# a crash, not an exception, so later ones load the compiler first.
QUICK_LOAD_UNTIL = (0, 68)


def _source_digest() -> str:
    """A digest of every module, since a kernel may be compiled with a constant from any of them."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {sys.version}".encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        with suppress(FileNotFoundError):  # such as an editor's dangling link
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


# Taken now: a process that outlives an upgrade must not file its kernels under the new source.
SOURCE_DIGEST = _source_digest()


@cache
def cache_folder() -> Path:
    roots: list[str | Path | None] = [os.environ.get("NUMBA_CACHE_DIR"), user_cache(), SPARE_CACHE]
    for root in filter(None, roots):
        folder = Path(root).absolute() / "kmc-epr" / SOURCE_DIGEST
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return Path(tempfile.mkdtemp(prefix="kmc-epr-"))


@cache
def warn_once(message: str) -> None:
    log.warning(message)


@contextmanager
def _or_do_without() -> Iterator[None]:
    """A failure of the cache costs only the time to compile."""
    try:
        yield
    except OSError:  # such as a missing file, or a full disk
        pass
    except Exception:
        log.debug("the kernel cache failed", exc_info=True)
        warn_once(
            f"the kernel cache fails with Numba {numba.__version__}, so kernels are compiled anew"
        )


class KernelCache:
    """Takes the place of the cache in a kernel's dispatcher, which calls its last two methods."""

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def _path(self, signature: Any) -> Path:
        function, processor = self._dispatcher.py_func, self._dispatcher.targetctx.codegen()
        variant = repr((function.__module__, signature, processor.magic_tuple()))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:32]
        return cache_folder() / f"{function.__name__}-{digest}.kernel"

    @contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling this signature, and keep others waiting."""
        with ExitStack() as turn:
            with _or_do_without():
                if not (path := self._path(signature)).exists():
                    turn.enter_context(locked(path.with_suffix(".lock")))
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None if its file is missing or damaged."""
        with _or_do_without():
            content = self._path(signature).read_bytes()
            checksum, pickled = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
            if hashlib.sha256(pickled).digest() == checksum:
                if numba.version_info.short <= QUICK_LOAD_UNTIL:
                    numba.core.runtime.rtsys.initialize(context)
                else:  # imports the whole compiler and SciPy: a third of a short job
                    context.refresh()
                return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(pickled))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _or_do_without():
            if not compiled.library.has_dynamic_globals:  # addresses that hold in one process
                pickled = numba.core.serialize.dumps(compiled._reduce())
                self._path(signature).write_bytes(hashlib.sha256(pickled).digest() + pickled)
