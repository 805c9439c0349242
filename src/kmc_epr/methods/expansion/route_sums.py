"""The sums over the routes, in each sample."""

from math import factorial, prod
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.route_tables import RouteTables, tabulate_routes
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import colour_at, state_at, without_first
from kmc_epr.simulator.kernels.divergence import divergence
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.moves import neighbour_code, owner_from, partner_of
from kmc_epr.simulator.kernels.sites import Geometry
from kmc_epr.simulator.rate_tables import Channels
from kmc_epr.simulator.system import System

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
