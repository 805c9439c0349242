"""How the simulator runs the Potts model."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import label_at
from kmc_epr.kernels.bonds import Bonds, bond_count, bonds_of, count_label, far_end, kind_of
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.engine import Dynamics


@helper
def _potts_propensity(frame: Array, bonds: Bonds, states: int, rates: Array, site: int) -> float:
    kind, own = kind_of(bonds, site), label_at(frame, site)
    alike = count_label(frame, bonds, site, own)
    total, foreign, done = 0.0, states - 1, 0  # `done` has a bit for each bond
    for bond in range(bond_count(bonds, kind)):
        label = label_at(frame, far_end(bonds, site, kind, bond))
        if label == own or done >> bond & 1:
            continue
        sharing = 0
        for later in range(bond, bond_count(bonds, kind)):
            is_same = i64(label_at(frame, far_end(bonds, site, kind, later)) == label)
            sharing, done = sharing + is_same, done | is_same << later
        total, foreign = total + rates[u64(sharing), u64(alike)], foreign - 1
    return total + foreign * rates[0, u64(alike)]


@kernel
def potts_propensities(
    frame: Array, bonds: Bonds, states: int, rates: Array, sites: Array, out: Array
) -> None:
    for number in range(len(sites)):
        out[number] = _potts_propensity(frame, bonds, states, rates, i64(sites[number]))


class PottsDynamics(Dynamics):
    def __init__(self, rates: PottsRates, grid: Grid) -> None:
        self._rates, self._bonds = rates, bonds_of(grid)

    def propensities(self, frame: Array, sites: Array) -> Array:
        rates, each = self._rates, np.empty(len(sites))
        potts_propensities(frame, self._bonds, rates.state_count, rates.by_counts, sites, each)
        return each
