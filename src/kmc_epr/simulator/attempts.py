"""What thinning's attempts do."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.unit_cell import direction_of
from kmc_epr.simulator import queues
from kmc_epr.simulator.kernels import bits
from kmc_epr.simulator.kernels.bits import ACCEPT_BITS, COLOURS, HALO, STATE, STATE_BITS, STATES
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, item, prefetch, u64
from kmc_epr.simulator.kernels.random import bernoulli, open_stream, save_stream
from kmc_epr.simulator.kernels.sites import (
    Geometry,
    change_images,
    direction_count,
    forwards,
    kind_at,
)
from kmc_epr.simulator.moves import entry_of, index_from, neighbour_code, owner_from
from kmc_epr.simulator.queues import Lanes
from kmc_epr.simulator.rate_tables import ON_SITE, Channels, RateTables, owner_table

# ── What an attempt does, in a table. Its index is the rate index, or a shorter key.
#
# Where a model has two states and only counts neighbours, on a uniform lattice, the sum of a site's
# neighbours' bytes holds that count. A key is then made of the channel, a code for the two ends,
# and their two counts. It takes about half the instructions of a rate index.

CODE_DIGITS = (2, 2, 2, 2)  # if the window's colour owns a move from each end; each end's state
CODES, OWNED_CODE = 16, 0b1100


class Outcomes(NamedTuple):
    """The acceptance probability is (threshold − 1 + remainder) / 2^ACCEPT_BITS."""

    geometry: Geometry
    channels: Channels
    packed: Array  # see simulator/kernels/bits.py
    remainders: Array
    move_of: Array  # the declared move; empty if they are not counted
    # `look_up` takes these as arguments too, since a None there compiles code away.
    partner_offsets: Any  # [kind, channel]; None without two-site moves
    codes: Any  # [colour, anchor's byte, partner's byte] below HALO; None without keys


def _index_by_key(tables: RateTables) -> Array | None:
    """The rate index of each key, or None if the model has no keys."""
    channels = tables.channels
    if not tables.lattice.is_uniform or len(tables.states) > 2:
        return None
    *owns, partners_state, anchors_state, partners_count, anchors_count = np.indices(
        (*CODE_DIGITS, STATES, STATES)
    )
    by_channel = []
    for channel, axis in enumerate(channels.axis):
        states = (anchors_state, anchors_state if axis == ON_SITE else partners_state)
        index = channels.base[channel][states].copy()
        for end, count in enumerate((anchors_count, partners_count)):
            weights = channels.weights[channel, end, :, 1]
            if axis != ON_SITE:  # the other end has no weight
                weights = np.delete(weights, direction_of(axis, forwards=end == 0))
                count = count - states[1 - end]
            if np.ptp(weights):
                return None
            index += weights[0] * count.clip(0, len(weights))
        is_owned = np.choose(channels.origin[channel][states], owns)
        by_channel.append(np.where(is_owned, index, 0))
    return np.ravel(by_channel)


@cache
def _codes(hop_owner: str) -> Array:
    colour, anchor, partner = np.indices((COLOURS, HALO, HALO))
    owns = owner_table(hop_owner)[:, anchor >> STATE_BITS, partner >> STATE_BITS] == colour
    return np.ravel_multi_index((*owns, partner & 1, anchor & 1), CODE_DIGITS).astype(np.uint8)


def tabulate_outcomes(tables: RateTables, grid: Grid, counts_moves: bool) -> Outcomes:
    channels, by_key, partner_offsets = tables.channels, _index_by_key(tables), None
    order = slice(None) if by_key is None else by_key
    remainders, thresholds = np.modf(channels.rates / tables.largest_rate * 2**ACCEPT_BITS)
    origins = tables.by_rate_index(channels.origin.ravel())
    changes = channels.change.copy()
    changes[channels.axis == ON_SITE, ..., 1] = 0  # as its own partner it must not change it again
    changes = tables.by_rate_index(changes.reshape(-1, 2))
    if tables.has_pair_moves:
        ahead = grid.geometry.offsets[:, direction_of(channels.axis, forwards=True)]
        partner_offsets = np.ascontiguousarray(np.where(channels.axis == ON_SITE, 0, ahead))
    move_of = tables.move_by_rate_index()[order] if counts_moves else np.empty(0)
    return Outcomes(
        geometry=grid.geometry,
        channels=channels,
        packed=bits.pack_outcomes(thresholds.astype(np.int32) + 1, origins, changes)[order],
        remainders=remainders[order],
        move_of=move_of.astype(np.int32),
        partner_offsets=partner_offsets,
        codes=None if by_key is None else _codes(tables.hop_owner),
    )


@helper
def _count_around(frame: Array, geometry: Geometry, site: int) -> int:
    """The neighbours in state 1. There are at most six, so the sum stays within its field."""
    total = frame[u64(site - 1)] + frame[u64(site + 1)]
    for axis in range(direction_count(geometry) // 2 - 1):
        stride = geometry.uniform_offsets[forwards(axis)]
        total += frame[u64(site - stride)] + frame[u64(site + stride)]
    return total & STATE


@helper
def look_up(
    frame: Array, outcomes: Outcomes, partner_offsets: Any, codes: Any, colour: int, attempt: int
) -> tuple[int, int]:
    """The index of an attempt's outcome, and the partner of its anchor."""
    geometry, channels = outcomes.geometry, outcomes.channels
    anchor = partner = bits.anchor_of(attempt)
    channel = bits.channel_of(attempt)
    if partner_offsets is not None:
        partner += item(partner_offsets, kind_at(geometry, anchor) * len(channels.axis) + channel)
    if codes is None:
        total = item(channels.base, entry_of(frame, channel, anchor, partner))
        total += neighbour_code(frame, geometry, channels, channel, 0, anchor)
        if partner_offsets is not None:
            total += neighbour_code(frame, geometry, channels, channel, 1, partner)
        return index_from(geometry, total), partner
    if partner_offsets is None:
        code, partners_count = OWNED_CODE + (frame[u64(anchor)] & 1), 0
    else:
        ends = (frame[u64(anchor)] & HALO - 1) * HALO + (frame[u64(partner)] & HALO - 1)
        code = i64(item(codes, colour * HALO * HALO + ends))
        partners_count = _count_around(frame, geometry, partner)
    key = (channel * CODES + code) * STATES + partners_count
    return key * STATES + _count_around(frame, geometry, anchor), partner


# ── The inner loop of thinning: makes a queue's attempts without a branch.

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
