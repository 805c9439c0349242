"""Measures the user's own functions of the lattice."""

import pickle
import traceback
from collections.abc import Callable
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.methods.observables import Observables
from kmc_epr.methods.protocol import Effort, Observer, Quantity, Samples, Task
from kmc_epr.splitting.extras import Extras
from kmc_epr.splitting.system import System

Functions = dict[str, Callable[[Array], Any]]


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


def _value(name: str, function: Callable[[Array], Any], states: Array, frame: Array) -> float:
    try:
        value = function(states)
    except (Exception, SystemExit) as error:
        raise ObservableFault(name, _raised(error), frame) from error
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

    def cost(self, task: Task) -> Effort:
        sites = task.system.lattice.sites
        return Effort(task.samples * len(self._names) * (30e-6 + 5e-9 * sites), 16 * sites)

    def observer(self, system: System) -> Observer:
        from kmc_epr.kernels.grid import grid_for

        functions, grid = pickle.loads(self._extras.pickled), grid_for(system)
        return lambda frames: _measure(functions, frames, grid.unpack)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        functions = pickle.loads(self._extras.pickled)
        try:
            return _measure(functions, states, lambda row: row.reshape(lattice.state_shape))
        except ObservableFault as fault:
            raise fault.told(f"on the states {fault.frame.tolist()}, which a solver met") from None
