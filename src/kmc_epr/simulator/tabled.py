"""How selection lists and makes the moves of a model with rate tables.

A slot is anchor · channels + channel. With two-site moves it has two tickets, one for the cell of
each end, since a hop that its origin owns changes colour with its direction.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels import sites
from kmc_epr.simulator.kernels.bits import HALO, colour_at, state_at
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import item, prefetch, u64
from kmc_epr.simulator.kernels.random import Stream, bernoulli, exponential
from kmc_epr.simulator.kernels.sites import Geometry, direction_count, neighbour
from kmc_epr.simulator.moves import entry_of, owner, partner_of, rate_index
from kmc_epr.simulator.propensity import propensities, propensity_at
from kmc_epr.simulator.rate_tables import ON_SITE, Channels, RateTables
from kmc_epr.simulator.rates import Dynamics
from kmc_epr.simulator.selection import (
    PREFETCH_ABOVE_SITES,
    TICKET,
    Lists,
    Scope,
    attempt_moves,
    draw_ticket,
    home_of,
    is_within,
    list_slot,
    list_ticket,
    put_off,
)


class TabledMoves(NamedTuple):
    geometry: Geometry
    channels: Channels
    declared: Array  # as in RateTables
    # Whether rates read neighbours, or None without two-site moves. Helpers take it as an
    # argument too, since a None there compiles code away.
    pair_reach: bool | None


@helper
def _list_or_put_off(
    frame: Array, scope: Scope, slot: int, ticket: int, site: int, index: int
) -> None:
    if is_within(frame, scope, site):
        list_ticket(frame, scope, ticket, site, index)
    else:
        put_off(scope.slabs, scope.lane, slot)


@list_slot.serves(TabledMoves)
def _list_slot(moves: TabledMoves, frame: Array, scope: Scope, anchor: int, channel: int) -> None:
    geometry, channels = moves.geometry, moves.channels
    slot = anchor * len(channels.axis) + channel
    if moves.pair_reach is None:
        index = rate_index(frame, geometry, channels, channel, anchor, anchor)
        _list_or_put_off(frame, scope, slot, slot, anchor, index)
        return
    partner = partner_of(frame, geometry, channels, channel, anchor)
    index = rate_index(frame, geometry, channels, channel, anchor, partner)
    if colour_at(frame, partner) != colour_at(frame, anchor):
        partners_index = u64(0)
        if owner(frame, channels, channel, anchor, partner) != colour_at(frame, anchor):
            index, partners_index = partners_index, index
        _list_or_put_off(frame, scope, slot, 2 * slot + 1, partner, partners_index)
    _list_or_put_off(frame, scope, slot, 2 * slot, anchor, index)


@propensity_at.serves(TabledMoves)
def _propensity_at(moves: TabledMoves, frame: Array, site: int) -> float:
    geometry, channels, total = moves.geometry, moves.channels, 0.0
    for channel in range(len(channels.axis)):
        axis = channels.axis[channel]
        if moves.pair_reach is None or axis == ON_SITE:
            total += channels.rates[rate_index(frame, geometry, channels, channel, site, site)]
            continue
        for end in range(2):
            anchor = neighbour(frame, geometry, site, sites.backwards(axis)) if end else site
            partner = partner_of(frame, geometry, channels, channel, anchor)
            origin = item(channels.origin, entry_of(frame, channel, anchor, partner))
            if origin == end and not (end and anchor == site):
                index = rate_index(frame, geometry, channels, channel, anchor, partner)
                total += channels.rates[index]
    return total


@helper
def _list_around(
    moves: TabledMoves, pair_reach: bool | None, frame: Array, scope: Scope, site: int
) -> None:
    """List every slot whose rate depends on the site."""
    geometry, axes = moves.geometry, moves.channels.axis
    for channel in range(len(axes)):
        if pair_reach is None:  # short enough to unroll
            list_slot(moves, frame, scope, site, channel)
            for direction in range(direction_count(geometry)):
                list_slot(moves, frame, scope, neighbour(frame, geometry, site, direction), channel)
            continue
        backwards = sites.backwards(axes[channel])
        for direction in range(-1, direction_count(geometry) if pair_reach else 0):
            near = site if direction < 0 else neighbour(frame, geometry, site, direction)
            for end in range(1 if axes[channel] == ON_SITE else 2):
                anchor = neighbour(frame, geometry, near, backwards) if end else near
                list_slot(moves, frame, scope, anchor, channel)


@helper
def _fetch_around(frame: Array, geometry: Geometry, lists: Lists, site: int, ticket: int) -> None:
    """Prefetch all that a move will read at once, so that the waits for memory overlap."""
    kind, tickets_per_site = sites.kind_at(geometry, site), len(lists.tickets) // len(frame)
    prefetch(lists.tickets, ticket)
    for direction in range(direction_count(geometry)):
        offset = item(geometry.offsets, kind * direction_count(geometry) + direction)
        prefetch(lists.tickets, ticket + offset * tickets_per_site)
        prefetch(frame, site + offset)
        prefetch(frame, site + 2 * offset)


@attempt_moves.serves(TabledMoves)
def _attempt_one_move(
    moves: TabledMoves, frame: Array, scope: Scope, tally: Array, time_left: float, stream: Stream
) -> tuple[int, float, float, Stream]:
    geometry, channels, has_pairs = moves.geometry, moves.channels, moves.pair_reach is not None
    hazard, stream = exponential(stream)  # first, so that it is ready when the move is
    ticket, bound, stream = draw_ticket(scope.lists, home_of(scope.lane, scope.colour), stream)
    slot = ticket >> 1 if has_pairs else ticket
    # A division is slow, and most models have one channel.
    anchor, channel = (slot, 0) if len(channels.axis) == 1 else divmod(slot, len(channels.axis))
    if len(frame) > PREFETCH_ABOVE_SITES:
        _fetch_around(frame, geometry, scope.lists, anchor, ticket)
    partner = partner_of(frame, geometry, channels, channel, anchor) if has_pairs else anchor
    rate = channels.rates[rate_index(frame, geometry, channels, channel, anchor, partner)]
    if rate < bound:
        is_accepted, stream = bernoulli(stream, rate / bound)
        if not is_accepted:
            return 0, time_left, hazard, stream
    move = u64(channel), u64(state_at(frame, anchor)), u64(state_at(frame, partner))
    ends = 1 if partner == anchor else 2
    for end in range(ends):
        sites.change_site(frame, geometry, partner if end else anchor, channels.change[move][end])
    for end in range(ends):
        _list_around(moves, moves.pair_reach, frame, scope, partner if end else anchor)
    if len(tally):
        tally[u64(moves.declared[move])] += 1
    return 1, time_left, hazard, stream


# ── The tables as the chain and the engines see them.

PROBED_SITES = 4099  # a prime, so that the probes do not line up with the lattice


@kernel
def probe_mean_rate(frame: Array, geometry: Geometry, channels: Channels) -> float:
    size = len(frame) - SPARE_BYTES
    probes, total, slots = min(size, PROBED_SITES), 0.0, 0
    for probe in range(probes):
        anchor = probe * size // probes
        if not frame[anchor] & HALO:
            for channel in range(len(channels.axis)):
                partner = partner_of(frame, geometry, channels, channel, anchor)
                index = rate_index(frame, geometry, channels, channel, anchor, partner)
                total += channels.rates[index]
                slots += 1
    return total / max(slots, 1)


class TabledDynamics(Dynamics):
    ticket = TICKET

    def __init__(self, tables: RateTables, grid: Grid) -> None:
        self._tables, self._grid, self.listed_rates = tables, grid, tables.channels.rates

    def listed_moves(self, lanes: int) -> TabledMoves:
        tables = self._tables
        # Saved tables lack it, and their moves are never counted.
        declared = np.empty((0, 0, 0), np.int32) if tables.declared is None else tables.declared
        pair_reach = tables.reads_neighbours if tables.has_pair_moves else None
        return TabledMoves(self._grid.geometry, tables.channels, declared, pair_reach)

    def propensities(self, frame: Array, sites: Array) -> Array:
        return propensities(self.listed_moves(1), frame, sites)

    def mean_rate(self, frame: Array) -> float:
        return probe_mean_rate(frame, self._grid.geometry, self._tables.channels)
