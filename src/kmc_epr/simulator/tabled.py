"""How selection lists and makes the moves of a model with rate tables.

A slot is anchor · channels + channel. With two-site moves it has two tickets, one for the cell of
each end, since a hop that its origin owns changes colour with its direction.
"""

from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import colour_at, state_at
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import item, prefetch, u64
from kmc_epr.kernels.moves import owner, partner_of, rate_index
from kmc_epr.kernels.random import Stream, bernoulli
from kmc_epr.kernels.sites import (
    Geometry,
    backwards,
    change_site,
    direction_count,
    kind_at,
    neighbour,
)
from kmc_epr.rates.tables import ON_SITE, Channels, RateTables
from kmc_epr.simulator.lists import (
    PREFETCH_ABOVE_SITES,
    Lists,
    draw_ticket,
    home_of,
    is_misplaced,
    put_in_list,
)
from kmc_epr.simulator.slabs import Scope, Slabs, home_at, is_within, put_off


class Tabled(NamedTuple):
    """Helpers take the last two as arguments too, since a None there compiles code away."""

    geometry: Geometry
    channels: Channels
    pair_reach: Any  # 1 if rates read neighbours, and else 0; None without two-site moves
    move_of: Any  # [rate index]: its declared move; None if they are not counted


def tabled_model(tables: RateTables, grid: Grid, counts_moves: bool) -> Tabled:
    pair_reach = int(tables.reads_neighbours) if tables.has_pair_moves else None
    move_of = tables.move_by_rate_index() if counts_moves else None
    return Tabled(grid.geometry, tables.channels, pair_reach, move_of)


@helper
def _list_ticket(
    frame: Array, lists: Lists, slabs: Slabs | None, scope: Scope, slot: int, ticket: int,
    site: int, index: int,
) -> None:  # fmt: skip
    if not is_within(frame, slabs, scope, site):
        put_off(slabs, scope.lane, slot)
    elif is_misplaced(lists, ticket, index):
        put_in_list(lists, home_at(frame, slabs, scope, site), ticket, index)


@helper
def list_tabled(
    frame: Array, tabled: Tabled, pair_reach: Any, lists: Lists, slabs: Slabs | None, scope: Scope,
    anchor: int, channel: int,
) -> None:  # fmt: skip
    geometry, channels = tabled.geometry, tabled.channels
    slot = anchor * len(channels.axis) + channel
    if pair_reach is None:
        index = rate_index(frame, geometry, channels, channel, anchor, anchor)
        _list_ticket(frame, lists, slabs, scope, slot, slot, anchor, index)
        return
    partner = partner_of(frame, geometry, channels, channel, anchor)
    index = rate_index(frame, geometry, channels, channel, anchor, partner)
    if colour_at(frame, partner) != colour_at(frame, anchor):
        partners_index = u64(0)
        if owner(frame, channels, channel, anchor, partner) != colour_at(frame, anchor):
            index, partners_index = partners_index, index
        _list_ticket(frame, lists, slabs, scope, slot, 2 * slot + 1, partner, partners_index)
    _list_ticket(frame, lists, slabs, scope, slot, 2 * slot, anchor, index)


@helper
def _list_around(
    frame: Array, tabled: Tabled, pair_reach: Any, lists: Lists, slabs: Slabs | None, scope: Scope,
    site: int,
) -> None:  # fmt: skip
    geometry, axes = tabled.geometry, tabled.channels.axis
    for channel in range(len(axes)):
        if pair_reach is None:  # short enough to unroll
            list_tabled(frame, tabled, pair_reach, lists, slabs, scope, site, channel)
            for direction in range(direction_count(geometry)):
                near = neighbour(frame, geometry, site, direction)
                list_tabled(frame, tabled, pair_reach, lists, slabs, scope, near, channel)
            continue
        for direction in range(-1, direction_count(geometry) if pair_reach else 0):
            near = site if direction < 0 else neighbour(frame, geometry, site, direction)
            for end in range(1 if axes[channel] == ON_SITE else 2):
                anchor = neighbour(frame, geometry, near, backwards(axes[channel])) if end else near
                list_tabled(frame, tabled, pair_reach, lists, slabs, scope, anchor, channel)


@helper
def _fetch_around(frame: Array, geometry: Geometry, lists: Lists, site: int, ticket: int) -> None:
    """All that a move will read, at once, so that the waits for memory overlap."""
    kind, tickets_per_site = kind_at(geometry, site), len(lists.tickets) // len(frame)
    prefetch(lists.tickets, ticket)
    for direction in range(direction_count(geometry)):
        offset = item(geometry.offsets, kind * direction_count(geometry) + direction)
        prefetch(lists.tickets, ticket + offset * tickets_per_site)
        prefetch(frame, site + offset)
        prefetch(frame, site + 2 * offset)


@helper
def attempt_tabled(
    frame: Array, tabled: Tabled, pair_reach: Any, move_of: Any, lists: Lists, slabs: Slabs | None,
    scope: Scope, tally: Array, stream: Stream,
) -> tuple[bool, Stream]:  # fmt: skip
    """Returns whether it moved."""
    ticket, bound, stream = draw_ticket(lists, home_of(scope.lane, scope.colour), stream)
    channels, slot = tabled.channels, ticket if pair_reach is None else ticket >> 1
    # A division is slow, and most models have one channel.
    anchor, channel = (slot, 0) if len(channels.axis) == 1 else divmod(slot, len(channels.axis))
    if len(frame) > PREFETCH_ABOVE_SITES:
        _fetch_around(frame, tabled.geometry, lists, anchor, ticket)
    partner = anchor
    if pair_reach is not None:
        partner = partner_of(frame, tabled.geometry, channels, channel, anchor)
    index = rate_index(frame, tabled.geometry, channels, channel, anchor, partner)
    if channels.rates[index] < bound:
        is_accepted, stream = bernoulli(stream, channels.rates[index] / bound)
        if not is_accepted:
            return False, stream
    a, b = state_at(frame, anchor), state_at(frame, partner)
    ends = 1 if pair_reach is None or partner == anchor else 2
    for end in range(ends):
        change = channels.change[u64(channel), u64(a), u64(b), end]
        change_site(frame, tabled.geometry, partner if end else anchor, change)
    for end in range(ends):
        _list_around(frame, tabled, pair_reach, lists, slabs, scope, partner if end else anchor)
    if move_of is not None:
        tally[u64(move_of[index])] += 1
    return True, stream
