"""Islands: the sets of occupied sites that bonds connect. A lone site is one too."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods.observables import SIZE_TRACE, cluster_sizes
from kmc_epr.methods.protocol import Effort, Observables, Observer, Quantity, Samples, Task, Trace
from kmc_epr.simulator.system import System


class Islands(Observables):
    """An empty lattice has an `island_size` of 0."""

    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in ("islands", "island_size")]

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), SIZE_TRACE]

    def cost(self, task: Task) -> Effort:
        lattice = task.system.lattice
        return Effort(task.samples * lattice.bonds * 8e-9, 8 * lattice.sites)

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.observables.island_counting import IslandCounter

        return IslandCounter(system)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        filled = states != 0
        islands = (filled / cluster_sizes(lattice, filled)).sum(axis=1)
        sizes = filled.sum(axis=1) / np.maximum(islands, 1)
        return {"islands": islands / lattice.sites, "island_size": sizes}
