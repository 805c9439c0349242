"""The JIT options, and all that we use of Numba's internals, in one place.

A kernel starts with no cache, and is lent one for each compilation. So where the internals are not
as we expect, it is merely compiled anew in each process.
"""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from kmc_epr.kernels.cache import cache_entry

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: inf carries meaning.
OPTIONS = {"nogil": True, "error_model": "numpy"}
# Kernels allocate nothing, so reference counting (_nrt) would only slow them.
SPEED_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}

# The newest Numba that is known to run cached code without its compiler. A mistake there would be
# a crash, not an exception, so later ones load in the ordinary way.
QUICK_LOAD_UNTIL = (0, 68)

_settings_lock = threading.RLock()


@cache
def _warn_once(message: str) -> None:
    log.warning(message)


@contextmanager
def _numba_settings(**settings: Any) -> Iterator[None]:
    with _settings_lock:
        with suppress(AttributeError):
            numba.config.reload_config()  # or the compiler would, and undo ours
        users = {name: getattr(numba.config, name, None) for name in settings}
        vars(numba.config).update(settings)
        try:
            yield
        finally:
            vars(numba.config).update(users)


def _known_options(options: dict[str, bool]) -> dict[str, bool]:
    try:
        known = numba.core.cpu.CPUTargetOptions
    except AttributeError:
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


def _jit(function: Function, **speed_options: bool) -> Any:
    # Intrinsics and integers that wrap have no meaning in plain Python.
    if numba.config.DISABLE_JIT:
        _warn_once(
            "kmc-epr compiles its kernels despite NUMBA_DISABLE_JIT: they cannot run without"
        )
    with _numba_settings(DISABLE_JIT=0):
        return numba.njit(**OPTIONS, **_known_options(SPEED_OPTIONS | speed_options))(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(Function, _jit(function, forceinline=True, no_cpython_wrapper=True))


def subroutine(function: Function) -> Function:
    """Like `helper`, but left as a call: for code that is long or seldom reached."""
    return cast(Function, _jit(function, no_cpython_wrapper=True))


def _load_without_compiler(numba_cache: Any) -> None:
    """Before a cache hit Numba imports its whole compiler, and SciPy: a third of a short job."""
    ordinary_load = numba_cache.load_overload

    def load(*arguments: Any, **keywords: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            _signature, context = arguments
            rtsys.initialize(context)
            return numba_cache._load_overload(*arguments, **keywords)
        except (ImportError, AttributeError, TypeError, ValueError):
            return ordinary_load(*arguments, **keywords)

    numba_cache.load_overload = load


@contextmanager
def _caching_in(entry: Path, dispatcher: Any) -> Iterator[None]:
    no_cache = dispatcher._cache
    try:
        with _numba_settings(CACHE_DIR=str(entry), CACHE_LOCATOR_CLASSES=""):
            dispatcher.enable_caching()
        if not Path(dispatcher.stats.cache_path).is_relative_to(entry):
            raise RuntimeError("it chose a folder of its own")
        if numba.version_info.short <= QUICK_LOAD_UNTIL:
            _load_without_compiler(dispatcher._cache)
        yield
    finally:
        dispatcher._cache = no_cache


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls."""
    dispatcher = _jit(function)

    def load_or_compile(*arguments: Any, **keywords: Any) -> Any:
        # Numba tells variants apart by itself. Giving each an entry leaves little to check.
        variant = repr((arguments, keywords, function.__code__.co_filename, sys.version))
        # Numba compiles parts of itself on demand, and looks at DISABLE_JIT again for those.
        with _numba_settings(DISABLE_JIT=0):
            try:
                with (
                    cache_entry(function.__name__, variant) as entry,
                    _caching_in(entry, dispatcher),
                ):
                    return plain_compile(*arguments, **keywords)
            except OSError:  # such as a full disk
                return plain_compile(*arguments, **keywords)
            except Exception as error:
                compiled = plain_compile(*arguments, **keywords)  # raises a kernel's own fault
                _warn_once(
                    f"the kernel cache failed with Numba {numba.__version__} ({error}), "
                    "so kernels are compiled anew"
                )
                return compiled

    with suppress(AttributeError):
        plain_compile = dispatcher.compile
        dispatcher.compile = load_or_compile
    return cast(Function, dispatcher)
