"""What an attempt of thinning does, in a table. Its index is the rate index, or a shorter key.

Where a model has two states and only counts neighbours, on a uniform lattice, the sum of a site's
neighbours' bytes holds that count. A key is then made of the channel, a code for the two ends, and
their two counts. It takes about half the instructions of a rate index.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.unit_cell import direction_of
from kmc_epr.kernels.bits import (
    ACCEPT_BITS,
    COLOURS,
    HALO,
    STATE,
    STATE_BITS,
    STATES,
    pack_outcomes,
)
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, u64
from kmc_epr.kernels.sites import Geometry, direction_count, forwards
from kmc_epr.rates.ownership import owner_table
from kmc_epr.rates.tables import ON_SITE, RateTables

CODE_DIGITS = (2, 2, 2, 2)  # if the window's colour owns a move from each end; each end's state
CODES = 16


class Outcomes(NamedTuple):
    """The acceptance probability is (threshold − 1 + remainder) / 2^ACCEPT_BITS.

    Kernels take the last three as arguments too, since a None there compiles code away.
    """

    packed: Array  # see kernels/bits.py
    remainders: Array
    partner_offsets: Any  # [kind, channel]; None without two-site moves
    codes: Any  # [colour, anchor's byte, partner's byte] below HALO; None without keys
    move_of: Any  # the declared move; None if they are not counted


def _index_by_key(tables: RateTables) -> Array | None:
    """None if the model has no keys."""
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
        by_channel.append(index * np.choose(channels.origin[channel][states], owns))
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
    changes[channels.axis == ON_SITE, ..., 1] = 0  # its own partner must not change it again
    changes = tables.by_rate_index(changes.reshape(-1, 2))
    if tables.has_pair_moves:
        ahead = grid.geometry.offsets[:, direction_of(channels.axis, forwards=True)]
        partner_offsets = np.ascontiguousarray(np.where(channels.axis == ON_SITE, 0, ahead))
    return Outcomes(
        packed=pack_outcomes(thresholds.astype(np.int32) + 1, origins, changes)[order],
        remainders=remainders[order],
        partner_offsets=partner_offsets,
        codes=None if by_key is None else _codes(tables.hop_owner),
        move_of=tables.move_by_rate_index()[order] if counts_moves else None,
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
def key_of_site(frame: Array, geometry: Geometry, channel: int, site: int) -> int:
    """For a model without two-site moves."""
    code = CODES - 4 + (frame[u64(site)] & 1)  # its colour owns it
    return ((channel * CODES + code) * STATES) * STATES + _count_around(frame, geometry, site)


@helper
def key_of_pair(
    frame: Array, geometry: Geometry, codes: Array, colour: int, channel: int, anchor: int,
    partner: int,
) -> int:  # fmt: skip
    ends = (frame[u64(anchor)] & HALO - 1) * HALO + (frame[u64(partner)] & HALO - 1)
    key = channel * CODES + i64(item(codes, colour * HALO * HALO + ends))
    key = key * STATES + _count_around(frame, geometry, partner)
    return key * STATES + _count_around(frame, geometry, anchor)
