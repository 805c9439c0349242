"""The exact rates of one system."""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.methods.exact.matrices import Matrix, compact, dense, exponential, step_matrix
from kmc_epr.methods.exact.state_space import colour_rates
from kmc_epr.models.stationary import stationary_law
from kmc_epr.splitting.system import System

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
    return compact(np.isfinite(csgraph.shortest_path(rates, "D", unweighted=True)).astype("f4"))


def splitting_step(system: System, rates: list[sparse.csr_array]) -> Array:
    """Q, which is zero exactly where no sequence of moves fits the scheme."""
    reachable = [_reachable(matrix) for matrix in rates]
    possible = step_matrix(system.scheme, len(rates), lambda colour, _: reachable[colour]) > 0
    step = step_matrix(
        system.scheme,
        len(rates),
        lambda colour, share: exponential(
            rates[colour], share * system.dt, sparse.issparse(reachable[colour])
        ),
    )
    return np.maximum(step, FLOOR, out=step, where=possible)


def solve(system: System, start: Array) -> dict[str, float]:
    _, rates = colour_rates(system, start)
    total_rates = sum(rates[1:], rates[0])
    q = splitting_step(system, rates)
    law = np.maximum(stationary_law(q), FLOOR)
    tv = float(np.abs(law - stationary_law(total_rates.toarray())).sum() / 2)
    p = dense(exponential(total_rates, system.dt))

    # As sums of f(a, b) ≥ 0: the added −a + b cancel, and no term has a sign.
    rer = epr = one_way = 0.0
    for first in range(0, len(q), ROW_BLOCK):
        rows = slice(first, first + ROW_BLOCK)
        rer += law[rows] @ divergence(q[rows], np.maximum(p[rows], FLOOR)).sum(axis=1)
        flux, reverse_flux = law[rows, None] * q[rows], law * q[:, rows].T
        epr += divergence(flux, reverse_flux).sum()
        one_way += flux[reverse_flux == 0].sum()
    per_step = {"rer": rer}
    if system.reversible:
        per_step |= {"epr": epr, "discrepancy": epr - rer, "one_way_flux": one_way}
    return {name: float(value / system.dt) for name, value in per_step.items()} | {"tv": tv}
