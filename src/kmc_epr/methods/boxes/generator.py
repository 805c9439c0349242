"""The generator of part of a box, and what a kind of model supplies to build it.

A model fills in one of two forms, and leaves the other empty. Any model can list its moves.
Diagonals serve single-site moves, and their products can be vectorised.
"""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.box import MOST_SITES, Box, has
from kmc_epr.simulator.kernels.bits import STATES
from kmc_epr.simulator.kernels.jit import helper, polymorphic, subroutine
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import mix

# ── What each operation costs, in seconds of a recent x86 core.
#
# Work is counted with these and never timed, so that a budget gives the same numbers on every
# machine. Changing one changes which boxes a seed samples.

SAMPLE = 300e-9  # choosing and copying a box
KEY_READ = 2e-9  # one neighbour of one site, in the key of a part
LISTED_RATE, DIAGONAL_RATE = 22e-9, 8e-9  # one move of a generator, while that is built
LISTED_FLOW, DIAGONAL_FLOW = 0.9e-9, 0.3e-9  # the same, in one term of a series
TERM, STATE_IN_TERM = 80e-9, 0.4e-9


# ── The generator.

MOST_STATES = 2**16
MOST_ENTRIES = 2**21  # listed moves of one colour, or places on the diagonals of one side
TOO_MANY = 0  # in place of a number of states
EVERY_COLOUR = -1  # as a mask


class Generator(NamedTuple):
    words: Array  # [state]: its sites' states, packed as the model likes
    start: Array  # [1]: the state that the part is in
    work: Array  # [1]: a running total, of the costs above

    # The list of moves. States are numbered as they are found, so the start is state 0.
    state_count: Array  # [1]
    buckets: Array  # a hash table of 1 + each word's state
    bucket_of: Array  # [state]
    move_counts: Array  # [colour]
    sources: Array  # [colour, move]
    targets: Array  # [colour, move]
    rates: Array  # [colour, move]

    # The diagonals. A state's number has its sites' states as digits, so the moves that raise one
    # digit by so much lie on one diagonal, and those that lower it by as much on its mirror image.
    pair_count: Array  # [1]
    shifts: Array  # [pair]: what raising adds to the number
    pair_colours: Array  # [pair]
    raising: Array  # [pair × target]: rates
    lowering: Array  # [pair × target]


@polymorphic
def part_key(model: Any, box: Box, part: int) -> int:
    """A hash of all that the dynamics of a part depend on."""
    raise NotImplementedError


@polymorphic
def build_generator(model: Any, box: Box, part: int, generator: Generator) -> int:
    """Follows `part_key` of the same part. Returns the number of states, or TOO_MANY."""
    raise NotImplementedError


def new_generator(colours: int) -> Generator:
    return Generator(
        words=np.zeros(MOST_STATES, np.int64),
        start=np.zeros(1, np.int64),
        work=np.zeros(1),
        state_count=np.zeros(1, np.int64),
        buckets=np.zeros(2 * MOST_STATES, np.uint32),
        bucket_of=np.zeros(MOST_STATES, np.uint32),
        move_counts=np.zeros(colours, np.int64),
        sources=np.zeros((colours, MOST_ENTRIES), np.uint16),
        targets=np.zeros((colours, MOST_ENTRIES), np.uint16),
        rates=np.zeros((colours, MOST_ENTRIES)),
        pair_count=np.zeros(1, np.int64),
        shifts=np.zeros(MOST_SITES * STATES, np.int64),
        pair_colours=np.zeros(MOST_SITES * STATES, np.int64),
        raising=np.zeros(MOST_ENTRIES),
        lowering=np.zeros(MOST_ENTRIES),
    )


@helper
def _state_of(generator: Generator, word: int) -> int:
    """A new word gets the next number, and is kept unless that is MOST_STATES."""
    last = u64(len(generator.buckets) - 1)
    bucket = mix(u64(word)) & last
    while generator.buckets[bucket]:
        state = i64(generator.buckets[bucket]) - 1
        if generator.words[u64(state)] == word:
            return state
        bucket = bucket + u64(1) & last
    state = generator.state_count[0]
    if state < MOST_STATES:
        generator.buckets[bucket] = generator.state_count[0] = state + 1
        generator.words[state], generator.bucket_of[state] = word, bucket
    return state


