"""Rejection-free selection: each lane draws from its lists, by an exponential clock of its own."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.engine import Engine, Simulation
from kmc_epr.simulator.kernels.bits import HALO
from kmc_epr.simulator.kernels.dispatch import polymorphic
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import u64
from kmc_epr.simulator.kernels.random import (
    Stream,
    hazards_from,
    new_streams,
    open_stream,
    save_stream,
)
from kmc_epr.simulator.lists import Lists, empty_lists, home_of, new_lists, total_rate
from kmc_epr.simulator.slabs import NO_COLOUR, Scope, Slabs, new_slabs, scope_of, whole_scope
from kmc_epr.simulator.steps import Windows, finish_window, run_lane, skip_quiet_steps, spend_hazard
from kmc_epr.simulator.team import SPACING, Teammate, run_team, wait_for_all
from kmc_epr.simulator.tuning import slab_count

# The hazard is what is left of an exponential variate.
CLOCK = np.dtype([("stream", np.uint64, 4), ("hazard", float), ("gap", np.uint64, SPACING)])


class SelectionState(NamedTuple):
    moves: Any  # from the model's Dynamics
    lists: Lists
    slabs: Slabs
    clocks: Array  # [lane]: a CLOCK


@polymorphic
def list_slot(moves: Any, frame: Array, scope: Scope, site: int, channel: int) -> None:
    """Put a slot's tickets into the lists of their present rates."""


@polymorphic
def attempt_moves(
    moves: Any, frame: Array, scope: Scope, tally: Array, time_left: float, stream: Stream
) -> Any:
    """Make the attempt that is due now, and any number of those that follow it in the window.

    Returns the events, the time left after them, a fresh hazard and the stream.
    """


@finish_window.serves(SelectionState)
def _list_put_off(state: SelectionState, frame: Array, mate: Teammate) -> None:
    if mate.thread == 0:
        slabs, scope = state.slabs, whole_scope(state.lists, state.slabs)
        for lane in range(mate.lanes):
            for slot in slabs.put_off[lane, : slabs.counts[lane, 0]]:
                slabs.is_put_off[lane % 2, slot] = 0
                site, channel = divmod(slot, slabs.slots_per_site)
                list_slot(state.moves, frame, scope, site, channel)
            slabs.counts[lane, 0] = 0
    wait_for_all(mate)


@kernel
def list_all_slots(state: SelectionState, frame: Array, mate: Teammate) -> None:
    for lane in range(mate.thread, mate.lanes, mate.threads):
        scope = scope_of(state.lists, state.slabs, lane, NO_COLOUR)
        for site in range(scope.first, scope.last):
            if not frame[u64(site)] & HALO:
                for channel in range(state.slabs.slots_per_site):
                    list_slot(state.moves, frame, scope, site, channel)
    wait_for_all(mate)
    finish_window(state, frame, mate)


@skip_quiet_steps.serves(SelectionState)
def _skip_quiet_steps(state: SelectionState, windows: Windows, steps: int) -> int:
    if len(state.clocks) > 1:
        return steps
    clock, step_hazard = state.clocks[0], 0.0
    for window in range(len(windows.colours)):
        rate = total_rate(state.lists, home_of(0, windows.colours[window]))
        step_hazard += rate * windows.durations[window]
    clock.hazard, steps = spend_hazard(clock.hazard, step_hazard, steps)
    return steps


@run_lane.serves(SelectionState)
def _run_lane(
    state: SelectionState, frame: Array, windows: Windows, window: int, lane: int, tally: Array
) -> int:
    colour, time_left = windows.colours[u64(window)], windows.durations[u64(window)]
    clock, home, events = state.clocks[u64(lane)], home_of(lane, colour), 0
    while True:
        rate = total_rate(state.lists, home)
        if clock.hazard >= rate * time_left:
            clock.hazard -= rate * time_left
            return events
        time_left = max(time_left - clock.hazard / rate, 0.0)
        scope = scope_of(state.lists, state.slabs, lane, colour)
        more, time_left, clock.hazard, stream = attempt_moves(
            state.moves, frame, scope, tally, time_left, open_stream(clock.stream)
        )
        save_stream(clock.stream, stream)
        events += more


class Selection(Engine):
    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        rates, grid = simulation.system.rates, simulation.grid
        self._dynamics = rates.dynamics(grid)
        self._tickets_per_site = rates.slots_per_site * (2 if rates.has_pair_moves else 1)
        self._tickets = np.empty(grid.size * self._tickets_per_site, self._dynamics.ticket)
        self._divide(lanes=1)

    @property
    def draw_rate(self) -> float:
        """The rate at which the whole lattice's tickets are drawn, as they are listed now."""
        sizes, bounds = self._lists.sizes.sum(axis=(0, 1)), self._lists.bounds
        return float(sizes[: len(bounds)] @ bounds)

    def _divide(self, lanes: int) -> None:
        system, dynamics = self._simulation.system, self._dynamics
        self._slabs, most_sites = new_slabs(system, self._simulation.grid, lanes)
        shape = (lanes, system.partition.colour_count, most_sites * self._tickets_per_site)
        self._lists = new_lists(dynamics.listed_rates, dynamics.pace, self._tickets, *shape)
        self._lanes = lanes

    def _list_all(self, frame: Array) -> SelectionState:
        simulation, lanes = self._simulation, self._lanes
        moves = self._dynamics.listed_moves(lanes)
        state = SelectionState(moves, self._lists, self._slabs, np.zeros(lanes, CLOCK))
        empty_lists(self._lists)
        threads = min(simulation.threads, lanes)
        run_team(simulation.pool, threads, lanes, partial(list_all_slots, state, frame))
        return state

    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        state = self._list_all(frame)
        if (lanes := slab_count(self._simulation.system, self.draw_rate)) != self._lanes:
            self._divide(lanes)
            state = self._list_all(frame)
        streams, clocks = new_streams(seed, 1 + 2 * lanes), state.clocks
        clocks["stream"], clocks["hazard"] = streams[1::2], hazards_from(streams[2::2])
        # A single lane shuffles the windows with its own stream.
        self._get_ready(state, frame, lanes, streams[0] if lanes > 1 else clocks["stream"][0])
