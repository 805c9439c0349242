"""Writes routes down as arrays, with sites relative to the unit cell that a kernel has reached."""

from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.routes import Route, Routes, Target
from kmc_epr.simulator.rate_tables import RateTables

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
