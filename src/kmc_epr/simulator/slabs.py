"""The lanes of rejection-free selection: slabs of whole cells, across the first axis.

A lane has lists of its own. Near its faces, other lanes can change the rates of the colours that
are at rest. Those slots are put off, and listed by one thread when the window has ended.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array, untouched_zeros
from kmc_epr.simulator.kernels.bits import colour_at
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import u64
from kmc_epr.simulator.lists import Lists, home_of, is_misplaced, put_in_list
from kmc_epr.simulator.system import System
from kmc_epr.simulator.team import SPACING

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
