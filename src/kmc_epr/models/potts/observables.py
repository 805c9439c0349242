"""The energy and the mean grain size of the Potts model."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.observables import ENERGY, Observables
from kmc_epr.methods.protocol import Effort, Observer, Quantity, Samples, Task
from kmc_epr.splitting.system import System


class Grains(Observables):
    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in (ENERGY, "grain_size")]

    def cost(self, task: Task) -> Effort:
        lattice = task.system.lattice
        return Effort(task.samples * lattice.bonds * 5e-9, 4 * lattice.sites)

    def observer(self, system: System) -> Observer:
        from kmc_epr.models.potts.grains import GrainCounter

        return GrainCounter(system)

    def of_states(self, states: Array, near: Array, far: Array) -> Samples:
        from scipy import sparse

        # All lattices make one graph, in which no grain spans two of them.
        sites, (rows, bonds) = states.shape[1], np.nonzero(states[:, near] == states[:, far])
        ends = (rows * sites + near[bonds], rows * sites + far[bonds])
        graph = sparse.csr_array((np.ones(len(rows)), ends), shape=(states.size,) * 2)
        grains = np.sort(sparse.csgraph.connected_components(graph)[1].reshape(states.shape))
        return {"grain_size": sites / (1 + np.count_nonzero(np.diff(grains), axis=1))}
