"""The lists of the n-fold way, with rates grouped by their power of two.

A ticket is drawn from a group at the group's largest rate and accepted in proportion to its own
(composition and rejection, Slepoy, Thompson and Plimpton 2008), so any rates need few groups.
Each ticket belongs to one lane and one colour for good. Together these are its `home`.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array, untouched_zeros
from kmc_epr.simulator.kernels.bits import COLOURS
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import Stream, below, uniform
from kmc_epr.simulator.team import SPACING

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
