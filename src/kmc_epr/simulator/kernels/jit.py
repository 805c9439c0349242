"""The decorators that compile kernels, with their options."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba

from kmc_epr.simulator.kernels.cache import KernelCache, warn_once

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

_compiling = threading.RLock()


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT: intrinsics and integers that wrap mean nothing in Python."""
    with _compiling:
        numba.config.reload_config()  # or the compiler would, and undo this
        if was_disabled := numba.config.DISABLE_JIT:
            warn_once(
                "kmc-epr compiles its kernels despite NUMBA_DISABLE_JIT: they cannot run without"
            )
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = was_disabled


def _jit(function: Function, **options: bool) -> Any:
    with _jit_enabled():
        return numba.njit(**OPTIONS, **SPEED_OPTIONS, **options)(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(Function, _jit(function, forceinline=True, no_cpython_wrapper=True))


def subroutine(function: Function) -> Function:
    """Like `helper`, but left as a call: for code that is long or seldom reached."""
    return cast(Function, _jit(function, no_cpython_wrapper=True))


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls."""
    dispatcher = _jit(function)
    plain_compile, cache = dispatcher.compile, KernelCache(dispatcher)

    def load_or_compile(signature: Any) -> Any:
        # Numba compiles parts of itself on demand, and looks at DISABLE_JIT again for those.
        with _jit_enabled(), cache.turn_to_compile(signature):
            return plain_compile(signature)

    dispatcher.compile, dispatcher._cache = load_or_compile, cache
    return cast(Function, dispatcher)
