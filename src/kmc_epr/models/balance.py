"""Checks a model's detailed balance, by Kolmogorov's cycle condition on patches of its lattice.

It cannot see a cycle that needs more sites than a patch has, or surroundings that were not drawn.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise, permutations, product
from math import ceil, log
from typing import NamedTuple

import numpy as np
import scipy  # it loads `sparse` at the first use, which most jobs never make

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Place
from kmc_epr.simulator.rate_tables import RateTables, transitions

# ── Small sets of sites that hold a lattice's shortest cycles.

HOST_SIDE = 5  # in unit cells; no patch touches its own periodic image
MOST_PLAQUETTE_SITES = 6
LONGEST_RING = 5  # in unit cells


class Patch(NamedTuple):
    lattice: Lattice
    sites: tuple[int, ...]
    name: str


def _around(lattice: Lattice, place: Place) -> dict[int, Place]:
    """A site's neighbours by direction. Periodic axes are left unfolded."""
    found = {}
    for direction, shift, target in lattice.unit_cell.bonds[place[1]]:
        cell = tuple(x + step for x, step in zip(place[0], shift, strict=True))
        sides = zip(cell, lattice.shape, lattice.periodic, strict=True)
        if all(periodic or 0 <= x < side for x, side, periodic in sides):
            found[direction] = (cell, target)
    return found


def _route_between(
    lattice: Lattice, start: Place, goal: Place, most: int, avoid: Place | None = None
) -> list[Place] | None:
    """The sites of a shortest route, both ends included, if it has at most so many."""
    routes, frontier = {start: [start]}, [start]
    for place in frontier:
        if len(routes[place]) >= most:
            break
        for other in _around(lattice, place).values():
            if other not in routes and other != avoid:
                routes[other] = [*routes[place], other]
                frontier.append(other)
        if goal in routes:
            return routes[goal]
    return None


def _patch(lattice: Lattice, places: list[Place], name: str) -> Patch:
    cells = np.ravel_multi_index(tuple(np.array([c for c, _ in places]).T), lattice.shape, "wrap")
    sites = cells * lattice.basis + [basis for _, basis in places]
    return Patch(lattice, tuple(sites.tolist()), name)


def _one_site_of_each_kind(host: Lattice) -> list[Place]:
    """Picks the most central site of each kind."""
    kinds = host.kinds_at(np.indices(host.shape, sparse=True))
    places = sorted(np.ndindex(kinds.shape), key=lambda p: np.abs(p[:-1] - np.array(2)).sum())
    found: dict[int, Place] = {}
    for *cell, basis in places:
        found.setdefault(int(kinds[(*cell, basis)]), (tuple(cell), basis))
    return list(found.values())


def _plaquette(host: Lattice, centre: Place, first: int, second: int, most: int) -> list[Place]:
    """The shortest cycle through two of a site's bonds, drawn out along the first."""
    around = _around(host, centre)
    ends = [around[first], around[second]]
    places = [centre, *(_route_between(host, ends[0], ends[1], most - 1, centre) or ends)]
    for place in list(places):
        further = _around(host, place).get(first)
        if further and further not in places and len(places) < most:
            places.append(further)
    return places


def _rings(host: Lattice, centre: Place, most: int) -> Iterator[Patch]:
    """Yields a ring that closes round each periodic axis, to catch a drift."""
    for axis in np.flatnonzero(host.periodic):
        for side in range(LONGEST_RING, 0, -1):
            torus = replace(host, shape=(*host.shape[:axis], side, *host.shape[axis + 1 :]))
            image = ((*centre[0][:axis], centre[0][axis] + side, *centre[0][axis + 1 :]), centre[1])
            if torus.has_double_bonds:
                break
            if route := _route_between(torus, centre, image, most + 1):
                yield _patch(torus, route[:-1], f"a ring of {len(route) - 1} round axis {axis}")
                break


def _typed_rings(host: Lattice, centres: list[Place]) -> Iterator[Patch]:
    """Yields a ring through each kind of site, as a drift may keep to the rows of one type.

    It must span whole periods, and so can have more sites than other patches.
    """
    seen = set()
    for axis, (cell, basis) in product(np.flatnonzero(host.periodic), centres):
        step = np.eye(host.dimension, dtype=int)[axis]
        across = _route_between(host, (cell, basis), (tuple(cell + step), basis), 2 * host.basis)
        if across:
            repeats = product(range(host.shape[axis]), across[:-1])
            places = [(tuple(first + n * step), site) for n, (first, site) in repeats]
            ring = _patch(host, places, f"a ring of {len(places)} round axis {axis}")
            if frozenset(ring.sites) not in seen:
                seen.add(frozenset(ring.sites))
                yield ring


