"""The states that a start leads to, and each colour's rates between them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import OutOfReach
from kmc_epr.models.generator import transitions
from kmc_epr.splitting.system import System


def colour_rates(system: System, start: Array) -> tuple[Array, list[sparse.csr_array]]:
    """The recurrent states [state, site], and each colour's generator without its diagonal."""
    tables, colours = system.tables, system.partition.colours()
    frontier = start.astype(np.uint8).reshape(1, -1)
    numbers, layers = {frontier.tobytes(): 0}, []
    edges = []
    while len(frontier):
        first, found = len(numbers) - len(frontier), []
        layers.append(frontier)
        for moves in transitions(tables, system.lattice, frontier):
            ends = colours[moves.anchor], colours[moves.partner]
            owners = tables.channels.owners[moves.origins, *ends]
            for row, target, rate, owner in zip(
                moves.rows, moves.targets, moves.rates, owners, strict=True
            ):
                if (key := target.tobytes()) not in numbers:
                    numbers[key] = len(numbers)
                    found.append(target)
                edges.append((first + row, numbers[key], rate, owner))
        frontier = np.array(found, np.uint8)

    rows, columns, rates, owners = np.reshape(edges, (-1, 4)).T
    rows, columns = rows.astype(int), columns.astype(int)
    matrices = [
        sparse.csr_array((rates[own], (rows[own], columns[own])), shape=(len(numbers),) * 2)
        for own in (owners == colour for colour in range(system.partition.colour_count))
    ]
    classes = csgraph.connected_components(sum(matrices), connection="strong")[1]
    closed = np.setdiff1d(classes, classes[rows[classes[rows] != classes[columns]]])
    if len(closed) > 1:
        raise OutOfReach(
            f"the start can end in {len(closed)} separate sets of states, "
            "so there is no single stationary law"
        )
    kept = np.flatnonzero(classes == closed[0])
    return np.concatenate(layers)[kept], [matrix[kept][:, kept] for matrix in matrices]
