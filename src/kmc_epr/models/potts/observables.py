"""The energy of the Potts model, and the sizes of its grains."""

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods.observables import ENERGY, RADIUS, SIZE_TRACE, cluster_sizes
from kmc_epr.methods.protocol import Effort, Observables, Observer, Quantity, Samples, Task, Trace
from kmc_epr.simulator.system import System


class Grains(Observables):
    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in (ENERGY, "grain_size", RADIUS)]

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), SIZE_TRACE]

    def cost(self, task: Task) -> Effort:
        lattice = task.system.lattice
        return Effort(task.samples * lattice.bonds * 5e-9, 8 * lattice.sites)

    def observer(self, system: System) -> Observer:
        from kmc_epr.models.potts.grains import GrainCounter

        return GrainCounter(system)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        sizes = cluster_sizes(lattice, states)
        # A sum over the sites, each divided by the size of its grain, is a sum over the grains.
        grains, radii = ((sizes ** (p - 1)).sum(axis=1) for p in (0.0, 1 / lattice.dimension))
        return {"grain_size": lattice.sites / grains, RADIUS: radii / grains}
