"""The inner loop of thinning: makes a queue's attempts without a branch."""

from typing import Any

from kmc_epr.base.arrays import Array
from kmc_epr.simulator import queues
from kmc_epr.simulator.kernels import bits
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, item, prefetch, u64
from kmc_epr.simulator.kernels.moves import owner_from
from kmc_epr.simulator.kernels.random import bernoulli, open_stream, save_stream
from kmc_epr.simulator.kernels.sites import Geometry, change_images
from kmc_epr.simulator.lanes import Lanes
from kmc_epr.simulator.outcomes import Outcomes, look_up

SWEEP_ABOVE_BYTES, CACHE_LINE = 2**21, 64
NO_TIE = -1


@helper
def _change_if(
    accepted: int, frame: Array, geometry: Geometry, site: int, before: int, change: int
) -> None:
    """Change a site whose byte is `before`, if the mask `accepted` says so."""
    frame[u64(site)] = before ^ (change & accepted)
    if before & bits.MIRRORED & accepted:
        change_images(frame, geometry, site, change)


@helper
def _make_until_tie(
    frame: Array, outcomes: Outcomes, queue: Any, colour: int, cursor: int, stop: int, tally: Array
) -> tuple[int, int, int]:
    """Make attempts until `stop`, or until a draw equals its threshold.

    Returns the new cursor, the events, and the tied outcome's index or NO_TIE.
    """
    geometry, pair_offsets, codes = outcomes.geometry, outcomes.partner_offsets, outcomes.codes
    events = 0
    while cursor < stop:
        attempt = queue.attempts[u64(cursor)]
        index, partner = look_up(frame, outcomes, pair_offsets, codes, colour, attempt)
        anchor, outcome = bits.anchor_of(attempt), i64(item(outcomes.packed, index))
        margin = bits.draw_of(attempt) - bits.threshold_of(outcome)
        if margin == 0:
            return cursor, events, index
        cursor += 1
        accepted, anchors_byte = bits.mask_if_negative(margin), frame[u64(anchor)]
        if pair_offsets is not None:
            if codes is None:  # a key has seen to this
                origin = bits.origin_of(outcome)
                owner = owner_from(frame, outcomes.channels, origin, anchor, partner)
                accepted &= bits.mask_if_equal(owner, colour)
            change = bits.change_of(outcome, 1)
            _change_if(accepted, frame, geometry, partner, frame[u64(partner)], change)
        _change_if(accepted, frame, geometry, anchor, anchors_byte, bits.change_of(outcome, 0))
        events += bits.one_if(accepted)
        if len(tally):
            tally[u64(item(outcomes.move_of, index))] += bits.one_if(accepted)
    return cursor, events, NO_TIE


@helper
def _break_tie(queue: Any, cursor: int, remainder: float) -> None:
    """Rewrite the attempt at the cursor as a certain success or failure."""
    is_accepted, stream = bernoulli(open_stream(queue.stream), remainder)
    save_stream(queue.stream, stream)
    draw = bits.ALWAYS if is_accepted else bits.NEVER
    queue.attempts[u64(cursor)] = bits.with_draw(queue.attempts[u64(cursor)], draw)


@helper
def make_attempts(
    frame: Array,
    lanes: Lanes,
    rows: Array,
    outcomes: Outcomes,
    queue: Any,
    colour: int,
    count: int,
    tally: Array,
) -> int:
    """Make so many attempts in one lane's rows. Returns how many succeed."""
    cursor, events, geometry = queue.cursor, 0, outcomes.geometry
    if len(frame) > SWEEP_ABOVE_BYTES and count * CACHE_LINE > len(rows) * lanes.span:
        # Memory serves a sweep far faster than the random order of the attempts.
        for row in rows:
            for place in range(0, lanes.span * lanes.stride + CACHE_LINE, CACHE_LINE):
                prefetch(frame, bits.anchor_of(row) + place)
    while count > 0:
        if cursor == queues.QUEUE_LENGTH:
            queues.refill(queue, frame, geometry, lanes, rows)
            cursor = 0
        stop = min(cursor + count, queues.QUEUE_LENGTH)
        if len(frame) > queues.PREFETCH_ABOVE_BYTES:
            ahead = queues.LOOK_AHEAD
            stop = min(stop, cursor + ahead)
            queues.fetch_rows_beside(queue, frame, geometry, cursor + ahead, stop + ahead)
        reached, more, tie = _make_until_tie(frame, outcomes, queue, colour, cursor, stop, tally)
        cursor, count, events = reached, count - (reached - cursor), events + more
        if tie != NO_TIE:
            _break_tie(queue, cursor, outcomes.remainders[u64(tie)])
    queue.cursor = cursor
    return events
