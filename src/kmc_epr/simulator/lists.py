"""The lists of rejection-free selection (the n-fold way), with rates grouped by their power of two.

A member is drawn from a group at the group's largest rate and accepted in proportion to its own
(composition and rejection, Slepoy, Thompson and Plimpton 2008), so any rates need few groups.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.random import Stream, below, uniform

MOST_GROUPS = 31
UNLISTED = 255
EVERY_COLOUR = -1  # as a set of bits


class Lists(NamedTuple):
    """Every slot that can move, listed by colour and group."""

    group_of: Array  # [rate index]; UNLISTED for a rate of 0
    bounds: Array  # [group]: its largest rate, ascending
    members: Array  # [colour · groups + group, place]: slots
    sizes: Array  # [colour · groups + group]
    list_of: Array  # [slot]
    place_of: Array  # [slot]
    totals: Array  # [colour]: the sum of its members' bounds


def _group_rates(rates: Array) -> tuple[Array, Array]:
    possible = rates > 0
    powers, groups = np.unique(np.ceil(np.log2(rates[possible])), return_inverse=True)
    groups //= -(-len(powers) // MOST_GROUPS)
    group_of, bounds = np.full(len(rates), UNLISTED, np.uint8), np.zeros(groups.max() + 1)
    group_of[possible] = groups
    np.maximum.at(bounds, groups, rates[possible])
    return group_of, bounds


def new_lists(rates: Array, colours: int, slots: int, most_of_a_colour: int) -> Lists:
    """Unused capacity stays virtual memory."""
    group_of, bounds = _group_rates(rates)
    return Lists(
        group_of=group_of,
        bounds=bounds,
        members=np.empty((colours * len(bounds), most_of_a_colour), np.uint32),
        sizes=np.empty(colours * len(bounds), np.int64),
        list_of=np.empty(slots, np.uint8),
        place_of=np.empty(slots, np.uint32),
        totals=np.empty(colours),
    )


def empty_lists(lists: Lists) -> None:
    lists.sizes[:] = 0
    lists.list_of[:] = UNLISTED


@helper
def put_in_list(lists: Lists, slot: int, colour: int, index: int) -> bool:
    """In that of its rate index. Returns whether it had been in another."""
    group = i64(lists.group_of[u64(index)])
    new = UNLISTED if group == UNLISTED else colour * len(lists.bounds) + group
    old = i64(lists.list_of[u64(slot)])
    if new == old:
        return False
    if old != UNLISTED:
        lists.sizes[u64(old)] -= 1
        last = lists.members[u64(old), u64(lists.sizes[u64(old)])]
        lists.members[u64(old), lists.place_of[u64(slot)]] = last
        lists.place_of[last] = lists.place_of[u64(slot)]
    if new != UNLISTED:
        lists.members[u64(new), u64(lists.sizes[u64(new)])] = slot
        lists.place_of[u64(slot)] = lists.sizes[u64(new)]
        lists.sizes[u64(new)] += 1
    lists.list_of[u64(slot)] = new
    return True


@helper
def sum_rates(lists: Lists, changed: int) -> float:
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
def draw_slot(lists: Lists, colour: int, stream: Stream) -> tuple[int, float, Stream]:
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
