"""The exact rates and observables of one system."""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.methods.exact.matrices import Matrix, dense, exponential, gathered, step_matrix
from kmc_epr.methods.exact.observing import moves_in_split_step, observed
from kmc_epr.methods.exact.overlaps import overlaps
from kmc_epr.methods.exact.state_space import reachable_space, recurrent_space
from kmc_epr.methods.stationary import stationary_law
from kmc_epr.simulator.system import System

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
