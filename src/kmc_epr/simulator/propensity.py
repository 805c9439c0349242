"""What SPPARKS's rule for the step reads: the mean propensity of a cell's active sites.

A site's propensity is the total rate of the moves that start there. It is active if that is not 0.
"""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.splitting.system import System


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
        self._dynamics = system.rates.dynamics(grid)

    def largest_mean(self, frame: Array, colour: int) -> float:
        """The largest mean among the cells of one colour, or 0 if no site is active."""
        sites, firsts = self._cells[colour]
        each = self._dynamics.propensities(frame, sites)
        active = np.add.reduceat(each > 0, firsts, dtype=np.int64)
        return float((np.add.reduceat(each, firsts) / np.maximum(active, 1)).max())
