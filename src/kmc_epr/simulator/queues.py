"""Which slots thinning attempts: the lanes' rows of slots, and the queues drawn from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import Partition
from kmc_epr.lattice.unit_cell import MISSING, direction_of
from kmc_epr.simulator.kernels import bits
from kmc_epr.simulator.kernels.bits import (
    ACCEPT_BITS,
    DRAW,
    NEVER,
    PLACE_BITS,
    ROW_BITS,
    pack_slots,
)
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, prefetch, u64
from kmc_epr.simulator.kernels.random import GOLDEN_RATIO, mix, next_word, open_stream, save_stream
from kmc_epr.simulator.kernels.sites import Geometry, is_uniform
from kmc_epr.simulator.rate_tables import ON_SITE
from kmc_epr.simulator.system import System
from kmc_epr.simulator.tuning import lane_count

# ── Divides each colour's cells into lanes: groups with a random stream of their own.
#
# The lanes depend on the system alone, and threads only share them out, so the number of threads
# cannot change a result.

LONGEST_ROW = 2**PLACE_BITS // 128  # so that few choices of a place are unfair


class Lanes(NamedTuple):
    """An attempt picks one of a lane's rows, a place below `span` and a draw.

    A row is a run of slots of one channel and basis site, along the last axis. The few picks that
    would favour some rows or places find nothing, which leaves the others exactly uniform.
    """

    rows: Array  # [colour, lane, row]: its first slot, packed with its length for a draw
    span: int
    stride: int  # from one anchor of a row to the next
    unfair_rows: np.uint64  # of the 2^ROW_BITS picks
    unfair_places: np.uint64  # of the 2^PLACE_BITS picks


def lane_choices(lanes: Lanes) -> float:
    """A lane's attempts for each one that finds a given slot."""
    fair = (1 - lanes.unfair_rows / 2**ROW_BITS) * (1 - lanes.unfair_places / 2**PLACE_BITS)
    return float(lanes.rows.shape[-1] * lanes.span / fair)


def _anchors(partition: Partition, widths: Array, shift: Array) -> tuple[Array, Array]:
    """The unit cells whose bond with this shift a cell lists: a mask, and its lowest corner.

    They are those in the cell, and those from which the bond enters it out of another colour. One
    that enters from the same colour is listed by the cell in which it starts.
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
    inside = np.ones_like(enters)
    for start, end in zip(starts_outside, outside(shift), strict=True):
        inside, enters = inside & ~start, enters & ~end
    return inside | enters, lowest


def _rows_of_a_cell(system: System, grid: Grid, widths: Array) -> Iterator[Array]:
    """The rows of one cell, in blocks, with anchors relative to its corner."""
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
            pieces = -(-widths[-1] // LONGEST_ROW)
            ends = lengths[lengths > 0, None] * np.arange(pieces + 1) // pieces
            anchors = anchors[:, None] + ends[:, :-1] * len(cell.sites)
            yield (pack_slots(anchors, channel) + np.diff(ends)).ravel()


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
            yield (corners[cells[shape_of[cells] == shape], None] + template).ravel()

    by_lane = [
        np.concatenate(list(rows_of(cells)))
        for colour in range(partition.colour_count)
        for cells in np.array_split(np.flatnonzero(colours == colour), lanes)
    ]
    rows = np.zeros((len(by_lane), max(map(len, by_lane))), np.int64)
    for lane, real in enumerate(by_lane):
        # Rows of length 0 fill a lane up. Their attempts fail, but still touch the lane's memory.
        rows[lane, : len(real)], rows[lane, len(real) :] = real, real[0] & ~DRAW
    span = int((rows & DRAW).max())
    unfair = np.uint64(2**ROW_BITS % rows.shape[1]), np.uint64(2**PLACE_BITS % span)
    return Lanes(
        rows.reshape(partition.colour_count, lanes, -1), span, system.lattice.basis, *unfair
    )


# ── Draws thinning's attempts ahead of time, in loops that the compiler turns into vector code.
#
# One random word makes one attempt. From its lowest bit, ROW_BITS pick one of the lane's rows,
# PLACE_BITS pick a slot in that row, and ACCEPT_BITS are the draw that decides whether it moves.

QUEUE_LENGTH = 128
QUEUE = np.dtype(
    [
        ("stream", np.uint64, 4),
        ("attempts", np.int64, QUEUE_LENGTH),
        ("words", np.uint64, QUEUE_LENGTH),  # the random words that the attempts are made from
        ("cursor", np.int64),  # the number of the next attempt
    ],
    align=True,
)
# On large lattices, an attempt's site is fetched when it is drawn, and the rows beside it shortly
# before it is made, so that both loops overlap with memory.
LOOK_AHEAD = 16
PREFETCH_ABOVE_BYTES = 2**18


def new_queues(streams: Array) -> Array:
    """An empty queue for each stream."""
    queues = np.zeros(len(streams), QUEUE)
    queues["stream"], queues["cursor"] = streams, QUEUE_LENGTH
    return queues


@helper
def _pick(word: Any, bit_count: int, choices: int, unfair_picks: Any) -> tuple[int, bool]:
    """One of so many choices, from a word's lowest bits, and whether the pick is fair (Lemire)."""
    lowest_bits = u64((1 << bit_count) - 1)
    product = (word & lowest_bits) * u64(np.uint32(choices))
    return i64(product >> u64(bit_count)), product & lowest_bits >= unfair_picks


