"""Rejection-free selection from rate tables. A slot is anchor · channels + channel."""

from typing import Any

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, colour_at, state_at
from kmc_epr.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.moves import owner, partner_of, rate_index
from kmc_epr.kernels.random import (
    bernoulli,
    exponential,
    open_stream,
    save_stream,
)
from kmc_epr.kernels.sites import Geometry, backwards, change_site, direction_count, neighbour
from kmc_epr.models.tables import ON_SITE, Channels
from kmc_epr.simulator.engine import Counts, Selection, new_tallies
from kmc_epr.simulator.lists import (
    EVERY_COLOUR,
    Lists,
    draw_slot,
    new_lists,
    put_in_list,
    sum_rates,
)
from kmc_epr.simulator.windows import Windows, copy_part, order_step, skip_quiet_steps
from kmc_epr.splitting.system import System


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
    if not put_in_list(lists, anchor * len(channels.axis) + i64(channel), colour, index):
        return 0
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
    move_of: Any,
    tallies: Array,
) -> int:
    stream, hazard_left, events = open_stream(stream_words), hazard[0], 0
    overall = sum_rates(lists, EVERY_COLOUR)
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
                    slot, bound, stream = draw_slot(lists, colour, stream)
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
                    overall = sum_rates(lists, changed)
                    events += 1
                    if move_of is not None:
                        tallies[0, row, move_of[index]] += 1
                hazard_left -= lists.totals[u64(colour)] * time_left
        copy_part(frame, frames, row, 0, 1)
    save_stream(stream_words, stream)
    hazard[0] = hazard_left
    return events


class RejectionFree(Selection):
    def __init__(self, system: System, grid: Grid, counts_moves: bool = False) -> None:
        tables, partition = system.tables, system.partition
        channels = len(tables.channels.axis)
        # A colour can own all the bonds that it touches.
        most = partition.most_sites_of_a_colour * channels * (2 if tables.has_pair_moves else 1)
        lists = new_lists(tables.channels.rates, partition.colour_count, grid.size * channels, most)
        super().__init__(system, lists)
        pair_reach = int(tables.reads_neighbours) if tables.has_pair_moves else None
        self._fixed = (grid.geometry, tables.channels, pair_reach, lists)
        self._move_of = tables.move_by_rate_index() if counts_moves else None

    def _list_all(self) -> None:
        list_moves(self._frame, *self._fixed)

    def _run(self, windows: Windows, dt: float, frames: Array, steps_per_frame: int) -> Counts:
        tallies = new_tallies(self._system, self._move_of, 1, len(frames))
        events = advance_rejection_free(
            self._frame, *self._fixed, windows, dt, *self._clock,
            frames, steps_per_frame, self._move_of, tallies,
        )  # fmt: skip
        return Counts(events, tallies[0])
