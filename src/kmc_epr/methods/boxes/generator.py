"""The generator of part of a box, in whichever of its two forms the model allows.

The other form stays empty.
"""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.methods.boxes.box import Box, has
from kmc_epr.methods.boxes.diagonals import (
    Diagonals,
    add_diagonal_exits,
    add_diagonal_flows,
    lay_out,
    new_diagonals,
)
from kmc_epr.methods.boxes.moves import (
    MOST_STATES,
    Moves,
    add_listed_exits,
    add_listed_flows,
    list_moves,
    new_moves,
)
from kmc_epr.methods.boxes.slots import list_slots, new_slots
from kmc_epr.methods.boxes.work import (
    DIAGONAL_FLOW,
    DIAGONAL_RATE,
    LISTED_FLOW,
    LISTED_RATE,
    POTTS_RATE,
)
from kmc_epr.models.potts.boxes import PottsPart, list_potts_moves
from kmc_epr.rates.tables import Channels
from kmc_epr.splitting.system import System

EVERY_COLOUR = -1  # as a mask


class Generator(NamedTuple):
    slots: Any  # Slots; None for the Potts model
    moves: Moves
    diagonals: Diagonals
    work: Array  # [1]: a running total


def new_generator(system: System) -> Generator:
    tables, moves = (
        None if system.rates.has_labels else system.tables,
        new_moves(system.partition.colour_count),
    )
    return Generator(
        tables and new_slots(tables.channels), moves, new_diagonals(tables), np.zeros(1)
    )


@helper
def size_of(generator: Generator, states: int, colours: int) -> int:
    """The moves of these colours, or their entries on pairs of diagonals."""
    size, diagonals = 0, generator.diagonals
    for pair in range(diagonals.pair_count[0]):
        if has(colours, diagonals.colours[pair]):
            size += states
    for colour in range(len(generator.moves.counts)):
        if has(colours, colour):
            size += generator.moves.counts[colour]
    return size


@helper
def work_of_flows(generator: Generator, states: int, colours: int) -> float:
    each = DIAGONAL_FLOW if generator.diagonals.are_used else LISTED_FLOW
    return each * size_of(generator, states, colours)


@subroutine
def build(box: Box, part: int, channels: Channels, generator: Generator) -> int:
    """Returns the number of states, or TOO_MANY."""
    list_slots(box, part, channels, generator.slots)
    if generator.diagonals.are_used:
        states, each = (
            lay_out(box, part, channels, generator.slots, generator.diagonals),
            DIAGONAL_RATE,
        )
    else:
        states, each = (
            list_moves(box, part, channels, generator.slots, generator.moves),
            LISTED_RATE,
        )
    generator.work[0] += each * size_of(generator, states, EVERY_COLOUR)
    return states


@subroutine
def build_potts(potts: PottsPart, generator: Generator) -> int:
    """The same for the part of the Potts model that was last read."""
    states = list_potts_moves(potts, generator.moves)
    generator.work[0] += POTTS_RATE * size_of(generator, states, EVERY_COLOUR)
    return states


@helper
def put_start(generator: Generator, states: int, vector: Array) -> None:
    for state in range(states):
        vector[state] = state == generator.diagonals.start[0]  # 0 where they are not used


@subroutine
def fastest_exit(generator: Generator, states: int, colours: int, stays: Array) -> float:
    """The largest rate at which these colours leave a state. `stays` gets what each one lacks."""
    diagonals, fastest = generator.diagonals, 0.0
    for state in range(states):
        stays[state] = 0.0
    for pair in range(diagonals.pair_count[0]):
        if has(colours, diagonals.colours[pair]):
            add_diagonal_exits(diagonals, pair, states, stays)
    for colour in range(len(generator.moves.counts)):
        if has(colours, colour):
            add_listed_exits(generator.moves, colour, stays)
    for state in range(states):
        fastest = max(fastest, stays[state])
    for state in range(states):
        stays[state] = fastest - stays[state]
    return fastest


@helper
def add_flows(generator: Generator, states: int, colours: int, padded: Array, after: Array) -> None:
    """Adds a vector times the moves of these colours. `add_diagonal_flows` explains `padded`."""
    diagonals = generator.diagonals
    for pair in range(diagonals.pair_count[0]):
        if has(colours, diagonals.colours[pair]):
            add_diagonal_flows(diagonals, pair, states, padded, after)
    for colour in range(len(generator.moves.counts)):
        if has(colours, colour):
            add_listed_flows(generator.moves, colour, padded[MOST_STATES:], after)
