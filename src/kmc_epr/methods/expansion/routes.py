"""The path formula by looking routes up, where paths.py would search for them in every sample."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import combinations_with_replacement, groupby, permutations
from math import factorial, prod
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.unit_cell import direction_of
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import colour_at, state_at, without_first
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import divergence, i64, u64
from kmc_epr.simulator.kernels.sites import Geometry
from kmc_epr.simulator.moves import neighbour_code, owner_from, partner_of
from kmc_epr.simulator.rate_tables import ON_SITE, Channels, RateTables
from kmc_epr.simulator.system import System

# ── Every route to every target that can matter, on a lattice without edges or states.
#
# A route is a sequence of moves. It is a path from any sample that has the states which it needs,
# and in which its rates are not 0. Sites are numbers, as in a frame, so adding one translates them.

Change = tuple[int, int, int]  # a site, its old state and its new one
Target = tuple[Change, ...]  # ascending


class PlacedMove(NamedTuple):
    ends: tuple[Change, ...]  # the anchor, and the partner if it is another site
    channel: int


Route = tuple[PlacedMove, ...]


def _translated(changes: tuple[Change, ...], by: int) -> tuple[Change, ...]:
    return tuple([(site + by, old, new) for site, old, new in changes])


def _route_translated(route: Route, by: int) -> Route:
    if not by:
        return route
    return tuple([PlacedMove(_translated(ends, by), channel) for ends, channel in route])


def _target_of(route: Route) -> Target:
    """The target is empty if the route changes nothing, or if a move misses its states."""
    first: dict[int, int] = {}
    now: dict[int, int] = {}
    for move in route:
        for site, old, new in move.ends:
            if now.get(site, first.setdefault(site, old)) != old:
                return ()
            now[site] = new
    return tuple(sorted([(s, old, now[s]) for s, old in first.items() if now[s] != old]))


class Routes:
    def __init__(self, tables: RateTables, strides: tuple[int, ...], order: int) -> None:
        cell = tables.lattice.unit_cell
        self._tables, self._basis, self.order = tables, len(cell.sites), order
        # For each basis site: the offset of the neighbour in each direction that it has.
        self._offsets = [
            {d: int(np.dot(shift, strides)) + to - basis for d, shift, to in bonds}
            for basis, bonds in enumerate(cell.bonds)
        ]
        self.neighbours = cache(self._neighbours)
        self.to = cache(self._to)
        self._moves_at, self._felt_by = cache(self._list_moves_at), cache(self._list_felt_by)
        self._connected = {n: self._list_connected(n) for n in range(1, order + 1)}
        # Those that interacting moves reach, and whose lowest site is in the first unit cell.
        self.targets = sorted(self._connected[order])

    def _neighbours(self, site: int) -> dict[int, int]:
        """The direction of each of a site's neighbours."""
        return {site + offset: d for d, offset in self._offsets[site % self._basis].items()}

    def _cell_of(self, site: int) -> int:
        return site - site % self._basis

    def _list_moves_at(self, anchor: int) -> list[PlacedMove]:
        channels, offsets, moves = self._tables.channels, self._offsets[anchor % self._basis], []
        for channel, a, b in np.argwhere(channels.base).tolist():
            axis, change = channels.axis[channel], channels.change[channel, a, b].tolist()
            at_anchor = (anchor, a, a ^ change[0])
            if axis == ON_SITE:
                moves.append(PlacedMove((at_anchor,), channel))
            elif ahead := offsets.get(direction_of(axis, forwards=True)):
                moves.append(PlacedMove((at_anchor, (anchor + ahead, b, b ^ change[1])), channel))
        return moves

    def _list_felt_by(self, move: PlacedMove) -> set[int]:
        """Another move interacts with this one if it has one of these sites."""
        sites = {site for site, _, _ in move.ends}
        if self._tables.reads_neighbours:
            sites = sites.union(*map(self.neighbours, sites))
        return sites

    def _interact(self, move: PlacedMove, other: PlacedMove) -> bool:
        felt = self._felt_by(move)
        return other.ends[0][0] in felt or other.ends[-1][0] in felt

    def _around(self, centre: PlacedMove) -> list[PlacedMove]:
        felt = self._felt_by(centre)
        anchors = sorted(felt.union(*map(self.neighbours, felt)))
        return [m for site in anchors for m in self._moves_at(site) if self._interact(centre, m)]

    def _combinations(self, length: int) -> Iterator[Route]:
        """The sets of moves in which one, the centre, interacts with all the others."""
        for basis in range(self._basis):
            for centre in self._moves_at(basis):
                for others in combinations_with_replacement(self._around(centre), length - 1):
                    yield centre, *others

    def _list_connected(self, length: int) -> dict[Target, set[Route]]:
        found = defaultdict(set)
        for combination in self._combinations(length):
            for route in permutations(combination):
                if target := _target_of(route):
                    cell = self._cell_of(target[0][0])
                    found[_translated(target, -cell)].add(_route_translated(route, -cell))
        return found

    def _to(self, target: Target, length: int) -> set[Route]:
        """In a route that is not connected, some move interacts with none of the others.

        Routes in which those others undo each other are left out, since that move alone is shorter.
        """
        cell = self._cell_of(target[0][0])
        connected = self._connected[length].get(_translated(target, -cell), ())
        found = {_route_translated(route, cell) for route in connected}
        if len(target) > 2 * length or length == 1:
            return found
        for site, _, _ in target:
            for move in self._moves_at(site):
                rest = tuple([change for change in target if change not in move.ends])
                if rest and len(rest) + len(move.ends) == len(target):
                    for route in self.to(rest, length - 1):
                        if not any(self._interact(move, other) for other in route):
                            found.update((*route[:n], move, *route[n:]) for n in range(length))
        return found


