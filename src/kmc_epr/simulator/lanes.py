"""Divides each colour's cells into lanes: groups with a random stream of their own.

The lanes depend on the system alone, and threads only share them out, so the number of threads
cannot change a result.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.simulator.tuning import lane_count
from kmc_epr.splitting.system import System

ACCEPT_BITS = 16


class Lanes(NamedTuple):
    """An attempt picks one of a lane's rows, a place below `span` and ACCEPT_BITS more bits."""

    rows: Array  # [colour, lane, row, (first anchor · 2^32 + channel · 2^24, length)]
    span: int
    redraw_below: np.uint64  # Lemire's threshold, which makes that joint choice exactly uniform


def build_lanes(system: System, grid: Grid) -> Lanes:
    lattice = system.lattice
    cell_rows = []
    for channel, axis in enumerate(system.tables.channels.axis):
        # A cell can also own the bonds that enter it, whose anchors lie one site before it.
        extra = (np.arange(lattice.dimension) == axis) & (axis in lattice.cut_axes)
        box = np.array(lattice.cell_shape) + extra
        firsts = (np.indices((*box[:-1], 1)).reshape(len(box), -1).T - extra) @ grid.strides
        heads = (firsts << 32) + (channel << 24)
        cell_rows.append(np.stack([heads, np.full_like(heads, box[-1])], axis=1))
    rows_of_a_cell = np.concatenate(cell_rows)

    lanes, cells = lane_count(system), lattice.cells_per_colour
    per_lane = -(-cells // lanes)
    corners = grid.index(lattice.cell_corners()) << 32
    # Lanes with fewer cells are filled up with rows of length 0.
    rows = np.zeros((lattice.colour_count, lanes, per_lane, len(rows_of_a_cell), 2), np.int64)
    for lane, own in enumerate(np.array_split(corners, lanes, axis=1)):
        rows[:, lane, : own.shape[1]] = rows_of_a_cell
        rows[:, lane, : own.shape[1], :, 0] += own[:, :, None]
        rows[:, lane, own.shape[1] :, :, 0] = own[:, :1, None]
    span = int(rows_of_a_cell[:, 1].max())
    choices = per_lane * len(rows_of_a_cell) * span << ACCEPT_BITS
    return Lanes(rows.reshape(*rows.shape[:2], -1, 2), span, np.uint64(2**64 % choices))
