"""Every route to every target that can matter, on a lattice with no edges and no states yet.

A route is a sequence of moves. It is a path from any sample that has the states which it needs, and
in which its rates are not 0. Sites are numbers, as in a frame, so adding one translates them.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

from kmc_epr.lattice.unit_cell import direction_of
from kmc_epr.simulator.rate_tables import ON_SITE, RateTables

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
