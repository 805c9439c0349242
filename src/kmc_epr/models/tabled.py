"""The kind of model that a model file declares: a few named states, and tables of rates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods import expansion
from kmc_epr.methods.observables.occupancy import Occupancy
from kmc_epr.methods.protocol import BoxMoves, Measurable, Observer
from kmc_epr.models.balance import find_violation
from kmc_epr.simulator.rate_tables import RateTables, transitions
from kmc_epr.simulator.rates import Balance, Dynamics, Transitions
from kmc_epr.simulator.system import System
from kmc_epr.simulator.tuning import seconds_per_time

if TYPE_CHECKING:  # it imports Numba
    from kmc_epr.simulator.kernels.grid import Grid


class TabledRates(RateTables, Measurable):
    state_type, stored_bytes = np.uint8, 0.25

    def balance(self, lattice: Lattice, is_custom: bool) -> Balance:
        # The built-in rates derive from an energy, so only a rate of 0 can break their balance.
        if not is_custom and self.unconstrained and self.complete:
            return Balance(False, None)
        return Balance(True, find_violation(self, lattice))

    def dynamics(self, grid: Grid) -> Dynamics:
        from kmc_epr.simulator.tabled import TabledDynamics

        return TabledDynamics(self, grid)

    def engine_costs(self, lattice: Lattice, dt: float, mean_rate: float) -> dict[str, float]:
        return seconds_per_time(self, lattice, dt, mean_rate)

    def expected_rate(self, duration: float) -> float:
        return self.largest_rate

    def observables(self) -> Occupancy:
        return Occupancy(self.states)

    def transitions(self, lattice: Lattice, configurations: Array) -> Iterator[Transitions]:
        return transitions(self, lattice, configurations)

    def box_moves(self, system: System) -> BoxMoves:
        from kmc_epr.methods.boxes.tabled import tabled_box_moves

        return tabled_box_moves(system)

    def leading_terms(self, system: System) -> Observer:
        return expansion.tabled_estimator(system)
