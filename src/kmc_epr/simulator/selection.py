"""Rejection-free selection: each lane draws from its lists, by an exponential clock of its own."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array, untouched_zeros
from kmc_epr.simulator.engine import Engine, Simulation
from kmc_epr.simulator.kernels.bits import COLOURS, HALO, colour_at
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper, kernel, polymorphic, subroutine
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import (
    Stream,
    below,
    hazards_from,
    new_streams,
    open_stream,
    save_stream,
    uniform,
)
from kmc_epr.simulator.steps import (
    SPACING,
    Teammate,
    Windows,
    finish_window,
    run_lane,
    run_team,
    skip_quiet_steps,
    spend_hazard,
    wait_for_all,
)
from kmc_epr.simulator.system import System
from kmc_epr.simulator.tuning import slab_count

# ── The lists of the n-fold way, with rates grouped by their power of two.
#
# A ticket is drawn from a group at the group's largest rate and accepted in proportion to its own
# (composition and rejection, Slepoy, Thompson and Plimpton 2008), so any rates need few groups.
# Each ticket belongs to one lane and one colour for good. Together these are its `home`.

MOST_GROUPS = 31
UNLISTED = 255
STALE = -1.0
PREFETCH_ABOVE_SITES = 2**19
TICKET = np.dtype([("place", np.uint32), ("group", np.uint8)])

Home = tuple[int, int]


class Lists(NamedTuple):
    """Every ticket that can move."""

    group_of: Array  # [rate index]; UNLISTED for a rate of 0
    bounds: Array  # [group]: its largest rate, ascending
    members: Array  # [lane, colour, group, place]: tickets
    sizes: Array  # [lane, colour, group]
    totals: Array  # [lane, colour]: the sum of its members' bounds, times the pace; or STALE
    pace: float  # above 1 if some draws are to find nothing
    tickets: Array  # [ticket]: a TICKET, whose fields then share a cache line


def _group_rates(rates: Array) -> tuple[Array, Array]:
    """Each rate's group, and each group's bound."""
    possible = rates > 0
    powers, groups = np.unique(np.ceil(np.log2(rates[possible])), return_inverse=True)
    groups //= -(-len(powers) // MOST_GROUPS)
    group_of, bounds = np.full(len(rates), UNLISTED, np.uint8), np.zeros(groups.max() + 1)
    group_of[possible] = groups
    np.maximum.at(bounds, groups, rates[possible])
    return group_of, bounds


def new_lists(
    rates: Array, pace: float, tickets: Array, lanes: int, colours: int, longest: int
) -> Lists:
    group_of, bounds = _group_rates(rates)
    # Huge pages are faster, but many short lists would each fill one.
    zeros = np.zeros if lanes == 1 else untouched_zeros
    return Lists(
        group_of=group_of,
        bounds=bounds,
        members=zeros((lanes, colours, len(bounds), longest + 1), np.uint32),
        sizes=np.empty((lanes, colours, len(bounds) + SPACING), np.int64),
        totals=np.empty((lanes, COLOURS + SPACING)),
        pace=pace,
        tickets=tickets,
    )


def empty_lists(lists: Lists) -> None:
    lists.sizes[:], lists.totals[:], lists.tickets["group"] = 0, STALE, UNLISTED


@helper
def home_of(lane: int, colour: int) -> Home:
    return u64(lane), u64(colour)


@helper
def is_misplaced(lists: Lists, ticket: int, index: int) -> bool:
    return lists.tickets[u64(ticket)].group != lists.group_of[u64(index)]


@helper
def put_in_list(lists: Lists, home: Home, ticket: int, index: int) -> None:
    """Move a ticket to the list of this rate index, or out of all lists if that rate is 0."""
    members, sizes = lists.members[home], lists.sizes[home]
    record = lists.tickets[u64(ticket)]
    old, new = record.group, lists.group_of[u64(index)]
    if old != UNLISTED:
        sizes[old] -= 1
        last = members[old, u64(sizes[old])]
        members[old, record.place] = last
        lists.tickets[last].place = record.place
    if new != UNLISTED:
        members[new, u64(sizes[new])], record.place = ticket, sizes[new]
        sizes[new] += 1
    record.group, lists.totals[home] = new, STALE


@helper
def total_rate(lists: Lists, home: Home) -> float:
    """The rate of a home's draws, summed afresh from whole numbers lest rounding pile up."""
    total = lists.totals[home]
    if total == STALE:
        total = 0.0
        for group in range(len(lists.bounds)):
            total += lists.sizes[home][group] * lists.bounds[group]
        lists.totals[home] = total = total * lists.pace
    return total


