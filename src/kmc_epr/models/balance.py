"""Checks a model's own detailed balance by Kolmogorov's cycle condition on small patches.

It cannot see a cycle that needs more sites than a patch has, or surroundings that were not drawn.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise, permutations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.models.generator import transitions
from kmc_epr.models.tables import RateTables

PATCH_STATES = 1024
GRAPH_NODES = 2**11
LOG_TOLERANCE = 1e-8


def _patches(dimension: int, states: int) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Pairs of a torus and the box in its corner whose sites may change, smallest first."""

    def along(sides: dict[int, int], others: int) -> tuple[int, ...]:
        return tuple(sides.get(axis, others) for axis in range(dimension))

    ring = max(side for side in (3, 4, 5) if states**side <= PATCH_STATES)
    for axis in range(dimension):
        yield along({axis: 4}, 3), along({axis: 2}, 1)
    for axis in range(dimension):  # closed, to catch a drift around the torus
        yield along({axis: ring}, 3), along({axis: ring}, 1)
    long = 3 if states**6 <= PATCH_STATES else 2
    for first, second in permutations(range(dimension), 2):
        yield along({first: long + 2, second: 4}, 3), along({first: long, second: 2}, 1)


@lru_cache(maxsize=16)
def _configurations(q: int, torus: tuple[int, ...], box: tuple[int, ...]) -> tuple[Array, Array]:
    """The patch's sites, and its every state in each of a range of surroundings."""
    active = np.ravel_multi_index(tuple(np.indices(box)), torus).ravel()
    inside = np.indices((q,) * len(active), np.uint8).reshape(len(active), -1).T
    count = min(max(GRAPH_NODES * (q - 1) // len(inside), 2 * q), 128 * (q - 1))
    random = np.random.default_rng(0)
    # Uneven mixtures reach the nearly uniform surroundings that even ones would miss.
    mixtures = random.dirichlet(np.ones(q), count).cumsum(axis=1)[:, None, :-1]
    around = (random.random((count, np.prod(torus), 1)) > mixtures).sum(axis=2).astype(np.uint8)
    around[:q] = np.arange(q)[:, None]
    configurations = np.repeat(around, len(inside), axis=0)
    configurations[:, active] = np.tile(inside, (count, 1))
    return active, configurations


def _patch_graph(
    tables: RateTables, torus: tuple[int, ...], active: Array, configurations: Array
) -> sparse.csr_array:
    q, edges = len(tables.states), []
    place_values = q ** np.arange(len(active))[::-1]
    for moves in transitions(tables, torus, configurations, active):
        first_of_surroundings = moves.rows - moves.rows % q ** len(active)
        columns = first_of_surroundings + moves.targets[:, active] @ place_values
        edges.append((moves.rates, moves.rows, columns))
    if not edges:
        return sparse.csr_array((len(configurations),) * 2)
    rates, rows, columns = map(np.concatenate, zip(*edges, strict=True))
    return sparse.csr_array((rates, (rows, columns)), shape=(len(configurations),) * 2)


def _route(graph: sparse.csr_array, start: int, goal: int) -> list[int]:
    """The nodes of a shortest route, without the goal; only the start if there is none."""
    _, parents = csgraph.breadth_first_order(graph, start)
    route = [goal]
    while parents[route[-1]] >= 0:
        route.append(parents[route[-1]])
    return route[:0:-1] or [start]


def _violating_walk(graph: sparse.csr_array) -> list[int] | None:
    """A closed walk whose rates differ from its reverse's, or a lone move with no way back."""
    rows, columns = graph.nonzero()
    if not len(rows):
        return None
    forward, backward = graph[rows, columns], graph[columns, rows]
    if not backward.all():
        edge = np.argmin(backward)
        back = _route(graph, columns[edge], rows[edge])
        return [rows[edge], *back] + [rows[edge]] * (len(back) > 1)

    # Give each node the log-weight that a spanning forest implies; every edge must agree.
    roots = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    parents = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    children = np.flatnonzero(parents >= 0)
    above, potential = np.arange(len(parents)), np.zeros(len(parents))
    above[children] = parents[children]
    potential[children] = np.log(graph[above[children], children])
    potential[children] -= np.log(graph[children, above[children]])
    while (above != above[above]).any():
        potential, above = potential + potential[above], above[above]
    excess = np.abs(potential[rows] - potential[columns] + np.log(forward) - np.log(backward))
    if excess.max() < LOG_TOLERANCE:
        return None
    edge = np.argmax(excess > LOG_TOLERANCE)
    forest = sparse.csr_array(
        (np.ones(len(children)), (children, parents[children])), shape=graph.shape
    )
    return [rows[edge], *_route(forest + forest.T, columns[edge], rows[edge]), rows[edge]]


_verdicts: dict[tuple[object, ...], str | None] = {}


def find_violation(tables: RateTables) -> str | None:
    """A cycle that breaks detailed balance, in words, or None if no patch shows one."""
    key = (tables.states, tables.fingerprint, tables.rates_checksum)
    if key not in _verdicts:
        _verdicts[key] = _search_patches(tables)
    return _verdicts[key]


def _search_patches(tables: RateTables) -> str | None:
    for torus, box in _patches(tables.dimension, len(tables.states)):
        active, configurations = _configurations(len(tables.states), torus, box)
        graph = _patch_graph(tables, torus, active, configurations)
        if (walk := _violating_walk(graph)) is None:
            continue
        patterns = " → ".join(
            f"[{' '.join(tables.states[state] for state in configurations[node, active])}]"
            for node in walk
        )
        forward = np.prod([graph[a, b] for a, b in pairwise(walk)])
        backward = np.prod([graph[b, a] for a, b in pairwise(walk)])
        outside = set(np.delete(configurations[walk[0]], active))
        surroundings = " and ".join(tables.states[state] for state in sorted(outside))
        return (
            f"on a {'×'.join(map(str, box))} patch"
            + (f" among {surroundings} sites" if surroundings else "")
            + f", the {'cycle' if walk[0] == walk[-1] else 'move'} {patterns} has a rate product "
            f"of {forward:.6g} forwards and {backward:.6g} backwards"
        )
    return None
