"""The inner loops of thinning: draw a batch of attempts, then make them without a branch."""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import (
    ACCEPT_BITS,
    ALWAYS,
    MIRRORED,
    NEVER,
    anchor_of,
    change_of,
    channel_of,
    draw_of,
    further_along,
    mask_if_equal,
    mask_if_negative,
    one_if,
    origin_of,
    pack_outcomes,
    threshold_of,
    with_draw,
)
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, prefetch, u64, wide_multiply
from kmc_epr.kernels.moves import entry_of, index_from, neighbour_code, owner_from
from kmc_epr.kernels.random import bernoulli, next_word, open_stream, save_stream
from kmc_epr.kernels.sites import Geometry, change_images, is_uniform, kind_at
from kmc_epr.models.tables import ON_SITE, Channels, RateTables
from kmc_epr.simulator.lanes import FIRST_SLOT, LENGTH, Lanes

# A lane's queue holds its random stream, a cursor, and attempts drawn ahead of time.
CURSOR, FIRST, QUEUE_WORDS = 4, 8, 136
# On large lattices, an attempt's own row is fetched when it is drawn, and the rows beside it
# shortly before it is made, so that both loops overlap with memory.
LOOK_AHEAD = 16
PREFETCH_ABOVE_BYTES, SWEEP_ABOVE_BYTES, CACHE_LINE = 2**18, 2**21, 64


class Outcomes(NamedTuple):
    """By rate index. The acceptance probability is (threshold − 1 + remainder) / 2^ACCEPT_BITS."""

    packed: Array  # see kernels/bits.py
    remainders: Array


def tabulate_outcomes(tables: RateTables) -> Outcomes:
    channels = tables.channels
    remainders, thresholds = np.modf(channels.rates / tables.largest_rate * 2**ACCEPT_BITS)
    origins = tables.by_rate_index(channels.origin.ravel())
    changes = channels.change.copy()
    changes[channels.axis == ON_SITE, ..., 1] = 0  # its own partner must not change it again
    changes = tables.by_rate_index(changes.reshape(-1, 2))
    return Outcomes(pack_outcomes(thresholds.astype(np.int32) + 1, origins, changes), remainders)


def new_queues(streams: Array) -> Array:
    queues = np.zeros((len(streams), QUEUE_WORDS + LOOK_AHEAD), np.uint64)
    queues[:, :CURSOR], queues[:, CURSOR] = streams, QUEUE_WORDS
    return queues


@helper
def _row_field(rows: Array, row: Any, field: int) -> int:
    return item(rows, 2 * i64(row) + field)


@helper
def _refill(frame: Array, geometry: Geometry, lanes: Lanes, rows: Array, queue: Array) -> None:
    """One random word gives a row, a place in it and a draw, as successive digits."""
    stream, filled = open_stream(queue), FIRST
    stride = u64(1 if is_uniform(geometry) else lanes.stride)
    while filled < QUEUE_WORDS:
        word, stream = next_word(stream)
        row, word = wide_multiply(word, u64(len(rows)))
        place, word = wide_multiply(word, u64(lanes.span))
        draw, rest = word >> u64(64 - ACCEPT_BITS), word << u64(ACCEPT_BITS)
        if rest < lanes.redraw_below:
            continue
        attempt = _row_field(rows, row, FIRST_SLOT)
        if i64(place) < _row_field(rows, row, LENGTH):
            attempt += further_along(place * stride, draw) + 1
        else:  # past the end of a short row
            attempt += NEVER
        queue[u64(filled)] = attempt
        filled += 1
        if len(frame) > PREFETCH_ABOVE_BYTES:
            prefetch(frame, anchor_of(attempt))
            if not is_uniform(geometry):
                prefetch(geometry.kinds, anchor_of(attempt))
    save_stream(queue, stream)


@helper
def _change_if(
    accepted: int, frame: Array, geometry: Geometry, site: int, before: int, change: int
) -> None:
    """`accepted` is a mask, and `before` the site's byte."""
    frame[u64(site)] = before ^ (change & accepted)
    if before & MIRRORED & accepted:
        change_images(frame, geometry, site, change)