@helper
def begin_list(generator: Generator, start_word: int) -> None:
    for state in range(generator.state_count[0]):
        generator.buckets[generator.bucket_of[state]] = 0
    generator.state_count[0] = 0
    generator.move_counts[:] = 0
    _state_of(generator, start_word)


@helper
def add_move(generator: Generator, source: int, word: int, owner: int, rate: float) -> bool:
    """Lists a move to the state with this word. Returns whether there was room."""
    target, move = _state_of(generator, word), generator.move_counts[owner]
    if target == MOST_STATES or move == MOST_ENTRIES:
        return False
    generator.sources[owner, move], generator.targets[owner, move] = source, target
    generator.rates[owner, move], generator.move_counts[owner] = rate, move + 1
    return True


@helper
def size_of(generator: Generator, states: int, colours: int) -> int:
    """The number of these colours' moves, or of their places on pairs of diagonals."""
    size = 0
    for pair in range(generator.pair_count[0]):
        if has(colours, generator.pair_colours[pair]):
            size += states
    for colour in range(len(generator.move_counts)):
        if has(colours, colour):
            size += generator.move_counts[colour]
    return size


@helper
def work_of_flows(generator: Generator, states: int, colours: int) -> float:
    each = DIAGONAL_FLOW if generator.pair_count[0] else LISTED_FLOW
    return each * size_of(generator, states, colours)


@helper
def put_start(generator: Generator, row: Array) -> None:
    row[:] = 0.0
    row[generator.start[0]] = 1.0


@subroutine
def fastest_exit(generator: Generator, states: int, colours: int, stays: Array) -> float:
    """The largest rate at which these colours leave a state. `stays` gets what each one lacks."""
    stays[:states] = 0.0
    for pair in range(generator.pair_count[0]):
        if has(colours, generator.pair_colours[pair]):
            shift, first = generator.shifts[pair], pair * states
            for lower in range(states - shift):
                stays[u64(lower)] += generator.raising[u64(first + lower + shift)]
            for lower in range(states - shift):
                stays[u64(lower + shift)] += generator.lowering[u64(first + lower)]
    for colour in range(len(generator.move_counts)):
        if has(colours, colour):
            for move in range(u64(generator.move_counts[colour])):
                stays[generator.sources[colour, move]] += generator.rates[colour, move]
    fastest = 0.0
    for state in range(states):
        fastest = max(fastest, stays[state])
    for state in range(states):
        stays[state] = fastest - stays[state]
    return fastest


@helper
def add_flows(generator: Generator, states: int, colours: int, padded: Array, after: Array) -> None:
    """Adds a vector times the moves of these colours to `after`.

    `padded` has MOST_STATES finite numbers either side of the vector. They meet rates of 0.
    """
    for pair in range(generator.pair_count[0]):
        if has(colours, generator.pair_colours[pair]):
            shift, first = generator.shifts[pair], pair * states
            raising, lowering = generator.raising[first:], generator.lowering[first:]
            below, above = padded[MOST_STATES - shift :], padded[MOST_STATES + shift :]
            for target in range(states):
                after[target] += raising[target] * below[target] + lowering[target] * above[target]
    before = padded[MOST_STATES:]
    for colour in range(len(generator.move_counts)):
        if has(colours, colour):
            sources, targets = generator.sources[colour], generator.targets[colour]
            for move in range(u64(generator.move_counts[colour])):
                after[targets[move]] += generator.rates[colour, move] * before[sources[move]]


@subroutine
def spread_marks(generator: Generator, colour: int, marks: Array) -> None:
    """Puts a 1 on every state that a colour's listed moves can reach from one that has a 1."""
    spreads = True
    while spreads:
        spreads = False
        for move in range(generator.move_counts[colour]):
            if marks[generator.sources[colour, move]] > marks[generator.targets[colour, move]]:
                marks[generator.targets[colour, move]], spreads = 1.0, True