# ── Writes routes down as arrays, with sites relative to the unit cell that a kernel has reached.

MOST_HELPERS = 2  # sites that a route of three moves changes, and changes back


def _record(*fields: str) -> np.dtype:
    return np.dtype([(name, np.int32) for name in fields])


QUESTION = _record("site", "state")
NODE = _record(
    "site", "state", "sibling", "first_route", "first_long", "end_route", "first_site", "end_site"
)
# A move's rate index is its slot's neighbour code in the sample, plus the shift.
MOVE = _record("slot", "shift", "origin", "reverse_origin")


class RouteTables(NamedTuple):
    """`tree` finds the targets that a sample has. Each node asks for a state at a site.

    Its children follow it, and are passed over for its sibling if the answer is no. If it is yes,
    the node's targets are next: nodes that ask again, and have routes.
    """

    tree: Array  # [node]: a NODE
    sites: Array  # of each target's routes
    lengths: Array  # [route]; a target's shorter routes come first
    helpers: Array  # [route, helper]: a QUESTION; one of the target's sites fills gaps
    moves: Array  # [route, move]: a MOVE


class _Writer:
    def __init__(self, routes: Routes, tables: RateTables) -> None:
        channels = tables.channels
        self._routes, self._channel_count = routes, len(channels.axis)
        self._bases, self._weights = channels.base.tolist(), channels.weights.tolist()
        self._origins = channels.origin.tolist()
        self._reverse_origins = tables.reverse_origins.tolist()
        self.columns: dict[str, list] = {name: [] for name in RouteTables._fields}

    def _add_route(self, route: Route, target: Target) -> None:
        first: dict[int, int] = {}
        now: dict[int, int] = {}
        for ends, channel in route:
            (anchor, a, _), b = ends[0], ends[-1][1]
            shift = self._bases[channel][a][b]
            for weights, (site, _, _) in zip(self._weights[channel], ends, strict=False):
                neighbours = self._routes.neighbours(site)
                for changed in now.keys() & neighbours:
                    by_state = weights[neighbours[changed]]
                    shift += by_state[now[changed]] - by_state[first[changed]]
            for site, old, new in ends:
                first.setdefault(site, old)
                now[site] = new
            origins = self._origins[channel][a][b], self._reverse_origins[channel][a][b]
            self.columns["moves"].append((anchor * self._channel_count + channel, shift, *origins))
        self.columns["moves"] += [(0, 0, 0, 0)] * (self._routes.order - len(route))
        helpers = [(site, old) for site, old in first.items() if now[site] == old]
        self.columns["helpers"] += helpers + [target[0][:2]] * (MOST_HELPERS - len(helpers))
        self.columns["lengths"].append(len(route))

    def _add_target(self, target: Target) -> list[int]:
        """Returns the fields of its node from `first_route` on."""
        lengths, sites, order = self.columns["lengths"], self.columns["sites"], self._routes.order
        first_route, first_site = len(lengths), len(sites)
        shorter = [route for n in range(1, order) for route in sorted(self._routes.to(target, n))]
        longest = sorted(self._routes.to(target, order))
        for route in shorter + longest:
            self._add_route(route, target)
        sites += {site for route in longest for move in route for site, _, _ in move.ends}
        return [first_route, first_route + len(shorter), len(lengths), first_site, len(sites)]

    def add_nodes(self, targets: list[Target], depth: int) -> None:
        """The targets have the same old states on the same first `depth` sites."""
        tree = self.columns["tree"]

        def question(target: Target) -> tuple[int, ...]:
            return target[depth][:2] if depth < len(target) else ()

        for asked, alike in groupby(sorted(targets, key=question), question):
            if asked:
                tree.append(node := [*asked, 0, 0, 0, 0, 0, 0])
                self.add_nodes(list(alike), depth + 1)
                node[2] = len(tree)  # its sibling
            else:
                for target in alike:
                    tree.append([*target[0][:2], len(tree) + 1, *self._add_target(target)])


