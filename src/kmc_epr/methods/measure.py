"""Everything that is measured on single frames, under the names that the traces use."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.expansion.clusters import ClusterEstimator
from kmc_epr.methods.expansion.paths import PathEstimator
from kmc_epr.methods.observables.counting import Observables
from kmc_epr.splitting.system import System


def _coefficient_names(methods: tuple[str, ...], reversible: bool) -> list[str]:
    expansion = ["A", "D", "E", "W"] if reversible else ["A"]
    printed = ["printed_A", "printed_D", "printed_E"]
    return expansion * ("expansion" in methods) + printed * ("printed" in methods)


def trace_names(methods: tuple[str, ...], reversible: bool, states: int) -> list[str]:
    fractions = [f"fraction_{state}" for state in range(states)] * (states > 2)
    observables = ["coverage", "unlike_neighbours", "correlation", *fractions, "profile"]
    direct = ["direct_epr"] * ("direct" in methods)
    return observables + _coefficient_names(methods, reversible) + direct


class Measure:
    """Holds scratch memory, so each thread needs its own."""

    def __init__(self, system: System, methods: tuple[str, ...], reversible: bool) -> None:
        self.grid = grid = grid_for(system.lattice, system.tables)
        self._observables = Observables(grid, system.tables.states)
        self._names = _coefficient_names(methods, reversible)
        if self._names:
            self.coefficients = (
                ClusterEstimator(system, grid, "printed" in methods)
                if system.tables.splits_into_clusters
                else PathEstimator(system, grid)
            )

    def __call__(self, frames: Array) -> dict[str, Array]:
        values = self._observables(frames)
        if self._names:
            terms = self.coefficients(frames)
            terms["D"] = np.subtract(terms["E"], terms["A"])
            if "printed_E" in self._names:
                terms["printed_E"] = terms["printed_A"] + terms["printed_D"]
            values |= {name: terms[name] for name in self._names}
        return values
