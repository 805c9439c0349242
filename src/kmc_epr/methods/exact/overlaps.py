"""The exact overlaps: how likely a site is to be in the same state as some time before."""

from collections.abc import Callable
from functools import partial
from math import log2

import numpy as np
from scipy import sparse

from kmc_epr.base.arrays import Array
from kmc_epr.methods.exact.matrices import gathered
from kmc_epr.methods.exact.observing import with_biases
from kmc_epr.methods.exact.state_space import StateSpace
from kmc_epr.methods.observables import overlap_name
from kmc_epr.simulator.system import System

# Of a time and [state, column]: by start state, what each column is expected to be so much later.
Expectation = Callable[[float, Array], Array]


def _after_steps(step: Array, dt: float, time: float, values: Array) -> Array:
    steps = round(time / dt)
    if steps * values.shape[1] > len(step) * log2(steps + 2):
        return np.linalg.matrix_power(step, steps) @ values
    for _ in range(steps):
        values = step @ values
    return values


def _unsplit(rates: sparse.csr_array, time: float, values: Array) -> Array:
    return gathered(rates, time, np.zeros_like(values), values) if time > 0 else values


def _overlap(later: Expectation, states: Array, law: Array, lag: float, wait: float) -> float:
    """The overlap of the lattice that `law` leads to in the time `wait`, with that a lag later."""
    is_in_state = np.hstack([states == state for state in np.unique(states)]).astype(float)
    by_start = (is_in_state * later(lag, is_in_state)).sum(axis=1, keepdims=True) / states.shape[1]
    return float(law @ later(wait, by_start)[:, 0])


def overlaps(
    system: System, space: StateSpace, step: Array, laws: Array, end: float | None = None
) -> dict[str, float]:
    """`laws` are the split and the serial one: stationary, or at the start of a run to `end`."""
    serial = partial(_unsplit, space.total_rates)
    split = serial if system.is_serial else partial(_after_steps, step, system.dt)
    both = {
        overlap_name(lag): [
            _overlap(later, space.states, law, lag, end - lag if end else 0.0)
            for later, law in zip((split, serial), laws, strict=True)
        ]
        for lag in system.extras.lags
    }
    return with_biases(both)
