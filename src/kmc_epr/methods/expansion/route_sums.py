"""The path formula by looking routes up, where paths.py would search for them in every sample."""

from math import factorial, prod
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import colour_at, state_at
from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.grid import grid_for
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.moves import neighbour_code, owner_from, partner_of
from kmc_epr.kernels.sites import Geometry
from kmc_epr.methods.expansion.route_tables import (
    END_OF_ROUTES,
    END_OF_SHORTER,
    END_OF_SITES,
    FIRST_ROUTE,
    FIRST_SITE,
    ORIGIN,
    REVERSE_ORIGIN,
    SHIFT,
    SIBLING,
    SITE,
    SLOT,
    STATE,
    RouteTables,
    tabulate_routes,
)
from kmc_epr.methods.protocol import Samples
from kmc_epr.rates.tables import Channels
from kmc_epr.splitting.system import System

NO_SITE = 255


class Canvas(NamedTuple):
    """The sample near the cuts, copied into a margin so wide that no route leaves it."""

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
def _paint(frame: Array, geometry: Geometry, channels: Channels, canvas: Canvas) -> None:
    for number in range(len(canvas.places)):
        place, anchor = i64(canvas.places[number]), i64(canvas.sources[number])
        canvas.states[u64(place)] = state_at(frame, anchor)
        canvas.colours[u64(place)] = 1 << colour_at(frame, anchor)
        for channel in range(len(channels.axis)):
            slot = u64(place * len(channels.axis) + channel)
            partner = partner_of(frame, geometry, channels, channel, anchor)
            canvas.codes[slot] = neighbour_code(frame, geometry, channels, channel, 0, anchor)
            if partner != anchor:
                canvas.codes[slot] += neighbour_code(frame, geometry, channels, channel, 1, partner)
            for origin in range(2):
                canvas.owners[slot, origin] = owner_from(frame, channels, origin, anchor, partner)


@helper
def _has(canvas: Canvas, cell: int, question: Array) -> bool:
    return canvas.states[u64(cell + question[SITE])] == question[STATE]


@helper
def _has_two_colours(canvas: Canvas, tables: RouteTables, cell: int, node: Array) -> bool:
    colours = 0
    for number in range(u64(node[FIRST_SITE]), u64(node[END_OF_SITES])):
        colours |= canvas.colours[u64(cell + tables.sites[number])]
    return colours & (colours - 1) != 0


@helper
def _sum_routes(
    canvas: Canvas, tables: RouteTables, channels: Channels, words: Words, cell: int, node: Array
) -> tuple[float, float, float]:
    """(P_p, Q_p, R_p) of a target; zeros if fewer moves reach it."""
    p = q = r = 0.0
    for route in range(u64(node[FIRST_ROUTE]), u64(node[END_OF_ROUTES])):
        helpers = tables.helpers[route]
        if not (_has(canvas, cell, helpers[0]) & _has(canvas, cell, helpers[1])):
            continue
        rate, word, reverse, digit = 1.0, 0, 0, 1
        for number in range(tables.lengths[route]):
            move = tables.moves[route, number]
            slot = u64(cell * len(channels.axis) + move[SLOT])
            rate *= channels.rates[u64(canvas.codes[slot] + move[SHIFT])]
            word = word * words.colour_count + canvas.owners[slot, u64(move[ORIGIN])]
            reverse += digit * canvas.owners[slot, u64(move[REVERSE_ORIGIN])]
            digit *= words.colour_count
        if i64(route) < node[END_OF_SHORTER] and rate > 0.0:
            return 0.0, 0.0, 0.0
        p += rate
        q += rate * words.weights[u64(word)]
        r += rate * words.weights[u64(reverse)]
    return p / words.orders, q, r


@kernel
def sum_over_routes(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    canvas: Canvas,
    tables: RouteTables,
    words: Words,
) -> tuple[float, float, float]:
    _paint(frame, geometry, channels, canvas)
    a = e = w = 0.0
    for cell in canvas.cells:
        number = 0
        while number < len(tables.tree):
            node = tables.tree[u64(number)]
            number = number + 1 if _has(canvas, cell, node) else node[SIBLING]
            if node[END_OF_ROUTES] and _has_two_colours(canvas, tables, cell, node):
                p, q, r = _sum_routes(canvas, tables, channels, words, cell, node)
                a, e, w = a + divergence(q, p), e + divergence(q, r), w + (q if r == 0.0 else 0.0)
    return a, e, w


def _new_canvas(system: System, margin: int, sites: Array) -> Canvas:
    """`sites` are all that routes have."""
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
    return Canvas(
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
        sites = np.union1d(tables.sites, tables.helpers[..., SITE])
        words = Words(system.word_weights.ravel(), system.partition.colour_count, factorial(order))
        lattice_and_model = grid_for(system).geometry, system.tables.channels
        self._arguments = (*lattice_and_model, _new_canvas(system, margin, sites), tables, words)

    def __call__(self, frames: Array) -> Samples:
        totals = np.array([sum_over_routes(frame, *self._arguments) for frame in frames])
        return dict(zip("AEW", totals.T, strict=True))
