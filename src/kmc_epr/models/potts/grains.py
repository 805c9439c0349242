"""Counts the unlike bonds and the grains of frames."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.observables import ENERGY, RADIUS, SIZES, size_bins
from kmc_epr.methods.observables.counting import (
    Forest,
    count_and_clear,
    joined,
    new_forest,
    root_of,
)
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import HALO, first_of
from kmc_epr.simulator.kernels.bonds import (
    Bonds,
    bond_count,
    bonds_of,
    end_of,
    kind_of,
    like_bonds,
    original,
    with_value,
)
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import count_bits, item, u64
from kmc_epr.simulator.system import System

UNLIKE_ENDS, RADII = range(2)
ALL_BITS = -1


@kernel
def count_grains(
    frames: Array, bonds: Bonds, forest: Forest, dimension: int, by_size: Array, sums: Array
) -> None:
    parents = forest.parents
    for row in range(len(frames)):
        frame, unlike = frames[row], 0
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO:
                continue
            kind, like = kind_of(bonds, site), like_bonds(frame, bonds, site)
            unlike += bond_count(bonds, kind) - count_bits(u64(like))
            earlier, root = like & item(bonds.backward_sets, kind), root_of(forest, site)
            forest.sizes[site] = 1
            while earlier:
                position = end_of(bonds, site, kind, first_of(earlier))
                # One of those with the same parent is enough.
                earlier &= ~with_value(parents, bonds, site, ALL_BITS, parents[u64(position)])
                root = joined(forest, root, original(frame, bonds, position))
        sums[row, UNLIKE_ENDS] = unlike
        sums[row, RADII] = count_and_clear(forest, by_size[row], 1 / dimension)


class GrainCounter:
    """A grain is a set of sites of one state that bonds connect."""

    def __init__(self, system: System) -> None:
        grid, self._sites = grid_for(system), system.lattice.sites
        self._arguments = (bonds_of(grid), new_forest(grid), system.lattice.dimension)

    def __call__(self, frames: Array) -> Samples:
        by_size = np.zeros((len(frames), len(size_bins(self._sites))), np.int64)
        count_grains(frames, *self._arguments, by_size, sums := np.zeros((len(frames), 2)))
        grains = by_size.sum(axis=1)
        return {
            ENERGY: sums[:, UNLIKE_ENDS] / self._sites,
            "grain_size": self._sites / grains,
            RADIUS: sums[:, RADII] / grains,
            SIZES: (by_size / self._sites).astype(np.float32),
        }
