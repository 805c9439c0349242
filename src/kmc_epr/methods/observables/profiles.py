"""The density or the energy across the cells of any partitions of a system's lattice."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.profile import sites_in_bins, unit_cell_bins
from kmc_epr.methods.protocol import Samples, name_in_view
from kmc_epr.simulator.kernels.bits import HALO, content_at
from kmc_epr.simulator.kernels.bonds import Bonds, bond_count, bonds_of, kind_of, like_bonds
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import count_bits, i64, u64
from kmc_epr.simulator.system import System


@kernel
def sum_in_bins(frames: Array, bonds: Bonds, of_energy: bool, bins: Array, sums: Array) -> None:
    """Add each site's value to `sums` [frame, view, bin], by `bins` [view, position]."""
    for row in range(len(frames)):
        frame = frames[row]
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO:
                continue
            if of_energy:
                alike = count_bits(u64(like_bonds(frame, bonds, site)))
                value = bond_count(bonds, kind_of(bonds, site)) - alike
            else:
                value = i64(content_at(frame, site) != 0)
            for view in range(len(bins)):
                sums[row, view, u64(bins[view, site])] += value


class ProfileCounter:
    def __init__(self, system: System, name: str, of_energy: bool) -> None:
        grid, self._name = grid_for(system), name
        bins = np.stack([grid.spread(unit_cell_bins(view)) for view in system.profiled])
        self._arguments = (bonds_of(grid), of_energy, bins)
        self._sites = [sites_in_bins(view).ravel() for view in system.profiled]

    def __call__(self, frames: Array) -> Samples:
        sums = np.zeros((len(frames), len(self._sites), max(map(len, self._sites))), np.int64)
        sum_in_bins(frames, *self._arguments, sums)
        return {
            name_in_view(self._name, view): (sums[:, view, : len(sites)] / sites).astype(np.float32)
            for view, sites in enumerate(self._sites)
        }
