"""The inner loop of thinning: makes a queue's attempts without a branch."""

from typing import Any

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import (
    ALWAYS,
    MIRRORED,
    NEVER,
    anchor_of,
    change_of,
    channel_of,
    draw_of,
    mask_if_equal,
    mask_if_negative,
    one_if,
    origin_of,
    threshold_of,
    with_draw,
)
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, prefetch, u64
from kmc_epr.kernels.moves import entry_of, index_from, neighbour_code, owner_from
from kmc_epr.kernels.random import bernoulli, open_stream, save_stream
from kmc_epr.kernels.sites import Geometry, change_images, kind_at
from kmc_epr.rates.tables import Channels
from kmc_epr.simulator.lanes import Lanes
from kmc_epr.simulator.outcomes import Outcomes, key_of_pair, key_of_site
from kmc_epr.simulator.queues import (
    CURSOR,
    FIRST,
    LOOK_AHEAD,
    PREFETCH_ABOVE_BYTES,
    QUEUE_WORDS,
    fetch_rows_beside,
    refill,
)

SWEEP_ABOVE_BYTES, CACHE_LINE = 2**21, 64


@helper
def _change_if(
    accepted: int, frame: Array, geometry: Geometry, site: int, before: int, change: int
) -> None:
    """`accepted` is a mask, and `before` the site's byte."""
    frame[u64(site)] = before ^ (change & accepted)
    if before & MIRRORED & accepted:
        change_images(frame, geometry, site, change)


@helper
def _outcome_index(
    frame: Array, geometry: Geometry, channels: Channels, partner_offsets: Any, codes: Any,
    colour: int, attempt: int,
) -> tuple[int, int]:  # fmt: skip
    """With the partner."""
    anchor, channel = anchor_of(attempt), channel_of(attempt)
    partner = anchor
    if partner_offsets is not None:
        partner += item(partner_offsets, kind_at(geometry, anchor) * len(channels.axis) + channel)
    if codes is not None:
        if partner_offsets is None:
            return key_of_site(frame, geometry, channel, anchor), partner
        return key_of_pair(frame, geometry, codes, colour, channel, anchor, partner), partner
    total = item(channels.base, entry_of(frame, channel, anchor, partner))
    total += neighbour_code(frame, geometry, channels, channel, 0, anchor)
    if partner_offsets is not None:
        total += neighbour_code(frame, geometry, channels, channel, 1, partner)
    return index_from(geometry, total), partner


@helper
def _make_until_tie(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    outcomes: Outcomes,
    partner_offsets: Any,
    codes: Any,
    move_of: Any,
    queue: Array,
    colour: int,
    cursor: int,
    stop: int,
    tally: Array,
) -> tuple[int, int, int]:
    """Returns the new cursor, the events, and the outcome's index of a tie at the cursor, or −1."""
    events = 0
    while cursor < stop:
        attempt = i64(item(queue, cursor))
        index, partner = _outcome_index(
            frame, geometry, channels, partner_offsets, codes, colour, attempt
        )
        anchor, outcome = anchor_of(attempt), i64(item(outcomes.packed, index))
        margin = draw_of(attempt) - threshold_of(outcome)
        if margin == 0:
            return cursor, events, index
        cursor += 1
        accepted, anchors_byte = mask_if_negative(margin), frame[u64(anchor)]
        if partner_offsets is not None:
            if codes is None:  # a key has seen to this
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
    lanes: Lanes,
    outcomes: Outcomes,
    queue: Array,
    colour: int,
    lane: int,
    count: int,
    tally: Array,
) -> int:
    """Returns how many succeed."""
    cursor, events = i64(queue[CURSOR]), 0
    rows = lanes.rows[u64(colour), u64(lane)]
    if len(frame) > SWEEP_ABOVE_BYTES and count * CACHE_LINE > len(rows) * lanes.span:
        # Memory serves a sweep far faster than the random order of the attempts.
        for row in rows:
            for place in range(0, lanes.span * lanes.stride + CACHE_LINE, CACHE_LINE):
                prefetch(frame, anchor_of(row) + place)
    while count > 0:
        if cursor == QUEUE_WORDS:
            refill(frame, geometry, lanes, rows, queue)
            cursor = FIRST
        stop = min(cursor + count, QUEUE_WORDS)
        if len(frame) > PREFETCH_ABOVE_BYTES:
            stop = min(stop, cursor + LOOK_AHEAD)
            fetch_rows_beside(frame, geometry, queue, cursor + LOOK_AHEAD, stop + LOOK_AHEAD)
        reached, done, tie = _make_until_tie(
            frame, geometry, channels, outcomes, outcomes.partner_offsets, outcomes.codes,
            outcomes.move_of, queue, colour, cursor, stop, tally,
        )  # fmt: skip
        cursor, count, events = reached, count - (reached - cursor), events + done
        if tie >= 0:
            _break_tie(queue, cursor, outcomes.remainders[u64(tie)])
    queue[CURSOR] = cursor
    return events
