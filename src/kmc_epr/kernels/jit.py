"""The JIT options and the kernel cache, in one place.

Numba's own cache sits beside the source, misses edits to callees and races between processes.
Ours is in a writable folder named after all kernels' source, and a lock guards each.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would only slow them.
# No fastmath: inf carries meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _source_digest() -> str:
    """Of the files that hold kernels, and of the tables that they read."""
    digest = hashlib.sha256(numba.__version__.encode())
    package = Path(__file__).parent.parent
    digest.update((package / "models" / "tables.py").read_bytes())
    for folder in ("kernels", "simulator", "methods"):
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


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(
        Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(function)
    )


def subroutine(function: Function) -> Function:
    """Like `helper`, but left as a call: for code that is long or seldom reached."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def _load_without_compiler(cache: Any) -> None:
    """Before a cache hit Numba imports its whole compiler, and SciPy: a third of a short job."""

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    if hasattr(cache, "_load_overload"):
        cache.load_overload = load


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    _load_without_compiler(dispatcher._cache)
    load_or_compile = dispatcher.compile

    def under_lock(signature: Any) -> Any:
        with FileLock(cache_folder() / f"{function.__name__}.lock"):
            try:
                return load_or_compile(signature)
            except OSError:  # a full disk: go on without the cache
                dispatcher._cache.disable()
                return load_or_compile(signature)

    dispatcher.compile = under_lock
    return cast(Function, dispatcher)