@lru_cache(maxsize=2)
def tabulate_routes(tables: RateTables, strides: tuple[int, ...], order: int) -> RouteTables:
    routes = Routes(tables, strides, order)
    writer = _Writer(routes, tables)
    writer.add_nodes(routes.targets, 0)
    return RouteTables(
        tree=np.array(list(map(tuple, writer.columns["tree"])), NODE),
        sites=np.array(writer.columns["sites"], np.int32),
        lengths=np.array(writer.columns["lengths"], np.int32),
        helpers=np.array(writer.columns["helpers"], QUESTION).reshape(-1, MOST_HELPERS),
        moves=np.array(writer.columns["moves"], MOVE).reshape(-1, order),
    )


# ── The sums over the routes, in each sample.

NO_SITE = 255


class NearCuts(NamedTuple):
    """The sample near the cuts, copied into a margin so wide that no route leaves it."""

    geometry: Geometry  # of the frames
    cells: Array  # the unit cells whose targets can have two colours
    places: Array  # the sites that their routes have
    sources: Array  # where a frame keeps each of those
    states: Array  # [place]
    colours: Array  # [place]: a bit for its colour
    codes: Array  # [slot]: what neighbours add to its rate index
    owners: Array  # [slot, origin]


class Words(NamedTuple):
    weights: Array  # flat
    colour_count: int
    orders: int  # p!


@helper
def _copy_sample(frame: Array, channels: Channels, near: NearCuts) -> None:
    geometry = near.geometry
    for number in range(len(near.places)):
        place, anchor = i64(near.places[number]), i64(near.sources[number])
        near.states[u64(place)] = state_at(frame, anchor)
        near.colours[u64(place)] = 1 << colour_at(frame, anchor)
        for channel in range(len(channels.axis)):
            slot = u64(place * len(channels.axis) + channel)
            partner = partner_of(frame, geometry, channels, channel, anchor)
            near.codes[slot] = neighbour_code(frame, geometry, channels, channel, 0, anchor)
            if partner != anchor:
                near.codes[slot] += neighbour_code(frame, geometry, channels, channel, 1, partner)
            for origin in range(2):
                near.owners[slot, origin] = owner_from(frame, channels, origin, anchor, partner)


@helper
def _has(near: NearCuts, place: int, state: int) -> bool:
    return near.states[u64(place)] == state


@helper
def _has_two_colours(near: NearCuts, tables: RouteTables, cell: int, node: Any) -> bool:
    colours = 0
    for number in range(u64(node.first_site), u64(node.end_site)):
        colours |= near.colours[u64(cell + tables.sites[number])]
    return without_first(colours) != 0


