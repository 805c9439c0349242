"""The generator of part of a box as the diagonals of a matrix, whose products can be vectorised.

It serves single-site moves that no neighbourhood switches off. A state's number has its sites'
states as digits, so a move that changes one digit by so much always lies on the same diagonal.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.methods.boxes.box import MOST_SITES, Box, has, rank_in
from kmc_epr.methods.boxes.moves import MOST_STATES, TOO_MANY
from kmc_epr.methods.boxes.slots import Slots, at_member, entry_at, rate_at
from kmc_epr.rates.tables import Channels, RateTables

MOST_ENTRIES = 2**21
RAISING, LOWERING = range(2)


class Diagonals(NamedTuple):
    """They come in pairs: one that raises a digit by some amount, and one that lowers it."""

    are_used: bool
    site_states: int
    start: Array  # [1]: its number
    pair_count: Array  # [1]
    shifts: Array  # [pair]: what raising adds to the number
    colours: Array  # [pair]
    rates: Array  # [(RAISING, LOWERING), pair × target]
    words: Array  # scratch [state]


def new_diagonals(tables: RateTables | None) -> Diagonals:
    site_states = len(tables.states) if tables else 0
    return Diagonals(
        are_used=bool(tables and tables.moves_in_any_order and tables.complete),
        site_states=site_states,
        start=np.zeros(1, np.int64),
        pair_count=np.zeros(1, np.int64),
        shifts=np.zeros(MOST_SITES * site_states, np.int64),
        colours=np.zeros(MOST_SITES * site_states, np.int64),
        rates=np.zeros((2, MOST_ENTRIES)),
        words=np.zeros(MOST_STATES, np.int64),
    )


@helper
def _number_states(box: Box, part: int, channels: Channels, diagonals: Diagonals) -> None:
    place_value = 1
    diagonals.start[0] = diagonals.pair_count[0] = diagonals.words[0] = 0
    for member in range(MOST_SITES):
        if not has(part, member):
            continue
        diagonals.start[0] += box.states[member] * place_value
        for digit in range(1, diagonals.site_states):
            pair, colour = diagonals.pair_count[0], box.colours[member]
            diagonals.shifts[pair] = digit * place_value
            diagonals.colours[pair] = channels.owners[0, colour, colour]
            diagonals.pair_count[0] += 1
            for lower in range(place_value):
                word = diagonals.words[lower] | at_member(digit, member)
                diagonals.words[digit * place_value + lower] = word
        place_value *= diagonals.site_states


@subroutine
def lay_out(box: Box, part: int, channels: Channels, slots: Slots, diagonals: Diagonals) -> int:
    """Returns the number of states, or TOO_MANY."""
    sites, pairs_per_site = count_bits(u64(part)), diagonals.site_states - 1
    states = diagonals.site_states**sites
    if not 0 < states <= min(MOST_STATES, MOST_ENTRIES // (sites * pairs_per_site)):
        return TOO_MANY
    _number_states(box, part, channels, diagonals)
    for place in range(u64(diagonals.pair_count[0] * states)):
        diagonals.rates[RAISING, place] = diagonals.rates[LOWERING, place] = 0.0
    for slot in range(slots.in_use[0]):
        first_pair = rank_in(part, slots.anchor[slot]) * pairs_per_site
        place_value = diagonals.shifts[first_pair]
        for source in range(states):
            word = diagonals.words[u64(source)]
            entry = entry_at(slots, slot, word)
            digit = i64(entry[1])
            rise = (digit ^ i64(channels.change[entry][0])) - digit
            if rise:
                place = (first_pair + abs(rise) - 1) * states + source + rise * place_value
                side = RAISING if rise > 0 else LOWERING
                diagonals.rates[u64(side), u64(place)] += rate_at(channels, slots, slot, word)
    return states


@helper
def add_diagonal_exits(diagonals: Diagonals, pair: int, states: int, exits: Array) -> None:
    shift, rates = diagonals.shifts[pair], diagonals.rates
    for lower in range(states - shift):
        exits[u64(lower)] += rates[RAISING, u64(pair * states + lower + shift)]
    for lower in range(states - shift):
        exits[u64(lower + shift)] += rates[LOWERING, u64(pair * states + lower)]


@helper
def add_diagonal_flows(
    diagonals: Diagonals, pair: int, states: int, padded: Array, after: Array
) -> None:
    """`padded` has MOST_STATES finite numbers either side of the vector. They meet rates of 0."""
    shift, first = diagonals.shifts[pair], pair * states
    raising, lowering = diagonals.rates[RAISING, first:], diagonals.rates[LOWERING, first:]
    below, above = padded[MOST_STATES - shift :], padded[MOST_STATES + shift :]
    for target in range(states):
        after[target] += raising[target] * below[target] + lowering[target] * above[target]
