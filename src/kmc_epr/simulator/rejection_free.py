"""Rejection-free selection (the n-fold way), with rates grouped by their power of two.

A move is drawn from a group at the group's largest rate and accepted in proportion to its own
(composition and rejection, Slepoy, Thompson and Plimpton 2008), so any table needs few groups.
"""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, colour_at, state_at
from kmc_epr.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.moves import owner, partner_of, rate_index
from kmc_epr.kernels.random import (
    Stream,
    below,
    bernoulli,
    exponential,
    new_streams,
    open_stream,
    save_stream,
    uniform,
)
from kmc_epr.kernels.sites import Geometry, backwards, change_site, direction_count, neighbour
from kmc_epr.models.tables import ON_SITE, Channels
from kmc_epr.simulator.windows import Windows, copy_part, order_step, skip_quiet_steps, windows_of
from kmc_epr.splitting.system import System

MOST_GROUPS = 31
UNLISTED = 255
EVERY_COLOUR = -1  # as a set of bits


class Lists(NamedTuple):
    """Every possible move, listed by colour and group. A slot is anchor · channels + channel."""

    group_of: Array  # [rate index]; UNLISTED for a rate of 0
    bounds: Array  # [group]: its largest rate, ascending
    members: Array  # [colour · groups + group, place]: slots
    sizes: Array  # [colour · groups + group]
    list_of: Array  # [slot]
    place_of: Array  # [slot]
    totals: Array  # [colour]: the sum of its members' bounds


@helper
def _relist(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    pair_reach: Any,
    lists: Lists,
    anchor: int,
    channel: int,
) -> int:
    """Returns a bit for each colour whose lists have changed.

    `pair_reach` is 1 if rates read neighbours and else 0; or None without two-site moves, which
    compiles their code away.
    """
    if pair_reach is None:
        index = rate_index(frame, geometry, channels, channel, anchor, anchor)
        colour = colour_at(frame, anchor)
    else:
        partner = partner_of(frame, geometry, channels, channel, anchor)
        index = rate_index(frame, geometry, channels, channel, anchor, partner)
        colour = owner(frame, channels, channel, anchor, partner)
    group = i64(lists.group_of[index])
    new = UNLISTED if group == UNLISTED else colour * len(lists.bounds) + group
    slot = u64(anchor * len(channels.axis) + i64(channel))
    old = i64(lists.list_of[slot])
    if new == old:
        return 0
    if old != UNLISTED:
        lists.sizes[u64(old)] -= 1
        last = lists.members[u64(old), u64(lists.sizes[u64(old)])]
        lists.members[u64(old), lists.place_of[slot]] = last
        lists.place_of[last] = lists.place_of[slot]
    if new != UNLISTED:
        lists.members[u64(new), u64(lists.sizes[u64(new)])] = slot
        lists.place_of[slot] = lists.sizes[u64(new)]
        lists.sizes[u64(new)] += 1
    lists.list_of[slot] = new
    # A hop that its origin owns changes colour with its direction.
    return 1 << colour if pair_reach is None else EVERY_COLOUR


@helper
def _relist_around(
    frame: Array, geometry: Geometry, channels: Channels, pair_reach: Any, lists: Lists, site: int
) -> int:
    changed = 0
    for channel in range(len(channels.axis)):
        if pair_reach is None:  # short enough to unroll
            changed |= _relist(frame, geometry, channels, pair_reach, lists, site, channel)
            for direction in range(direction_count(geometry)):
                near = neighbour(frame, geometry, site, direction)
                changed |= _relist(frame, geometry, channels, pair_reach, lists, near, channel)
            continue
        axis = channels.axis[channel]
        for direction in range(-1, direction_count(geometry) if pair_reach else 0):
            near = site if direction < 0 else neighbour(frame, geometry, site, direction)
            for end in range(1 if axis == ON_SITE else 2):
                anchor = neighbour(frame, geometry, near, backwards(axis)) if end else near
                changed |= _relist(frame, geometry, channels, pair_reach, lists, anchor, channel)
    return changed


@helper
def _sum_rates(lists: Lists, changed: int) -> float:
    """The changed colours are summed afresh from whole numbers, so rounding cannot pile up."""
    overall = 0.0
    for colour in range(len(lists.totals)):
        if changed >> colour & 1:
            total = 0.0
            for group in range(len(lists.bounds)):
                total += lists.sizes[u64(colour * len(lists.bounds) + group)] * lists.bounds[group]
            lists.totals[colour] = total
        overall += lists.totals[colour]
    return overall


@helper
def _draw_slot(lists: Lists, colour: int, stream: Stream) -> tuple[int, float, Stream]:
    u, stream = uniform(stream)
    left, first, chosen = u * lists.totals[u64(colour)], colour * len(lists.bounds), 0
    for group in range(len(lists.bounds)):
        if lists.sizes[u64(first + group)] > 0:
            chosen = group
            left -= lists.sizes[u64(first + group)] * lists.bounds[group]
            if left < 0.0:
                break
    place, stream = below(stream, lists.sizes[u64(first + chosen)])
    return i64(lists.members[u64(first + chosen), u64(place)]), lists.bounds[u64(chosen)], stream


