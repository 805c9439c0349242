"""Most attempts of the Potts model fail, so they are drawn in batches.

Each list gets a little spare room, where an attempt finds nothing. The rate of attempts then stays
the same while the lists change, and a batch holds until one of them outgrows its room.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bonds import fetch_neighbours
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, prefetch, u64
from kmc_epr.kernels.random import Stream, uniform
from kmc_epr.models.potts.engine import NO_MOVE, Potts, move_site, propose
from kmc_epr.simulator.lists import (
    MOST_GROUPS,
    PREFETCH_ABOVE_SITES,
    Home,
    Lists,
    home_of,
    total_rate,
)
from kmc_epr.simulator.slabs import Scope, Slabs

LONGEST_BATCH = 64
LOOK_AHEAD = 3

ATTEMPT = np.dtype(
    [
        ("group", np.uint64),
        ("place", np.int64),
        ("proposal", float),  # uniform below the group's bound
        ("survival", float),  # exp(−hazard) from the batch's first attempt to this one
    ]
)


class Batches(NamedTuple):
    attempts: Array  # [lane, number]
    lengths: Array  # [lane, 0]: of the next batch
    rooms: Array  # [lane, group]: in tickets
    firsts: Array  # [lane, group]: the rate of attempts in all slower groups


def new_batches(lanes: int) -> Batches:
    rooms, firsts = np.zeros((2, lanes, 2 * MOST_GROUPS))
    attempts = np.zeros((lanes, LONGEST_BATCH + LOOK_AHEAD), ATTEMPT)
    return Batches(attempts, np.ones(rooms.shape, np.int64), rooms, firsts)


@helper
def _make_room(lists: Lists, batches: Batches, home: Home, total: float) -> None:
    rooms, firsts = batches.rooms[home[0]], batches.firsts[home[0]]
    spare_rate = total * (1 - 1 / lists.pace) / len(lists.bounds)
    for group in range(len(lists.bounds)):
        rooms[group] = lists.sizes[home][group] + spare_rate / lists.bounds[group]
        firsts[group + 1] = firsts[group] + rooms[group] * lists.bounds[group]


@helper
def _has_outgrown(lists: Lists, batches: Batches, home: Home) -> bool:
    for group in range(len(lists.bounds)):
        if lists.sizes[home][group] > batches.rooms[home[0], group]:
            return True
    return False


@helper
def _draw_batch(
    lists: Lists, batches: Batches, home: Home, least_survival: float, stream: Stream
) -> tuple[int, bool, Stream]:
    """Returns the number of attempts, and whether the window ends before another."""
    attempts, firsts, groups = batches.attempts[home[0]], batches.firsts[home[0]], len(lists.bounds)
    count, survival = 0, 1.0
    while survival >= least_survival:
        share, stream = uniform(stream)
        rate, group = share * firsts[groups], u64(0)
        for faster in range(1, groups):
            group += u64(rate >= firsts[faster])
        attempt = attempts[u64(count)]
        attempt.group, attempt.survival = group, survival
        attempt.place = i64(
            min((rate - firsts[group]) / lists.bounds[group], lists.members.shape[3] - 1)
        )
        share, stream = uniform(stream)
        attempt.proposal = share * lists.bounds[group]
        prefetch(lists.members[home][group], attempt.place)
        count += 1
        if count == batches.lengths[home[0], 0]:
            return count, False, stream
        share, stream = uniform(stream)
        survival *= 1.0 - share
    return count, True, stream


@helper
def _make_batch(
    frame: Array, potts: Potts, lists: Lists, slabs: Slabs | None, scope: Scope, batches: Batches,
    count: int, stream: Stream,
) -> tuple[int, int, bool, Stream]:  # fmt: skip
    """Returns the attempts made, the events, and whether the batch held."""
    home, events = home_of(scope.lane, scope.colour), 0
    attempts, members, sizes = batches.attempts[home[0]], lists.members[home], lists.sizes[home]
    for number in range(count):
        if len(frame) > PREFETCH_ABOVE_SITES:
            coming = attempts[u64(number + LOOK_AHEAD)]
            site = i64(members[coming.group, u64(coming.place)])
            fetch_neighbours(frame, potts.bonds, site)
            prefetch(lists.tickets, site)
        attempt = attempts[u64(number)]
        if attempt.place < sizes[attempt.group]:
            site = i64(members[attempt.group, u64(attempt.place)])
            label, stream = propose(frame, potts, lists, site, attempt.proposal, stream)
            if label != NO_MOVE:
                if len(frame) > PREFETCH_ABOVE_SITES:
                    fetch_neighbours(lists.tickets, potts.bonds, site)
                move_site(frame, potts, lists, slabs, scope, site, label)
                events += 1
                if _has_outgrown(lists, batches, home):
                    return number + 1, events, False, stream
    return count, events, True, stream


@helper
def run_batch(
    frame: Array, potts: Potts, lists: Lists, slabs: Slabs | None, scope: Scope, batches: Batches,
    time_left: float, stream: Stream,
) -> tuple[int, float, Stream]:  # fmt: skip
    """Its first attempt is due now. Returns the events, and the time left in the window."""
    home = home_of(scope.lane, scope.colour)
    total = total_rate(lists, home)
    _make_room(lists, batches, home, total)
    count, reaches_end, stream = _draw_batch(lists, batches, home, exp(-total * time_left), stream)
    made, events, has_held, stream = _make_batch(
        frame, potts, lists, slabs, scope, batches, count, stream
    )
    batches.lengths[home[0], 0] = min(2 * made + 2, LONGEST_BATCH)
    if has_held and reaches_end:
        return events, 0.0, stream
    elapsed = -log(batches.attempts[home[0], made - 1].survival) / total
    return events, max(time_left - elapsed, 0.0), stream