@helper
def _attempt_in(row: int, word: Any, geometry: Geometry, lanes: Lanes) -> int:
    """The attempt that a word makes in its row. It is sure to fail if the word picks no slot."""
    _, is_fair_row = _pick(word, ROW_BITS, lanes.rows.shape[2], lanes.unfair_rows)
    place, is_fair_place = _pick(word >> u64(ROW_BITS), PLACE_BITS, lanes.span, lanes.unfair_places)
    is_slot = is_fair_row & is_fair_place & (place < bits.row_length(row))
    stride = 1 if is_uniform(geometry) else lanes.stride
    draw = i64(word >> u64(64 - ACCEPT_BITS)) + 1
    return bits.with_draw(row, 0) + (bits.further_along(place * stride, draw) if is_slot else NEVER)


@helper
def refill(queue: Any, frame: Array, geometry: Geometry, lanes: Lanes, rows: Array) -> None:
    """Draw new attempts. The stream gives a key, from which SplitMix64 makes all their words."""
    key, stream = next_word(open_stream(queue.stream))
    mask, stream = next_word(stream)
    save_stream(queue.stream, stream)
    attempts, words = queue.attempts, queue.words
    # Looking the rows up cannot be vectorised, so it has a loop to itself between two that can.
    for number in range(QUEUE_LENGTH):
        words[number] = mix((key + u64(number) * u64(GOLDEN_RATIO)) ^ mask)
        attempts[number], _ = _pick(words[number], ROW_BITS, len(rows), lanes.unfair_rows)
    for number in range(QUEUE_LENGTH):
        attempts[number] = rows[u64(attempts[number])]
    for number in range(QUEUE_LENGTH):
        attempts[number] = _attempt_in(attempts[number], words[number], geometry, lanes)
    if len(frame) > PREFETCH_ABOVE_BYTES:
        for number in range(QUEUE_LENGTH):
            prefetch(frame, bits.anchor_of(attempts[number]))
            if not is_uniform(geometry):
                prefetch(geometry.kinds, bits.anchor_of(attempts[number]))


@helper
def fetch_rows_beside(queue: Any, frame: Array, geometry: Geometry, first: int, stop: int) -> None:
    """Prefetch the neighbours in other rows, for the attempts from `first` up to `stop`."""
    for number in range(first, min(stop, QUEUE_LENGTH)):
        anchor = bits.anchor_of(queue.attempts[u64(number)])
        for direction in range(len(geometry.uniform_offsets) - 2):
            prefetch(frame, anchor + geometry.uniform_offsets[direction])