@kernel
def list_moves(
    frame: Array, geometry: Geometry, channels: Channels, pair_reach: Any, lists: Lists
) -> None:
    for anchor in range(len(frame) - SPARE_BYTES):
        if not frame[anchor] & HALO:
            for channel in range(len(channels.axis)):
                _relist(frame, geometry, channels, pair_reach, lists, anchor, channel)


@kernel
def advance_rejection_free(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    pair_reach: Any,
    lists: Lists,
    windows: Windows,
    dt: float,
    stream_words: Array,
    hazard: Array,
    frames: Array,
    steps_per_frame: int,
) -> int:
    stream, hazard_left, events = open_stream(stream_words), hazard[0], 0
    overall = _sum_rates(lists, EVERY_COLOUR)
    for row in range(len(frames)):
        steps = steps_per_frame
        while True:
            hazard_left, steps = skip_quiet_steps(hazard_left, overall * dt, steps)
            if steps == 0:
                break
            steps -= 1
            stream = order_step(windows, stream)
            for window in windows.order:
                colour, time_left = windows.colours[u64(window)], windows.durations[u64(window)]
                while hazard_left < lists.totals[u64(colour)] * time_left:
                    time_left = max(time_left - hazard_left / lists.totals[u64(colour)], 0.0)
                    hazard_left, stream = exponential(stream)
                    slot, bound, stream = _draw_slot(lists, colour, stream)
                    anchor, channel = divmod(slot, len(channels.axis))
                    partner = partner_of(frame, geometry, channels, channel, anchor)
                    index = rate_index(frame, geometry, channels, channel, anchor, partner)
                    if channels.rates[index] < bound:
                        accepted, stream = bernoulli(stream, channels.rates[index] / bound)
                        if not accepted:
                            continue
                    a, b = state_at(frame, anchor), state_at(frame, partner)
                    ends, changed = 1 if pair_reach is None or partner == anchor else 2, 0
                    for end in range(ends):
                        change = channels.change[u64(channel), a, b, end]
                        change_site(frame, geometry, partner if end else anchor, change)
                    for end in range(ends):
                        site = partner if end else anchor
                        changed |= _relist_around(
                            frame, geometry, channels, pair_reach, lists, site
                        )
                    overall = _sum_rates(lists, changed)
                    events += 1
                hazard_left -= lists.totals[u64(colour)] * time_left
        copy_part(frame, frames, row, 0, 1)
    save_stream(stream_words, stream)
    hazard[0] = hazard_left
    return events


def _group_rates(rates: Array) -> tuple[Array, Array]:
    possible = rates > 0
    powers, groups = np.unique(np.ceil(np.log2(rates[possible])), return_inverse=True)
    groups //= -(-len(powers) // MOST_GROUPS)
    group_of, bounds = np.full(len(rates), UNLISTED, np.uint8), np.zeros(groups.max() + 1)
    group_of[possible] = groups
    np.maximum.at(bounds, groups, rates[possible])
    return group_of, bounds


class RejectionFree:
    def __init__(self, system: System, grid: Grid) -> None:
        tables, colours = system.tables, system.partition.colour_count
        group_of, bounds = _group_rates(tables.channels.rates)
        slots = grid.size * len(tables.channels.axis)
        # A colour can own all the bonds that it touches. Unused capacity stays virtual memory.
        capacity = system.partition.most_sites_of_a_colour * len(tables.channels.axis)
        if tables.has_pair_moves:
            capacity *= 2
        self._lists = Lists(
            group_of=group_of,
            bounds=bounds,
            members=np.empty((colours * len(bounds), capacity), np.uint32),
            sizes=np.empty(colours * len(bounds), np.int64),
            list_of=np.empty(slots, np.uint8),
            place_of=np.empty(slots, np.uint32),
            totals=np.empty(colours),
        )
        pair_reach = int(tables.reads_neighbours) if tables.has_pair_moves else None
        self._fixed = (grid.geometry, tables.channels, pair_reach, self._lists)
        self._system = system

    def begin(self, frame: Array, seed: np.random.SeedSequence, hazard: float) -> None:
        self._frame = frame
        self._clock = (
            windows_of(self._system), self._system.dt, new_streams(seed, 1)[0], np.array([hazard])
        )  # fmt: skip
        self._lists.sizes[:] = 0
        self._lists.list_of[:] = UNLISTED
        list_moves(frame, *self._fixed)

    def advance(self, frames: Array, steps_per_frame: int) -> int:
        return advance_rejection_free(
            self._frame, *self._fixed, *self._clock, frames, steps_per_frame
        )
