"""The exact rates and observables of one system."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from math import log2

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import unit_cell_bins
from kmc_epr.methods.exact.matrices import (
    Matrix,
    dense,
    exponential,
    gathered,
    stationary_law,
    step_matrix,
)
from kmc_epr.methods.exact.state_space import StateSpace, reachable_space, recurrent_space
from kmc_epr.methods.observables import (
    BIAS_PREFIX,
    DENSITY_PROFILE,
    ENERGY,
    ENERGY_PROFILE,
    PROFILES,
    bond_ends,
    edge_values,
    overlap_name,
)
from kmc_epr.methods.protocol import Samples, measurable
from kmc_epr.methods.registry import extra_observables
from kmc_epr.simulator.system import System

# ── The observables of whole laws, in plain NumPy, so that they check the kernels.


def state_values(system: System, states: Array) -> Samples:
    """Each observable of each of [state, site], by the name of its trace."""
    lattice, partition, (near, far) = system.lattice, system.profiled[0], bond_ends(system.lattice)
    unlike = (states[:, near] != states[:, far]) @ np.eye(lattice.sites)[near]
    in_bin = np.repeat(unit_cell_bins(partition).ravel(), lattice.basis)
    averaging = np.eye(in_bin.max() + 1)[in_bin] / np.bincount(in_bin)
    values = {ENERGY: unlike.mean(axis=1)}
    for observables in (measurable(system.rates).observables(), *extra_observables(system.extras)):
        values |= observables.of_states(lattice, states)
    profiles = {ENERGY_PROFILE: unlike @ averaging}
    if PROFILES[DENSITY_PROFILE] in values:
        profiles[DENSITY_PROFILE] = (states != 0) @ averaging
    return values | edge_values(profiles, partition)


def moves_in_split_step(system: System, space: StateSpace) -> Array:
    """How often each move is expected to happen in a step, as [start state, declared move]."""

    @cache
    def in_windows(left: tuple[int, ...]) -> Array:
        if not left:
            return np.zeros_like(space.move_rates[0])
        choices = []
        for first in left if system.scheme.shuffled else left[:1]:
            colour, share = windows[first]
            rest = () if system.scheme.runs_one else tuple(n for n in left if n != first)
            later = in_windows(rest)
            income = space.move_rates[colour]
            choices.append(gathered(space.rates[colour], share * system.dt, income, later))
        return np.mean(choices, axis=0)

    windows = system.scheme.windows(system.partition.colour_count)
    return in_windows(tuple(range(len(windows))))


def observed(system: System, states: Array, laws: Array, move_rates: Array) -> dict[str, float]:
    """The observables and their biases. Both arrays have a split and then a serial row."""
    both = {name: laws @ values for name, values in state_values(system, states).items()}
    for name, moves in system.rates.move_groups:
        both[name] = move_rates[:, moves].sum(axis=1) / system.lattice.sites
    return with_biases(both)


def with_biases(both: Mapping[str, Iterable[float]]) -> dict[str, float]:
    """From each observable's split and serial value."""
    found = {name: float(split) for name, (split, _) in both.items()}
    return found | {
        BIAS_PREFIX + name: float(split - serial) for name, (split, serial) in both.items()
    }


# ── The exact overlaps: how likely a site is to be in the same state as some time before.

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


# ── The solution.

ROW_BLOCK = 64
# Stands in for a possible step too unlikely to be resolved, which must not look one-way.
FLOOR = 1e-140


def divergence(a: Array, b: Array) -> Array:
    """a log(a/b) − a + b, without cancellation near a = b."""
    m = np.divide(a - b, a + b, out=np.zeros_like(a), where=a + b > 0)
    m2 = m * m
    series = (a - b) * m + 2 * a * m * m2 * (1 / 3 + m2 * (1 / 5 + m2 * (1 / 7 + m2 / 9)))
    return np.where(m2 < 1e-4, series, special.kl_div(a, b))


