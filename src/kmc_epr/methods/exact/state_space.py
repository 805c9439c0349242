"""The states that a start leads to, and each colour's rates between them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import OutOfReach
from kmc_epr.simulator.rate_tables import owner_table
from kmc_epr.simulator.system import System


class StateSpace(NamedTuple):
    states: Array  # [state, site]
    rates: list[sparse.csr_array]  # each colour's generator, without its diagonal
    move_rates: Array  # [colour, state, declared move]

    @property
    def total_rates(self) -> sparse.csr_array:
        return sum(self.rates[1:], self.rates[0])


def reachable_space(system: System, starts: Array) -> StateSpace:
    """The states that [start, site] lead to, the starts first."""
    colours, owner_of = system.partition.colours(), owner_table(system.rates.hop_owner)
    frontier = starts.astype(np.uint8)
    numbers, layers = {start.tobytes(): n for n, start in enumerate(frontier)}, []
    edges = []
    while len(frontier):
        first, found = len(numbers) - len(frontier), []
        layers.append(frontier)
        for moves in system.rates.transitions(system.lattice, frontier):
            owners = owner_of[moves.origins, colours[moves.anchor], colours[moves.partner]]
            for row, target, *more in zip(
                moves.rows, moves.targets, moves.rates, owners, moves.moves, strict=True
            ):
                if (key := target.tobytes()) not in numbers:
                    numbers[key] = len(numbers)
                    found.append(target)
                edges.append((first + row, numbers[key], *more))
        frontier = np.array(found, np.uint8)

    table = np.reshape(edges, (-1, 5)).T
    rates, (rows, columns, owners, declared) = table[2], table[[0, 1, 3, 4]].astype(int)
    matrices = [
        sparse.csr_array((rates[kept], (rows[kept], columns[kept])), shape=(len(numbers),) * 2)
        for kept in (owners == colour for colour in range(system.partition.colour_count))
    ]
    move_rates = np.zeros((len(matrices), len(numbers), max(system.rates.move_count, 1)))
    np.add.at(move_rates, (owners, rows, declared), rates)
    return StateSpace(np.concatenate(layers), matrices, move_rates)


def recurrent_space(system: System, start: Array) -> StateSpace:
    """The states to which a chain from this start keeps coming back."""
    space = reachable_space(system, start.reshape(1, -1))
    rows, columns = space.total_rates.nonzero()
    _, classes = csgraph.connected_components(space.total_rates, connection="strong")
    closed = np.setdiff1d(classes, classes[rows[classes[rows] != classes[columns]]])
    if len(closed) > 1:
        raise OutOfReach(
            f"the start can end in {len(closed)} separate sets of states, "
            "so there is no single stationary law"
        )
    kept = np.flatnonzero(classes == closed[0])
    rates = [matrix[kept][:, kept] for matrix in space.rates]
    return StateSpace(space.states[kept], rates, space.move_rates[:, kept])


def colour_rates(system: System, start: Array) -> tuple[Array, list[sparse.csr_array]]:
    return recurrent_space(system, start)[:2]