@helper
def _make_until_tie(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    partner_offsets: Any,
    outcomes: Outcomes,
    queue: Array,
    colour: int,
    cursor: int,
    stop: int,
    move_of: Any,
    tally: Array,
) -> tuple[int, int, int]:
    """Returns the new cursor, the events, and the rate index of a tie at the cursor, or −1.

    `partner_offsets` is [kind, channel], or None without two-site moves, which compiles their
    code away. Likewise `move_of`, the declared move of each rate index, if they are not counted.
    """
    events = 0
    while cursor < stop:
        attempt = i64(item(queue, cursor))
        if len(frame) > PREFETCH_ABOVE_BYTES:
            coming = anchor_of(i64(item(queue, cursor + LOOK_AHEAD)))
            for direction in range(len(geometry.uniform_offsets) - 2):
                prefetch(frame, coming + geometry.uniform_offsets[direction])
        anchor, channel = anchor_of(attempt), channel_of(attempt)
        partner, total = anchor, neighbour_code(frame, geometry, channels, channel, 0, anchor)
        if partner_offsets is not None:
            row = kind_at(geometry, anchor) * len(channels.axis)
            partner = anchor + item(partner_offsets, row + channel)
            total += neighbour_code(frame, geometry, channels, channel, 1, partner)
        total += item(channels.base, entry_of(frame, channel, anchor, partner))
        index = index_from(geometry, total)
        outcome = i64(item(outcomes.packed, index))
        margin = draw_of(attempt) - threshold_of(outcome)
        if margin == 0:
            return cursor, events, index
        cursor += 1
        accepted, anchors_byte = mask_if_negative(margin), frame[u64(anchor)]
        if partner_offsets is not None:
            owner = owner_from(frame, channels, origin_of(outcome), anchor, partner)
            accepted &= mask_if_equal(owner, colour)
            partners_byte = frame[u64(partner)]
            _change_if(accepted, frame, geometry, partner, partners_byte, change_of(outcome, 1))
        _change_if(accepted, frame, geometry, anchor, anchors_byte, change_of(outcome, 0))
        events += one_if(accepted)
        if move_of is not None:
            tally[u64(item(move_of, index))] += one_if(accepted)
    return cursor, events, -1


@helper
def _break_tie(queue: Array, cursor: int, remainder: float) -> None:
    """Rewrite the attempt at the cursor as a certain success or failure."""
    accepted, stream = bernoulli(open_stream(queue), remainder)
    save_stream(queue, stream)
    queue[u64(cursor)] = with_draw(i64(queue[u64(cursor)]), ALWAYS if accepted else NEVER)


@helper
def make_attempts(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    partner_offsets: Any,
    lanes: Lanes,
    outcomes: Outcomes,
    queue: Array,
    colour: int,
    lane: int,
    count: int,
    move_of: Any,
    tally: Array,
) -> int:
    """Returns how many succeed."""
    cursor, events = i64(queue[CURSOR]), 0
    rows = lanes.rows[u64(colour), u64(lane)]
    if len(frame) > SWEEP_ABOVE_BYTES and count * CACHE_LINE > len(rows) * lanes.span:
        # Memory serves a sweep far faster than the random order of the attempts.
        for row in range(len(rows)):
            first = anchor_of(_row_field(rows, row, FIRST_SLOT))
            for place in range(0, lanes.span * lanes.stride + CACHE_LINE, CACHE_LINE):
                prefetch(frame, first + place)
    while count > 0:
        if cursor == QUEUE_WORDS:
            _refill(frame, geometry, lanes, rows, queue)
            cursor = FIRST
        stop = min(cursor + count, QUEUE_WORDS)
        reached, done, tie = _make_until_tie(
            frame, geometry, channels, partner_offsets, outcomes,
            queue, colour, cursor, stop, move_of, tally,
        )  # fmt: skip
        cursor, count, events = reached, count - (reached - cursor), events + done
        if tie >= 0:
            _break_tie(queue, cursor, outcomes.remainders[u64(tie)])
    queue[CURSOR] = cursor
    return events
