"""What SPPARKS's rule for the step reads: the mean propensity of a cell's active sites.

A site's propensity is the total rate of the moves that start there. It is active if that is not 0.
"""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import label_at
from kmc_epr.kernels.bonds import Bonds, bond_count, bonds_of, count_label, far_end, kind_of
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, item, u64
from kmc_epr.kernels.moves import entry_of, partner_of, rate_index
from kmc_epr.kernels.sites import Geometry, backwards, neighbour
from kmc_epr.models.tables import ON_SITE, Channels
from kmc_epr.splitting.system import System


@kernel
def tabled_propensities(
    frame: Array, geometry: Geometry, channels: Channels, sites: Array, out: Array
) -> None:
    for number in range(len(sites)):
        site, total = i64(sites[number]), 0.0
        for channel in range(len(channels.axis)):
            axis = channels.axis[channel]
            for end in range(1 if axis == ON_SITE else 2):
                anchor = neighbour(frame, geometry, site, backwards(axis)) if end else site
                partner = partner_of(frame, geometry, channels, channel, anchor)
                origin = item(channels.origin, entry_of(frame, channel, anchor, partner))
                if origin == end and not (end and anchor == site):
                    total += channels.rates[
                        rate_index(frame, geometry, channels, channel, anchor, partner)
                    ]
        out[number] = total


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


class Propensities:
    def __init__(self, system: System, grid: Grid) -> None:
        partition, lattice = system.partition, system.lattice
        coordinates = np.indices(lattice.shape, sparse=True)
        indices = [partition.cell_index(axis, x) for axis, x in enumerate(coordinates)]
        cell_of = grid.spread(np.ravel_multi_index(indices, partition.cells).astype(np.int32))
        colours = partition.colour_at(coordinates)
        # For each colour: its sites, cell by cell, and where each cell begins.
        self._cells = []
        for colour in range(partition.colour_count):
            sites = grid.positions(colours == colour)
            sites = sites[np.argsort(cell_of[sites], kind="stable")]
            self._cells.append((sites, np.flatnonzero(np.diff(cell_of[sites], prepend=-1))))
        self._system, self._grid = system, grid

    def largest_mean(self, frame: Array, colour: int) -> float:
        """Over the cells of one colour; 0 if no site is active."""
        sites, firsts = self._cells[colour]
        each = np.empty(len(sites))
        if potts := self._system.potts:
            potts_propensities(
                frame, bonds_of(self._grid), potts.count, potts.by_counts, sites, each
            )
        else:
            tabled_propensities(
                frame, self._grid.geometry, self._system.tables.channels, sites, each
            )
        active = np.add.reduceat(each > 0, firsts, dtype=np.int64)
        return float((np.add.reduceat(each, firsts) / np.maximum(active, 1)).max())
