"""Measures the user's own functions of the lattice."""

import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from functools import cache
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods.protocol import Observables, Observer, Quantity, Samples
from kmc_epr.simulator.system import Extras, System

Functions = dict[str, Callable[[Array], Any]]

LIBRARY_FOLDERS = (sys.prefix, sys.base_prefix, "/usr", "/etc", "/proc", "/sys", "/dev")
CODE = (".py", ".pyc", ".nbi", ".nbc")  # the last two are Numba's

_in_function = threading.local()


class ObservableFault(Exception):
    """A function failed on this frame. Only the observer's caller knows the frame's time."""

    def __init__(self, name: str, problem: str, frame: Array) -> None:
        self._name, self._problem, self.frame = name, problem, frame

    def told(self, when: str) -> KmcEprError:
        return KmcEprError(f"the observable `{self._name}` failed {when}: {self._problem}")


def _raised(error: BaseException) -> str:
    """Names the exception, and the function's line. A copy does not know its file's name."""
    calls = traceback.extract_tb(error.__traceback__)[1:]
    where = f" (line {calls[0].lineno})" if calls else ""
    return f"{type(error).__name__}: {error}{where}"


def _refuse_data_files(event: str, arguments: tuple[Any, ...]) -> None:
    """No job would run again after a change to a file that a function reads for itself."""
    if event != "open" or not getattr(_in_function, "is_set", False):
        return
    file, _, flags = arguments
    if not isinstance(file, int) and not flags & (os.O_WRONLY | os.O_CREAT):
        path = Path(os.fsdecode(file)).absolute()
        is_of_a_library = any(map(path.is_relative_to, LIBRARY_FOLDERS)) or path.suffix in CODE
        if path.is_file() and not (is_of_a_library or "site-packages" in path.parts):
            raise KmcEprError(f"it reads {path}; read that outside it, so that it is watched")


@cache
def _watch_files() -> None:
    sys.addaudithook(_refuse_data_files)


def _value(name: str, function: Callable[[Array], Any], states: Array, frame: Array) -> float:
    _watch_files()
    _in_function.is_set = True
    try:
        value = function(states)
    except (Exception, SystemExit) as error:
        raise ObservableFault(name, _raised(error), frame) from error
    finally:
        _in_function.is_set = False
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, Real | np.bool_):
        kind = "None" if value is None else f"a value of type {type(value).__name__}"
        raise ObservableFault(name, f"it returned {kind}, and must return one real number", frame)
    if not isfinite(value):
        raise ObservableFault(name, f"it returned {value}; return a number for any lattice", frame)
    return float(value)


def _measure(functions: Functions, frames: Array, states_of: Callable[[Array], Array]) -> Samples:
    values = np.empty((len(functions), len(frames)))
    for row, frame in enumerate(frames):
        states = states_of(frame).astype(np.int32)  # signed, or 2 * states - 1 would wrap round
        states.flags.writeable = False
        values[:, row] = [_value(name, f, states, frame) for name, f in functions.items()]
    return dict(zip(functions, values, strict=True))


class OwnFunctions(Observables):
    def __init__(self, extras: Extras) -> None:
        self._extras, self._names = extras, extras.functions

    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in self._names]

    def observer(self, system: System) -> Observer:
        from kmc_epr.simulator.kernels.grid import grid_for

        functions, grid = pickle.loads(self._extras.pickled), grid_for(system)
        return lambda frames: _measure(functions, frames, grid.unpack)

    def of_states(self, lattice: Lattice, states: Array, when: str = "") -> Samples:
        functions = pickle.loads(self._extras.pickled)
        try:
            return _measure(functions, states, lambda row: row.reshape(lattice.state_shape))
        except ObservableFault as fault:
            when = when or f"on the states {fault.frame.tolist()}, which a solver met"
            raise fault.told(when) from None