@helper
def draw_ticket(lists: Lists, home: Home, stream: Stream) -> tuple[int, float, Stream]:
    """A ticket, and the rate at which it is drawn. The total rate must not be stale."""
    share, stream = uniform(stream)
    sizes, left, chosen = lists.sizes[home], share * lists.totals[home], u64(0)
    for group in range(len(lists.bounds)):
        if sizes[group] > 0:
            chosen, left = u64(group), left - sizes[group] * lists.bounds[group]
            if left < 0.0:
                break
    place, stream = below(stream, sizes[chosen])
    return i64(lists.members[home][chosen, u64(place)]), lists.bounds[chosen], stream


# ── The lanes of rejection-free selection: slabs of whole cells, across the first axis.
#
# A lane has lists of its own. Near its faces, other lanes can change the rates of the colours that
# are at rest. Those slots are put off, and listed by one thread when the window has ended.

NO_COLOUR = -1
MARGINS_PUT_OFF = 6  # at most: at each face the lane's own, the one beyond, and their anchors


class Slabs(NamedTuple):
    edges: Array  # [lane]: its first position; and then the end
    margin: int  # the positions at either face whose rates another lane can change
    slots_per_site: int
    put_off: Array  # [lane, number]: slots
    counts: Array  # [lane, 0]: the slots put off
    is_put_off: Array  # [lane % 2, slot]: lanes that are not adjacent never meet


class Scope(NamedTuple):
    """The tickets that a lane may list now: all inner ones, and one colour's in its margins."""

    lists: Lists
    slabs: Slabs
    is_whole: bool  # it spans all lanes, and `lane` is the first
    lane: int
    colour: int
    first: int
    last: int
    margin: int


def new_slabs(system: System, grid: Grid, lanes: int) -> tuple[Slabs, int]:
    """The slabs, and the most sites of one colour that any has."""
    partition, slots_per_site = system.partition, system.rates.slots_per_site
    # Lanes have cells in pairs, so that each has every colour.
    first_cells = 2 * (np.arange(lanes) * (partition.cells[0] // 2) // lanes)
    layers = partition.edges(0)[[*first_cells, -1]]
    margin, most_sites = 0, partition.most_sites_of_a_colour
    if lanes > 1:
        margin = (3 if system.rates.has_pair_moves else 1) * grid.strides[0]
        colours, corners, widths = partition.cell_boxes()
        lane_of = np.searchsorted(layers, corners[:, 0], side="right")
        sizes = np.bincount(lane_of * partition.colour_count + colours, widths.prod(axis=1))
        most_sites = int(sizes.max()) * system.lattice.basis
    slabs = Slabs(
        edges=(layers + grid.halo) * grid.strides[0],
        margin=margin,
        slots_per_site=slots_per_site,
        put_off=untouched_zeros((lanes, MARGINS_PUT_OFF * margin * slots_per_site), np.int64),
        counts=np.zeros((lanes, SPACING), np.int64),
        is_put_off=untouched_zeros((2, grid.size * slots_per_site if lanes > 1 else 0), np.uint8),
    )
    return slabs, most_sites


@helper
def scope_of(lists: Lists, slabs: Slabs, lane: int, colour: int) -> Scope:
    margin = 0 if colour == NO_COLOUR else slabs.margin  # if nothing moves, no rate changes
    first, last = slabs.edges[u64(lane)], slabs.edges[u64(lane + 1)]
    return Scope(lists, slabs, False, lane, colour, first, last, margin)


@helper
def whole_scope(lists: Lists, slabs: Slabs) -> Scope:
    return Scope(lists, slabs, True, 0, NO_COLOUR, 0, slabs.edges[len(slabs.edges) - 1], 0)


@helper
def is_within(frame: Array, scope: Scope, site: int) -> bool:
    is_only_lane = len(scope.slabs.counts) == 1
    if is_only_lane or scope.first + scope.margin <= site < scope.last - scope.margin:
        return True
    return colour_at(frame, site) == scope.colour and scope.first <= site < scope.last


@helper
def list_ticket(frame: Array, scope: Scope, ticket: int, site: int, index: int) -> None:
    """Move a ticket of a site within the scope to the list of this rate index."""
    if is_misplaced(scope.lists, ticket, index):
        lane = scope.lane
        while scope.is_whole and site >= scope.slabs.edges[u64(lane + 1)]:
            lane += 1
        put_in_list(scope.lists, home_of(lane, colour_at(frame, site)), ticket, index)


@subroutine
def put_off(slabs: Slabs, lane: int, slot: int) -> None:
    lane, parity = u64(lane), u64(lane % 2)
    if not slabs.is_put_off[parity, u64(slot)]:
        slabs.is_put_off[parity, u64(slot)] = 1
        slabs.put_off[lane, u64(slabs.counts[lane, 0])] = slot
        slabs.counts[lane, 0] += 1


# ── The engine.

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
