"""The generator of part of a box, as a list of the moves between the states that it can reach."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.hashing import mix
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.methods.boxes.box import MOST_SITES, Box, has
from kmc_epr.methods.boxes.slots import Slots, at_member, entry_at, rate_at
from kmc_epr.rates.tables import Channels

MOST_STATES = 2**16
MOST_MOVES = 2**21  # of one colour
TOO_MANY = 0


class Moves(NamedTuple):
    """States are numbered as they are found, so the start is state 0."""

    words: Array  # [state]
    buckets: Array  # a hash table of 1 + each word's state
    bucket_of: Array  # [state]
    counts: Array  # [colour]
    sources: Array  # [colour, move]
    targets: Array  # [colour, move]
    rates: Array  # [colour, move]


def new_moves(colours: int) -> Moves:
    return Moves(
        words=np.zeros(MOST_STATES, np.int64),
        buckets=np.zeros(2 * MOST_STATES, np.uint32),
        bucket_of=np.zeros(MOST_STATES, np.uint32),
        counts=np.zeros(colours, np.int64),
        sources=np.zeros((colours, MOST_MOVES), np.uint16),
        targets=np.zeros((colours, MOST_MOVES), np.uint16),
        rates=np.zeros((colours, MOST_MOVES)),
    )


@helper
def _number(moves: Moves, word: int, states: int) -> int:
    """The word's state. A new one gets the next number, `states`, and is kept if there is room."""
    last = u64(len(moves.buckets) - 1)
    bucket = mix(u64(word)) & last
    while moves.buckets[bucket]:
        state = i64(moves.buckets[bucket]) - 1
        if moves.words[u64(state)] == word:
            return state
        bucket = bucket + u64(1) & last
    if states < MOST_STATES:
        moves.buckets[bucket], moves.words[states] = states + 1, word
        moves.bucket_of[states] = bucket
    return states


@helper
def begin_moves(moves: Moves, start: int) -> None:
    for colour in range(len(moves.counts)):
        moves.counts[colour] = 0
    _number(moves, start, 0)


@helper
def add_move(
    moves: Moves, source: int, word: int, owner: int, rate: float, states: int
) -> tuple[int, bool]:
    """To the state with this word. Returns the new number of states, and whether there was room."""
    target, move = _number(moves, word, states), moves.counts[owner]
    if target == MOST_STATES:
        return states, False
    if move < MOST_MOVES:
        moves.sources[owner, move], moves.targets[owner, move] = source, target
        moves.rates[owner, move], moves.counts[owner] = rate, move + 1
    return max(states, target + 1), move < MOST_MOVES


@helper
def end_moves(moves: Moves, states: int, is_complete: bool) -> int:
    for state in range(states):
        moves.buckets[moves.bucket_of[state]] = 0
    return states if is_complete else TOO_MANY


@helper
def _explore(box: Box, channels: Channels, slots: Slots, moves: Moves) -> tuple[int, bool]:
    """From state 0. Returns the number of states, and whether there was room for all."""
    source, states = 0, 1
    while source < states:
        word = moves.words[source]
        for slot in range(slots.in_use[0]):
            rate = rate_at(channels, slots, slot, word)
            if rate == 0.0:
                continue
            anchor, partner, entry = (
                slots.anchor[slot],
                slots.partner[slot],
                entry_at(slots, slot, word),
            )
            change = at_member(channels.change[entry][0], anchor)
            change |= at_member(channels.change[entry][1], partner)
            owner = channels.owners[
                channels.origin[entry], box.colours[anchor], box.colours[partner]
            ]
            states, fits = add_move(moves, source, word ^ change, owner, rate, states)
            if not fits:
                return states, False
        source += 1
    return states, True


@subroutine
def list_moves(box: Box, part: int, channels: Channels, slots: Slots, moves: Moves) -> int:
    """Returns the number of states, or TOO_MANY."""
    start = 0
    for member in range(MOST_SITES):
        if has(part, member):
            start |= at_member(box.states[member], member)
    begin_moves(moves, start)
    states, is_complete = _explore(box, channels, slots, moves)
    return end_moves(moves, states, is_complete)


@helper
def add_listed_exits(moves: Moves, colour: int, exits: Array) -> None:
    for move in range(u64(moves.counts[colour])):
        exits[moves.sources[colour, move]] += moves.rates[colour, move]


@helper
def add_listed_flows(moves: Moves, colour: int, before: Array, after: Array) -> None:
    sources, targets, rates = moves.sources[colour], moves.targets[colour], moves.rates[colour]
    for move in range(u64(moves.counts[colour])):
        after[targets[move]] += rates[move] * before[sources[move]]


@subroutine
def spread_marks(moves: Moves, colour: int, marks: Array) -> None:
    """Puts a 1 on every state that this colour can reach from one that has a 1."""
    spreads = True
    while spreads:
        spreads = False
        for move in range(moves.counts[colour]):
            if marks[moves.sources[colour, move]] > marks[moves.targets[colour, move]]:
                marks[moves.targets[colour, move]], spreads = 1.0, True
