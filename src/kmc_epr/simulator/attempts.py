"""The inner loops of thinning: draw a batch of attempts, then make them without a branch."""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import (
    MIRRORED,
    Geometry,
    change_images,
    colour_at,
    entry_of,
    neighbour_code,
)
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, prefetch, u64, wide_multiply
from kmc_epr.kernels.random import bernoulli, next_word, open_stream, save_stream
from kmc_epr.models.tables import Channels, RateTables
from kmc_epr.simulator.lanes import ACCEPT_BITS, Lanes

# A lane's queue holds its random stream, a cursor, and attempts drawn ahead of time.
CURSOR, FIRST, QUEUE_WORDS = 4, 8, 136
# An attempt is anchor · 2^32 + channel · 2^24 + draw. It succeeds if draw < threshold.
# Draws and thresholds count from 1, so that ALWAYS lies below every threshold.
DRAW_MASK = 2**24 - 1
ALWAYS, NEVER = 0, 2 ** (ACCEPT_BITS + 1)
# On large lattices, an attempt's own row is fetched when it is drawn, and the rows beside it
# shortly before it is made, so that both loops overlap with memory.
LOOK_AHEAD = 16
PREFETCH_ABOVE_BYTES, SWEEP_ABOVE_BYTES, CACHE_LINE = 2**18, 2**21, 64


class Outcomes(NamedTuple):
    """By rate index. The acceptance probability is (threshold − 1 + remainder) / 2^ACCEPT_BITS."""

    packed: Array  # threshold · 256 + origin · 64 + partner's change · 8 + anchor's change
    remainders: Array


def tabulate_outcomes(tables: RateTables) -> Outcomes:
    channels = tables.channels
    remainders, thresholds = np.modf(channels.rates / tables.largest_rate * 2**ACCEPT_BITS)
    # Each move has a block of rates to itself, which begins at its base.
    bases, entries = np.unique(channels.base, return_index=True)
    moves = channels.origin * 64 + channels.change[..., 1] * 8 + channels.change[..., 0]
    by_index = np.repeat(moves.ravel()[entries], np.diff(bases, append=len(thresholds)))
    return Outcomes((thresholds.astype(np.int32) + 1) * 256 + by_index, remainders)


def new_queues(streams: Array) -> Array:
    queues = np.zeros((len(streams), QUEUE_WORDS + LOOK_AHEAD), np.uint64)
    queues[:, :CURSOR], queues[:, CURSOR] = streams, QUEUE_WORDS
    return queues


@helper
def _refill(frame: Array, lanes: Lanes, rows: Array, queue: Array) -> None:
    stream, filled = open_stream(queue), FIRST
    while filled < QUEUE_WORDS:
        word, stream = next_word(stream)
        row, word = wide_multiply(word, u64(len(rows)))
        place, word = wide_multiply(word, u64(lanes.span))
        if word << u64(ACCEPT_BITS) < lanes.redraw_below:
            continue
        attempt = item(rows, 2 * i64(row))
        if i64(place) < item(rows, 2 * i64(row) + 1):
            attempt += i64(place << u64(32) | word >> u64(64 - ACCEPT_BITS)) + 1
        else:  # past the end of a short row
            attempt += NEVER
        queue[u64(filled)] = attempt
        filled += 1
        if len(frame) > PREFETCH_ABOVE_BYTES:
            prefetch(frame, attempt >> 32)
    save_stream(queue, stream)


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
) -> tuple[int, int, int]:
    """Returns the new cursor, the events, and the rate index of a tie at the cursor, or −1.

    `partner_offsets` is None without two-site moves, which compiles their code away.
    """
    events = 0
    while cursor < stop:
        attempt = i64(item(queue, cursor))
        if len(frame) > PREFETCH_ABOVE_BYTES:
            coming = i64(item(queue, cursor + LOOK_AHEAD)) >> 32
            for direction in range(len(geometry.offsets) - 2):
                prefetch(frame, coming + geometry.offsets[direction])
        anchor, channel = attempt >> 32, attempt >> 24 & 255
        index = neighbour_code(frame, geometry, channels, channel, 0, anchor)
        if partner_offsets is None:
            partner = anchor
        else:
            partner = anchor + item(partner_offsets, channel)
            index += neighbour_code(frame, geometry, channels, channel, 1, partner)
        index += item(channels.base, entry_of(frame, channel, anchor, partner))
        outcome = i64(item(outcomes.packed, index))
        margin = (attempt & DRAW_MASK) - (outcome >> 8)
        if margin == 0:
            return cursor, events, index
        cursor += 1
        # Acceptance is unpredictable, so it is a mask (all ones or 0) and not a branch.
        accepted = margin >> 63
        first = frame[u64(anchor)]
        if partner_offsets is not None:
            second = frame[u64(partner)]
            colours = colour_at(frame, anchor), colour_at(frame, partner)
            owner = colours[0] ^ (colours[0] ^ colours[1]) & -(outcome >> 6 & 1)
            if channels.bond_owned:
                owner = min(colours[0], colours[1])
            accepted &= (owner ^ colour) - 1 >> 63
            frame[u64(partner)] = second ^ (outcome >> 3 & 7 & accepted)
            if second & accepted & MIRRORED and partner != anchor:
                change_images(frame, geometry, partner, outcome >> 3 & 7)
        frame[u64(anchor)] = first ^ (outcome & 7 & accepted)
        if first & accepted & MIRRORED:
            change_images(frame, geometry, anchor, outcome & 7)
        events -= accepted
    return cursor, events, -1


@helper
def _break_tie(queue: Array, cursor: int, remainder: float) -> None:
    """Rewrite the attempt at the cursor as a certain success or failure."""
    accepted, stream = bernoulli(open_stream(queue), remainder)
    save_stream(queue, stream)
    attempt = i64(queue[u64(cursor)])
    queue[u64(cursor)] = attempt & ~DRAW_MASK | (ALWAYS if accepted else NEVER)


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
) -> int:
    """Returns how many succeed."""
    cursor, events = i64(queue[CURSOR]), 0
    rows = lanes.rows[u64(colour), u64(lane)]
    if len(frame) > SWEEP_ABOVE_BYTES and count * CACHE_LINE > len(rows) * lanes.span:
        # Memory serves a sweep far faster than the random order of the attempts.
        for row in range(len(rows)):
            for place in range(0, lanes.span + CACHE_LINE, CACHE_LINE):
                prefetch(frame, (item(rows, 2 * row) >> 32) + place)
    while count > 0:
        if cursor == QUEUE_WORDS:
            _refill(frame, lanes, rows, queue)
            cursor = FIRST
        stop = min(cursor + count, QUEUE_WORDS)
        reached, done, tie = _make_until_tie(
            frame, geometry, channels, partner_offsets, outcomes, queue, colour, cursor, stop
        )
        cursor, count, events = reached, count - (reached - cursor), events + done
        if tie >= 0:
            _break_tie(queue, cursor, outcomes.remainders[u64(tie)])
    queue[CURSOR] = cursor
    return events