@helper
def _sum_routes(
    near: NearCuts, tables: RouteTables, channels: Channels, words: Words, cell: int, node: Any
) -> tuple[float, float, float]:
    """(P_p, Q_p, R_p) of a target; zeros if fewer moves reach it."""
    p = q = r = 0.0
    for route in range(u64(node.first_route), u64(node.end_route)):
        first, second = tables.helpers[route, 0], tables.helpers[route, 1]
        has_first = _has(near, cell + first.site, first.state)
        if not (has_first & _has(near, cell + second.site, second.state)):
            continue
        rate, word, reverse, digit = 1.0, 0, 0, 1
        for number in range(tables.lengths[route]):
            move = tables.moves[route, number]
            slot = u64(cell * len(channels.axis) + move.slot)
            rate *= channels.rates[u64(near.codes[slot] + move.shift)]
            word = word * words.colour_count + near.owners[slot, u64(move.origin)]
            reverse += digit * near.owners[slot, u64(move.reverse_origin)]
            digit *= words.colour_count
        if i64(route) < node.first_long and rate > 0.0:
            return 0.0, 0.0, 0.0
        p += rate
        q += rate * words.weights[u64(word)]
        r += rate * words.weights[u64(reverse)]
    return p / words.orders, q, r


@kernel
def sum_over_routes(
    frame: Array, channels: Channels, near: NearCuts, tables: RouteTables, words: Words
) -> tuple[float, float, float]:
    _copy_sample(frame, channels, near)
    a = e = w = 0.0
    for cell in near.cells:
        number = 0
        while number < len(tables.tree):
            node = tables.tree[u64(number)]
            number = number + 1 if _has(near, cell + node.site, node.state) else node.sibling
            if node.end_route and _has_two_colours(near, tables, cell, node):
                p, q, r = _sum_routes(near, tables, channels, words, cell, node)
                a, e, w = a + divergence(q, p), e + divergence(q, r), w + (q if r == 0.0 else 0.0)
    return a, e, w


def _near_cuts(system: System, margin: int, sites: Array) -> NearCuts:
    """`sites` are all the sites of all routes, relative to their unit cell."""
    lattice, grid, channels = system.lattice, grid_for(system), len(system.tables.channels.axis)
    padded = (*(side + 2 * margin for side in lattice.shape), lattice.basis)
    cells = np.flatnonzero(np.pad(system.partition.near_a_cut(margin), margin)) * lattice.basis
    colours = system.partition.colour_at([x - margin for x in np.indices(padded[:-1], sparse=True)])
    colours = np.repeat(colours.ravel(), lattice.basis)
    is_mixed, is_used = np.zeros(len(cells), bool), np.zeros(prod(padded), bool)
    for site in sites:
        is_mixed |= colours[cells + site] != colours[cells]
    cells = cells[is_mixed]
    for site in sites:
        is_used[cells + site] = True
    places = np.flatnonzero(is_used)
    *coordinates, basis = np.unravel_index(places, padded)
    beyond = np.stack(coordinates, axis=-1) - margin
    within = beyond % lattice.shape
    exists = ((within == beyond) | lattice.periodic).all(axis=-1)
    return NearCuts(
        geometry=grid.general_geometry,
        cells=cells,
        places=places[exists],
        sources=(grid.index(within) + basis)[exists],
        states=np.full(len(is_used), NO_SITE, np.uint8),
        colours=np.zeros(len(is_used), np.uint8),
        codes=np.zeros(len(is_used) * channels, np.int32),
        owners=np.zeros((len(is_used) * channels, 2), np.uint8),
    )


class RouteEstimator:
    def __init__(self, system: System) -> None:
        lattice, order = system.lattice, system.scheme.order
        margin = 2 * order
        padded = [side + 2 * margin for side in lattice.shape]
        strides = [prod(padded[axis + 1 :]) * lattice.basis for axis in range(lattice.dimension)]
        tables = tabulate_routes(system.tables, tuple(strides), order)
        sites = np.union1d(tables.sites, tables.helpers["site"])
        words = Words(system.word_weights.ravel(), system.partition.colour_count, factorial(order))
        self._arguments = (system.tables.channels, _near_cuts(system, margin, sites), tables, words)

    def __call__(self, frames: Array) -> Samples:
        totals = np.array([sum_over_routes(frame, *self._arguments) for frame in frames])
        return dict(zip("AEW", totals.T, strict=True))