def _reachable(rates: sparse.csr_array) -> Matrix:
    """1 where moves lead from one state to another. It is sparse if that is cheaper."""
    found = np.isfinite(csgraph.shortest_path(rates, "D", unweighted=True)).astype("f4")
    return sparse.csr_array(found) if np.count_nonzero(found) < found.size / 25 else found


def splitting_step(system: System, rates: list[sparse.csr_array]) -> Array:
    """Q, which is zero exactly where no sequence of moves fits the scheme."""
    reachable = [_reachable(matrix) for matrix in rates]
    possible = step_matrix(system.scheme, len(rates), lambda colour, _: reachable[colour]) > 0

    def window(colour: int, share: float) -> Matrix:
        return exponential(rates[colour], share * system.dt, sparse.issparse(reachable[colour]))

    step = step_matrix(system.scheme, len(rates), window)
    return np.maximum(step, FLOOR, out=step, where=possible)


def _row_blocks(matrix: Array) -> list[slice]:
    """Blocks bound the memory that is needed beside the matrix."""
    return [slice(first, first + ROW_BLOCK) for first in range(0, len(matrix), ROW_BLOCK)]


def _relative_entropies(q: Array, p: Array) -> Array:
    """The relative entropy of each row of Q from that of P."""
    sums = [divergence(q[rows], np.maximum(p[rows], FLOOR)).sum(axis=1) for rows in _row_blocks(q)]
    return np.concatenate(sums)


def solve(system: System, start: Array, observes: bool = False) -> dict[str, float]:
    space = recurrent_space(system, start)
    total_rates, q = space.total_rates, splitting_step(system, space.rates)
    law, serial_law = np.maximum(stationary_law(q), FLOOR), stationary_law(total_rates.toarray())
    relative_entropies = _relative_entropies(q, dense(exponential(total_rates, system.dt)))
    per_step = {"rer": float(law @ relative_entropies)}

    if system.reversible:
        # As sums of f(a, b) ≥ 0: the added −a + b cancel, and no term has a sign.
        epr = one_way = 0.0
        for rows in _row_blocks(q):
            flux, reverse_flux = law[rows, None] * q[rows], law * q[:, rows].T
            epr += divergence(flux, reverse_flux).sum()
            one_way += flux[reverse_flux == 0].sum()
        per_step |= {"epr": epr, "discrepancy": epr - per_step["rer"], "one_way_flux": one_way}
    values = {name: float(value / system.dt) for name, value in per_step.items()}
    values["tv"] = float(np.abs(law - serial_law).sum() / 2)
    if observes:
        split_moves = law @ moves_in_split_step(system, space) / system.dt
        moves = np.stack([split_moves, serial_law @ space.move_rates.sum(axis=0)])
        laws = np.stack([law, serial_law])
        values |= observed(system, space.states, laws, moves) | overlaps(system, space, q, laws)
    return values


def move_rate(system: System, start: Array) -> float:
    rates = recurrent_space(system, start).total_rates.toarray()
    return float(stationary_law(rates) @ rates.sum(axis=1)) / system.lattice.sites


def follow(system: System, starts: Array, chances: Array, steps: int) -> dict[str, float]:
    """The RER and the moves' rates as means over a run, and the other observables at its end."""
    space, duration = reachable_space(system, starts), steps * system.dt
    total_rates, first = space.total_rates, np.zeros(len(space.states))
    first[: len(starts)] = chances
    q, p = splitting_step(system, space.rates), dense(exponential(total_rates, system.dt))
    law, serial_law, visits = first, first, np.zeros_like(first)
    for _ in range(steps):
        visits, law, serial_law = visits + law, law @ q, serial_law @ p
    income = space.move_rates.sum(axis=0)
    serial_moves = first @ gathered(total_rates, duration, income, np.zeros_like(income))
    moves = np.stack([visits @ moves_in_split_step(system, space), serial_moves]) / duration
    rer = float(visits @ _relative_entropies(q, p)) / duration
    values = {"rer": rer} | observed(system, space.states, np.stack([law, serial_law]), moves)
    return values | overlaps(system, space, q, np.stack([first, first]), duration)
