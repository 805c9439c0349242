"""The decorators that compile kernels, with their options, and the folder of Numba's cache."""

import hashlib
import logging
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from kmc_epr.base.amounts import DAY
from kmc_epr.base.locks import locked
from kmc_epr.base.machine import cache_root

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: inf carries meaning.
OPTIONS = {"nogil": True, "error_model": "numpy"}
# Kernels allocate nothing, so reference counting (_nrt) would only slow them. These options are not
# documented, and so are left out where Numba does not know them.
SPEED_OPTIONS: dict[str, bool] = {}
with suppress(AttributeError):
    for name, value in {"_nrt": False, "no_cfunc_wrapper": True}.items():
        if hasattr(numba.core.cpu.CPUTargetOptions, name):
            SPEED_OPTIONS[name] = value

# All that a kernel can import. Numba itself notices only edits to the kernel's own file.
KERNEL_FOLDERS = ("base", "lattice", "simulator", "methods", "models")
UNUSED_CACHE_SECONDS = 30 * DAY  # then another version's kernels are deleted

_compiling = threading.RLock()


def _source_digest() -> str:
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {sys.version}".encode())
    for folder in KERNEL_FOLDERS:
        for path in sorted((Path(__file__).parents[2] / folder).rglob("[!.]*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


# Taken now: a process that outlives an upgrade must not file its kernels under the new source.
SOURCE_DIGEST = _source_digest()


@cache
def cache_folder() -> Path:
    """A folder that is named after the source, so that no edit or upgrade meets stale code."""
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(cache_root("kmc-epr")))):
        folder = Path(root).absolute() / "kmc-epr" / SOURCE_DIGEST
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "last-used").touch()
            _delete_unused(folder.parent)
            return folder
    return Path(tempfile.mkdtemp(prefix="kmc-epr-"))  # the home's disk is full


def _delete_unused(root: Path) -> None:
    for folder in root.glob("[0-9a-f]" * len(SOURCE_DIGEST)):
        with suppress(OSError):  # another process may be at it too
            last_used = max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
            if last_used < time.time() - UNUSED_CACHE_SECONDS:
                shutil.rmtree(folder)


@contextmanager
def _our_settings() -> Iterator[None]:
    """Numba's settings hold for the whole process, so the user's own kernels get theirs back."""
    ours = {
        "DISABLE_JIT": 0,  # intrinsics and integers that wrap mean nothing in Python
        "CACHE_DIR": str(cache_folder()),
        "CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",  # the one that reads CACHE_DIR
    }
    with _compiling:
        numba.config.reload_config()  # or the compiler would, and undo this
        theirs = {name: getattr(numba.config, name) for name in ours}
        vars(numba.config).update(ours)
        try:
            yield
        finally:
            vars(numba.config).update(theirs)


def _jit(function: Function, **options: bool) -> Any:
    with _our_settings():
        return numba.njit(**OPTIONS, **SPEED_OPTIONS, **options)(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(Function, _jit(function, forceinline=True, no_cpython_wrapper=True))


def subroutine(function: Function) -> Function:
    """Like `helper`, but left as a call: for code that is long or seldom reached."""
    return cast(Function, _jit(function, no_cpython_wrapper=True))


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls."""
    dispatcher = _jit(function, cache=True)
    plain_compile = dispatcher.compile
    # Numba numbers a kernel's files in turn, so two processes could mix its signatures up.
    lock = Path(dispatcher.stats.cache_path) / f"{function.__module__}.{function.__name__}.lock"

    def load_or_compile(signature: Any) -> Any:
        # Numba compiles parts of itself on demand, and looks at DISABLE_JIT again for those.
        with _our_settings():
            dispatcher.targetctx.refresh()  # slow at first, so not while others wait
            try:
                with locked(lock):
                    return plain_compile(signature)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                log.warning(
                    "the kernel %s is compiled anew, since its cache fails (%s); free some space "
                    "if the disk is full, and delete %s",
                    *(function.__name__, error, cache_folder()),
                )
                dispatcher._cache.disable()
                return plain_compile(signature)

    dispatcher.compile = load_or_compile
    return cast(Function, dispatcher)


# ── Methods for the NamedTuples of kernels, which Numba does not allow to have any.
#
#     @polymorphic
#     def attempt(moves, frame): ...
#
#     @attempt.serves(TabledMoves)
#     def _attempt_tabled(moves, frame): ...
#
# The choice is made when the calling kernel is compiled, so it costs nothing when that runs. Put an
# implementation in its NamedTuple's module, or in one that is imported before the kernel is called.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class Polymorphic(Protocol[Arguments, Result]):
    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result: ...

    def serves(self, kind: type) -> Callable[[Function], Function]:
        """Like `helper`, and makes the function the implementation for this NamedTuple."""


def polymorphic(stub: Callable[Arguments, Result]) -> Polymorphic[Arguments, Result]:
    """A helper whose code depends on the class of its first argument, which is a NamedTuple."""
    implementations: dict[type, Any] = {}

    @overload(stub, jit_options=OPTIONS | SPEED_OPTIONS | {"forceinline": True}, strict=False)
    def choose(first: Any, *others: Any) -> Any:
        return implementations[first.instance_class]

    def serves(kind: type) -> Callable[[Function], Function]:
        def register(function: Function) -> Function:
            implementations[kind] = function
            return helper(function)

        return register

    vars(stub)["serves"] = serves
    return cast(Polymorphic[Arguments, Result], stub)
