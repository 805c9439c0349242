"""The moves that part of a box can make while all else is frozen.

The part's state is a word, with STATE_BITS for each member of the box.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.unit_cell import MISSING
from kmc_epr.kernels.bits import STATE, STATE_BITS, STATES
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.sites import forwards
from kmc_epr.methods.boxes.box import MOST_SITES, OUTSIDE, Box, has
from kmc_epr.rates.tables import ON_SITE, Channels


class Slots(NamedTuple):
    """Those that lie wholly in the part."""

    in_use: Array  # [1]: how many
    channel: Array  # [slot]
    anchor: Array  # [slot]: a member
    partner: Array  # [slot]
    frozen_code: Array  # [slot]: what kinds and frozen neighbours add to the rate index
    read_count: Array  # [slot]: how many neighbours in the part add to it
    read_members: Array  # [slot, read]
    read_codes: Array  # [slot, read, state]


def new_slots(channels: Channels) -> Slots:
    slots, reads = MOST_SITES * len(channels.axis), 2 * channels.weights.shape[2]
    return Slots(
        in_use=np.zeros(1, np.int64),
        channel=np.zeros(slots, np.int64),
        anchor=np.zeros(slots, np.int64),
        partner=np.zeros(slots, np.int64),
        frozen_code=np.zeros(slots, np.int64),
        read_count=np.zeros(slots, np.int64),
        read_members=np.zeros((slots, reads), np.int64),
        read_codes=np.zeros((slots, reads, STATES), np.int64),
    )


@helper
def _is_in(part: int, other: int) -> bool:
    return other not in (MISSING, OUTSIDE) and has(part, other)


@helper
def _read_end(box: Box, part: int, channels: Channels, slots: Slots, slot: int, end: int) -> None:
    channel, member = slots.channel[slot], slots.partner[slot] if end else slots.anchor[slot]
    slots.frozen_code[slot] += channels.kind_codes[channel, end, box.kinds[member]]
    for direction in range(box.neighbours.shape[1]):
        other, weights = (
            box.neighbours[member, direction],
            channels.weights[channel, end, direction],
        )
        if _is_in(part, other):
            read, matters = slots.read_count[slot], False
            slots.read_members[slot, read] = other
            for state in range(STATES):
                slots.read_codes[slot, read, state] = weights[state]
                matters |= weights[state] != 0
            slots.read_count[slot] += matters
        elif other != MISSING:
            slots.frozen_code[slot] += weights[box.neighbour_states[member, direction]]


@subroutine
def list_slots(box: Box, part: int, channels: Channels, slots: Slots) -> None:
    count = 0
    for anchor in range(MOST_SITES):
        for channel in range(len(channels.axis) if has(part, anchor) else 0):
            axis = channels.axis[channel]
            partner = anchor if axis == ON_SITE else box.neighbours[anchor, forwards(axis)]
            if _is_in(part, partner):
                slots.channel[count], slots.anchor[count] = channel, anchor
                slots.partner[count] = partner
                slots.frozen_code[count] = slots.read_count[count] = 0
                for end in range(1 if axis == ON_SITE else 2):
                    _read_end(box, part, channels, slots, count, end)
                count += 1
    slots.in_use[0] = count


@helper
def state_of(word: int, member: int) -> int:
    return u64(word >> STATE_BITS * member & STATE)


@helper
def at_member(field: int, member: int) -> int:
    return i64(field) << STATE_BITS * member


@helper
def entry_at(slots: Slots, slot: int, word: int) -> tuple[int, int, int]:
    """The index [channel, a, b] into the channels' tables."""
    anchor, partner = slots.anchor[u64(slot)], slots.partner[u64(slot)]
    return u64(slots.channel[u64(slot)]), state_of(word, anchor), state_of(word, partner)


@helper
def rate_at(channels: Channels, slots: Slots, slot: int, word: int) -> float:
    index = i64(channels.base[entry_at(slots, slot, word)])
    if index == 0:
        return 0.0
    row = u64(slot)
    index += slots.frozen_code[row]
    for read in range(u64(slots.read_count[row])):
        index += slots.read_codes[row, read, state_of(word, slots.read_members[row, read])]
    return channels.rates[u64(max(index, 0))]
