"""How the simulator runs the Potts model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import label_at
from kmc_epr.kernels.bonds import (
    Bonds,
    bond_count,
    bonds_of,
    count_label,
    far_end,
    kind_of,
    with_label,
)
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import kernel
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.models.potts.batches import PACE, new_batches
from kmc_epr.models.potts.engine import POTTS_TICKET, PottsMoves, tabulate_proposals
from kmc_epr.simulator.engine import Dynamics, Engine, Simulation
from kmc_epr.simulator.selection import Selection

if TYPE_CHECKING:
    from kmc_epr.models.potts.rates import PottsRates


@kernel
def potts_propensities(
    frame: Array, bonds: Bonds, states: int, rates: Array, sites: Array, out: Array
) -> None:
    for number in range(len(sites)):
        site = i64(sites[number])
        kind, old = kind_of(bonds, site), label_at(frame, site)
        alike = count_label(frame, bonds, site, old)
        total, foreign_labels, counted = 0.0, states - 1, 0  # `counted` is a set of bonds
        for bond in range(bond_count(bonds, kind)):
            if alike + count_bits(u64(counted)) == bond_count(bonds, kind):
                break
            new = label_at(frame, far_end(bonds, site, kind, bond))
            if new == old:
                continue
            sharing = with_label(frame, bonds, site, new)
            if not sharing & counted:
                total += rates[u64(count_bits(u64(sharing))), u64(alike)]
                counted |= sharing
                foreign_labels -= 1
        out[number] = total + foreign_labels * rates[0, u64(alike)]


class PottsDynamics(Dynamics):
    ticket, pace = POTTS_TICKET, PACE

    def __init__(self, rates: PottsRates, grid: Grid) -> None:
        self._rates, self._bonds = rates, bonds_of(grid)
        self._proposals = tabulate_proposals(rates, self._bonds)
        self.listed_rates = self._proposals.totals

    def listed_moves(self, lanes: int) -> PottsMoves:
        return PottsMoves(self._bonds, self._rates.state_count, self._proposals, new_batches(lanes))

    def begin_engine(
        self, simulation: Simulation, frame: Array, seed: np.random.SeedSequence
    ) -> tuple[Engine, float]:
        engine = simulation.begin(Selection, frame, seed)
        return engine, engine.draw_rate / simulation.system.slots

    def propensities(self, frame: Array, sites: Array) -> Array:
        rates, each = self._rates, np.empty(len(sites))
        potts_propensities(frame, self._bonds, rates.state_count, rates.by_counts, sites, each)
        return each
