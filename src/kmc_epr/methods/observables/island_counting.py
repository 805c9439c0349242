"""Counts the islands of frames."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.observables import SIZES, size_bins
from kmc_epr.methods.observables.union_find import (
    Forest,
    count_and_clear,
    joined,
    new_forest,
    root_of,
)
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import HALO, content_at
from kmc_epr.simulator.kernels.bonds import Bonds, bond_count, bonds_of, far_end, kind_of, original
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.system import System


@kernel
def count_islands(
    frames: Array, bonds: Bonds, forest: Forest, by_size: Array, occupied: Array
) -> None:
    for row in range(len(frames)):
        frame = frames[row]
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO or not content_at(frame, site):
                continue
            kind, root, forest.sizes[site] = kind_of(bonds, site), root_of(forest, site), 1
            for bond in range(bond_count(bonds, kind)):
                far = far_end(bonds, site, kind, bond)
                if far < site and content_at(frame, far):
                    root = joined(forest, root, original(frame, bonds, far))
        occupied[row] = count_and_clear(forest, by_size[row], 1.0)


class IslandCounter:
    def __init__(self, system: System) -> None:
        grid, self._sites = grid_for(system), system.lattice.sites
        self._arguments = (bonds_of(grid), new_forest(grid))

    def __call__(self, frames: Array) -> Samples:
        by_size = np.zeros((len(frames), len(size_bins(self._sites))), np.int64)
        count_islands(frames, *self._arguments, by_size, occupied := np.zeros(len(frames)))
        islands = by_size.sum(axis=1)
        return {
            "islands": islands / self._sites,
            "island_size": occupied / np.maximum(islands, 1),
            SIZES: (by_size / self._sites).astype(np.float32),
        }