def _plaquettes(host: Lattice, centres: list[Place], most: int) -> Iterator[Patch]:
    """Yields a plaquette for each two bond axes in the bulk, and each kind of site at a side.

    With site types, every kind of site counts as another bulk.
    """
    seen = set()
    for centre in centres:
        around = _around(host, centre)
        by_axis = {direction // 2: direction for direction in around}
        corners = list(permutations(by_axis.values(), 2))
        for corner in corners if host.site_types or centre[0] == centres[0][0] else corners[:1]:
            if (key := (centre if host.site_types else tuple(around), corner)) not in seen:
                seen.add(key)
                places = _plaquette(host, centre, *corner, min(most, MOST_PLAQUETTE_SITES))
                yield _patch(host, places, f"a patch of {len(places)} sites")


def host_of(lattice: Lattice) -> Lattice:
    """A small lattice with the same kinds of site, on which the patches lie."""
    return lattice.resized(HOST_SIDE, HOST_SIDE)


@lru_cache(maxsize=8)
def patches(host: Lattice, most_sites: int, most_plaquettes: int) -> list[Patch]:
    """Every kind of bond, a ring round each periodic axis, and an even choice of plaquettes."""
    centres = _one_site_of_each_kind(host)
    pairs = [
        _patch(host, [centre, other], "a pair of sites")
        for centre in centres
        for other in _around(host, centre).values()
    ]
    plaquettes = list(_plaquettes(host, centres, most_sites))
    every = max(ceil(len(plaquettes) / most_plaquettes), 1)
    rings = _typed_rings(host, centres) if host.site_types else _rings(host, centres[0], most_sites)
    return [*pairs, *rings, *plaquettes[::every]]


# ── The cycle condition.

LOG_TOLERANCE = 1e-8
PATCH_STATES = 1024
GRAPH_NODES = 2**11
PLAQUETTE_WORK = 2**24  # nodes × channels, over all plaquettes: some seconds
FEWEST_PLAQUETTES = 6  # as many as the cubic lattice has


@lru_cache(maxsize=16)
def _surroundings(q: int, sites: int, patch_states: int) -> Array:
    """Returns each uniform lattice and then random ones, as [sample, site]."""
    count = min(max(GRAPH_NODES * (q - 1) // patch_states, 2 * q), 128 * (q - 1))
    random = np.random.default_rng(0)
    # Uneven mixtures reach the nearly uniform surroundings that even ones would miss.
    mixtures = random.dirichlet(np.ones(q), count)
    drawn = [random.choice(q, sites, p=mixture) for mixture in mixtures[q:]]
    return np.array([*(np.full(sites, state) for state in range(q)), *drawn], np.uint8)


def _most_sites(q: int) -> int:
    """The size up to which a patch is tried in all its states."""
    return max(int(log(PATCH_STATES + 0.5, q)), 4)  # a square must fit, however many the states


def _patch_states(q: int, sites: int) -> Array:
    """Returns [state of the patch, site], ascending as digits do.

    A longer ring is uniform but for one site, which is enough to carry a particle round it.
    """
    if sites <= _most_sites(q):
        return np.indices((q,) * sites, np.uint8).reshape(sites, -1).T
    one, rest = np.indices((q, q, 1, 1), np.uint8)[:2]
    return np.unique(np.where(np.eye(sites, dtype=bool), one, rest).reshape(-1, sites), axis=0)


def _numbers(q: int, inside: Array, states: Array) -> Array:
    """Returns the row of `inside` that equals each of these states of a patch, or −1."""
    sites = inside.shape[1]
    if len(inside) == q**sites:
        return np.ravel_multi_index(tuple(states.T), (q,) * sites)
    known, sought = (np.ascontiguousarray(x).view(f"V{sites}").ravel() for x in (inside, states))
    rows = np.minimum(np.searchsorted(known, sought), len(known) - 1)
    return np.where(known[rows] == sought, rows, -1)


def _configurations(q: int, patch: Patch) -> Array:
    """Returns [surroundings, state of the patch, site]."""
    inside = _patch_states(q, len(patch.sites))
    around = _surroundings(q, patch.lattice.sites, len(inside))
    configurations = np.repeat(around[:, None], len(inside), axis=1)
    configurations[:, :, patch.sites] = inside
    return configurations


def _graph(tables: RateTables, patch: Patch, configurations: Array) -> scipy.sparse.csr_array:
    """Returns the rates of the patch's moves between the configurations, in C order."""
    inside = np.take(configurations[0], patch.sites, axis=1)
    nodes = configurations.reshape(-1, patch.lattice.sites)
    edges = []
    for moves in transitions(tables, patch.lattice, nodes, patch.sites):
        state_after = _numbers(len(tables.states), inside, moves.targets)
        ends, kept = moves.rows - moves.rows % len(inside) + state_after, state_after >= 0
        edges.append((moves.rates[kept], moves.rows[kept], ends[kept]))
    if not edges:
        return scipy.sparse.csr_array((len(nodes), len(nodes)))
    rates, starts, ends = map(np.concatenate, zip(*edges, strict=True))
    return scipy.sparse.csr_array((rates, (starts, ends)), shape=(len(nodes), len(nodes)))


def _route(graph: scipy.sparse.csr_array, start: int, goal: int) -> list[int]:
    """Returns a shortest route without its goal, or only the start if there is none."""
    _, parents = scipy.sparse.csgraph.breadth_first_order(graph, start)
    route = [goal]
    while parents[route[-1]] >= 0:
        route.append(parents[route[-1]])
    return route[:0:-1] or [start]


def _spanning_forest(graph: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """Returns the nodes that are not roots, and their parents."""
    roots = np.unique(scipy.sparse.csgraph.connected_components(graph)[1], return_index=True)[1]
    parents = scipy.sparse.csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    children = np.flatnonzero(parents >= 0)
    return children, parents[children]


def _log_weights(graph: scipy.sparse.csr_array, children: Array, parents: Array) -> Array:
    """Returns each node's log weight less its root's, by detailed balance in the forest."""
    ancestor, log_weight = np.arange(graph.shape[0]), np.zeros(graph.shape[0])
    ancestor[children] = parents
    log_weight[children] = np.log(graph[parents, children]) - np.log(graph[children, parents])
    # Each round doubles the generations between a node and the ancestor that it refers to.
    while (ancestor != ancestor[ancestor]).any():
        log_weight, ancestor = log_weight + log_weight[ancestor], ancestor[ancestor]
    return log_weight


def _violating_walk(graph: scipy.sparse.csr_array) -> list[int] | None:
    """Finds a closed walk whose rates differ from its reverse's, or a move with no way back."""
    starts, ends = graph.nonzero()
    if not len(starts):
        return None
    forward, backward = graph[starts, ends], graph[ends, starts]
    if not backward.all():
        start, end = starts[backward.argmin()], ends[backward.argmin()]
        way_back = _route(graph, end, start)
        return [start, *way_back, start] if len(way_back) > 1 else [start, end]

    children, parents = _spanning_forest(graph)
    log_weight = _log_weights(graph, children, parents)
    excess = log_weight[starts] - log_weight[ends] + np.log(forward) - np.log(backward)
    unbalanced = np.flatnonzero(np.abs(excess) > LOG_TOLERANCE)
    if not len(unbalanced):
        return None
    start, end = starts[unbalanced[0]], ends[unbalanced[0]]
    forest = scipy.sparse.csr_array(
        (np.ones(len(children)), (children, parents)), shape=graph.shape
    )
    return [start, *_route(forest + forest.T, end, start), start]


def _check_patch(tables: RateTables, patch: Patch) -> str | None:
    configurations = _configurations(len(tables.states), patch)
    graph = _graph(tables, patch, configurations)
    if (walk := _violating_walk(graph)) is None:
        return None
    visited = np.array(tables.states)[configurations.reshape(-1, patch.lattice.sites)[walk]]
    patterns = " → ".join(f"[{' '.join(states)}]" for states in visited[:, patch.sites])
    forward = np.prod([graph[a, b] for a, b in pairwise(walk)])
    backward = np.prod([graph[b, a] for a, b in pairwise(walk)])
    outside = set(np.delete(visited[0], patch.sites))
    surroundings = " and ".join(state for state in tables.states if state in outside)
    return (
        f"on {patch.name}"
        + (f" among {surroundings} sites" if surroundings else "")
        + f", the {'cycle' if walk[0] == walk[-1] else 'move'} {patterns} has a rate product "
        f"of {forward:.6g} forwards and {backward:.6g} backwards"
    )


def _search(tables: RateTables, host: Lattice) -> str | None:
    q = len(tables.states)
    sites = _most_sites(q)
    work = max(GRAPH_NODES, 2 * q * q**sites) * len(tables.channels.axis)
    chosen = patches(host, sites, max(PLAQUETTE_WORK // work, FEWEST_PLAQUETTES))
    return next(filter(None, (_check_patch(tables, patch) for patch in chosen)), None)


_verdicts: dict[tuple[object, ...], str | None] = {}


def find_violation(tables: RateTables, lattice: Lattice) -> str | None:
    """Describes a cycle that breaks detailed balance, or returns None if no patch shows one."""
    key = (tables.states, tables.fingerprint, tables.rates_checksum, host := host_of(lattice))
    if key not in _verdicts:
        _verdicts[key] = _search(tables, host)
    return _verdicts[key]
