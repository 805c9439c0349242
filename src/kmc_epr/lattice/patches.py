"""Small sets of sites that hold a lattice's shortest cycles."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import permutations, product
from math import ceil
from typing import NamedTuple

import numpy as np

from kmc_epr.lattice.conflicts import Place
from kmc_epr.lattice.geometry import Lattice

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


def _ring_route(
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
    places = [centre, *(_ring_route(host, ends[0], ends[1], most - 1, centre) or ends)]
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
            if route := _ring_route(torus, centre, image, most + 1):
                yield _patch(torus, route[:-1], f"a ring of {len(route) - 1} round axis {axis}")
                break


def _typed_rings(host: Lattice, centres: list[Place]) -> Iterator[Patch]:
    """Yields a ring through each kind of site, as a drift may keep to the rows of one type.

    It must span whole periods, and so can have more sites than other patches.
    """
    seen = set()
    for axis, (cell, basis) in product(np.flatnonzero(host.periodic), centres):
        step = np.eye(host.dimension, dtype=int)[axis]
        across = _ring_route(host, (cell, basis), (tuple(cell + step), basis), 2 * host.basis)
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
