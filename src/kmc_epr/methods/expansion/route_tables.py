"""Writes routes down as arrays, with sites relative to the unit cell that a kernel has reached."""

from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.routes import Route, Routes, Target
from kmc_epr.rates.tables import RateTables

MOST_HELPERS = 2  # sites that a route of three moves changes, and changes back

# The columns of the tables.
SITE, STATE, SIBLING, FIRST_ROUTE, END_OF_SHORTER, END_OF_ROUTES, FIRST_SITE, END_OF_SITES = range(
    8
)
SLOT, SHIFT, ORIGIN, REVERSE_ORIGIN = range(4)


class RouteTables(NamedTuple):
    """`tree` finds the targets that a sample has. Each node asks for a STATE at a SITE.

    Its children follow it, and are passed over for its SIBLING if the answer is no. If it is yes,
    the node's own targets are next: nodes that ask again, and have routes.
    """

    tree: Array  # [node, column]
    sites: Array  # of each target's routes
    lengths: Array  # [route]; a target's shorter routes come first
    helpers: Array  # [route, helper, (SITE, STATE)]; one of the target's sites fills gaps
    # [route, move, column]. A rate index is the slot's neighbour code in the sample, plus SHIFT.
    moves: Array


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
            self.columns["moves"] += anchor * self._channel_count + channel, shift, *origins
        self.columns["moves"] += [0] * 4 * (self._routes.order - len(route))
        helpers = [(site, old) for site, old in first.items() if now[site] == old]
        self.columns["helpers"] += helpers + [target[0][:2]] * (MOST_HELPERS - len(helpers))
        self.columns["lengths"].append(len(route))

    def _add_target(self, target: Target) -> list[int]:
        """Returns its columns from FIRST_ROUTE on."""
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
                node[SIBLING] = len(tree)
            else:
                for target in alike:
                    tree.append([*target[0][:2], len(tree) + 1, *self._add_target(target)])


@lru_cache(maxsize=2)
def tabulate_routes(tables: RateTables, strides: tuple[int, ...], order: int) -> RouteTables:
    routes = Routes(tables, strides, order)
    writer = _Writer(routes, tables)
    writer.add_nodes(routes.targets, 0)
    shapes = {"tree": (-1, 8), "helpers": (-1, MOST_HELPERS, 2), "moves": (-1, order, 4)}
    return RouteTables(
        *(np.array(own, np.int32).reshape(shapes.get(k, -1)) for k, own in writer.columns.items())
    )
