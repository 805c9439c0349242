"""Divides each colour's cells into lanes: groups with a random stream of their own.

The lanes depend on the system alone, and threads only share them out, so the number of threads
cannot change a result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.partition import Partition
from kmc_epr.geometry.unit_cell import MISSING, direction_of
from kmc_epr.kernels.bits import ACCEPT_BITS, pack_slots
from kmc_epr.kernels.grid import Grid
from kmc_epr.models.tables import ON_SITE
from kmc_epr.simulator.tuning import lane_count
from kmc_epr.splitting.system import System

FIRST_SLOT, LENGTH = 0, 1


class Lanes(NamedTuple):
    """An attempt picks one of a lane's rows, a place below `span` and ACCEPT_BITS more bits.

    A row is a run of slots of one channel and basis site, along the last axis.
    """

    rows: Array  # [colour, lane, row, (FIRST_SLOT, packed as an attempt; LENGTH)]
    span: int
    stride: int  # from one anchor of a row to the next
    redraw_below: np.uint64  # Lemire's threshold, which makes that joint choice exactly uniform


def _anchors(partition: Partition, widths: Array, shift: Array) -> tuple[Array, Array]:
    """The unit cells whose bond with this shift a cell lists: a mask, and its lowest corner.

    They are the cell's own, and those from which the bond enters it out of another colour. One that
    enters from the same colour is listed by the cell in which it starts.
    """
    shift = np.where(np.array(partition.cells) > 1, shift, 0)  # an uncut axis stays in the cell
    lowest = np.minimum(-shift, 0)
    coordinates = [
        x + low for x, low in zip(np.indices(widths + abs(shift), sparse=True), lowest, strict=True)
    ]

    def outside(steps: Array) -> list[Array]:
        return [
            (x + s < 0) | (x + s >= w) for x, s, w in zip(coordinates, steps, widths, strict=True)
        ]

    starts_outside = outside(np.zeros_like(shift))
    enters = partition.colour_of(starts_outside) != 0
    own = np.ones_like(enters)
    for start, end in zip(starts_outside, outside(shift), strict=True):
        own, enters = own & ~start, enters & ~end
    return own | enters, lowest


def _rows_of_a_cell(system: System, grid: Grid, widths: Array) -> Iterator[Array]:
    """Blocks of rows, with anchors relative to the cell's corner."""
    cell = system.lattice.unit_cell
    for channel, axis in enumerate(system.tables.channels.axis):
        for basis in range(len(cell.sites)):
            shift = np.zeros(cell.dimension, int)
            if axis != ON_SITE:
                if cell.targets[basis, direction_of(axis, forwards=True)] == MISSING:
                    continue
                shift = cell.shifts[basis, direction_of(axis, forwards=True)]
            mask, lowest = _anchors(system.partition, widths, shift)
            lengths = np.count_nonzero(mask, axis=-1, keepdims=True)
            firsts = np.argwhere(lengths)
            firsts[:, -1] = mask.argmax(axis=-1, keepdims=True)[lengths > 0]
            anchors = (firsts + lowest) @ grid.strides + basis
            yield np.stack([pack_slots(anchors, channel), lengths[lengths > 0]], axis=1)


def build_lanes(system: System, grid: Grid) -> Lanes:
    partition, lanes = system.partition, lane_count(system)
    colours, corners, widths = partition.cell_boxes()
    corners = pack_slots(grid.index(corners), 0)
    # Each width is the narrowest or one more, so these flags name a cell's shape.
    shape_of = (widths - partition.narrowest) @ 2 ** np.arange(widths.shape[1])
    templates = {
        shape: np.concatenate(list(_rows_of_a_cell(system, grid, widths[example])))
        for shape, example in zip(*np.unique(shape_of, return_index=True), strict=True)
    }

    def rows_of(cells: Array) -> Iterator[Array]:
        for shape, template in templates.items():
            own = corners[cells[shape_of[cells] == shape]]
            rows = np.tile(template, (len(own), 1))
            rows[:, FIRST_SLOT] += np.repeat(own, len(template))
            yield rows

    by_lane = [
        np.concatenate(list(rows_of(cells)))
        for colour in range(partition.colour_count)
        for cells in np.array_split(np.flatnonzero(colours == colour), lanes)
    ]
    rows = np.zeros((len(by_lane), max(map(len, by_lane)), 2), np.int64)
    for lane, own in enumerate(by_lane):
        # Rows of length 0 fill a lane up. Their attempts fail, but still touch the lane's memory.
        rows[lane, : len(own)], rows[lane, len(own) :, FIRST_SLOT] = own, own[0, FIRST_SLOT]
    span = int(rows[..., LENGTH].max())
    choices = rows.shape[1] * span << ACCEPT_BITS
    by_colour = rows.reshape(partition.colour_count, lanes, -1, 2)
    return Lanes(by_colour, span, system.lattice.basis, np.uint64(2**64 % choices))
