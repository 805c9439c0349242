"""Most attempts of the Potts model fail, so they are drawn in batches.

Each list gets a little spare room, where an attempt finds nothing. The rate of attempts then stays
the same while the lists change, and a batch holds until one of them outgrows its room.
"""

from math import exp, log
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.models.potts.engine import NO_MOVE, PottsMoves, move_site, propose
from kmc_epr.simulator.kernels.bonds import fetch_neighbours
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, prefetch, u64
from kmc_epr.simulator.kernels.random import Stream, exponential, uniform
from kmc_epr.simulator.lists import MOST_GROUPS, Home, Lists, home_of
from kmc_epr.simulator.selection import attempt_moves
from kmc_epr.simulator.slabs import Scope

PACE = 1 + 1 / 16  # what is beyond 1 pays for the spare room
LONGEST_BATCH = 64
LOOK_AHEAD = 3

BATCH = np.dtype(
    [
        ("length", np.int64),  # the most attempts that the next batch may have
        # For each group of rates:
        ("rooms", float, MOST_GROUPS),  # its tickets and its spare room
        ("rates_below", float, MOST_GROUPS + 1),  # the rate of attempts in all slower groups
        # For each attempt:
        ("shares", float, LONGEST_BATCH),  # of the rate of all attempts, at which it lies
        ("groups", np.uint64, LONGEST_BATCH + LOOK_AHEAD),
        ("places", np.uint64, LONGEST_BATCH + LOOK_AHEAD),  # in the group's list
        ("draws", float, LONGEST_BATCH),  # uniform below the group's bound
        ("survivals", float, LONGEST_BATCH),  # exp(−hazard) since the batch's first attempt
    ],
    align=True,
)


def new_batches(lanes: int) -> Array:
    batches = np.zeros(lanes, BATCH)
    batches["length"] = 1
    return batches


@helper
def _make_room(batch: Any, lists: Lists, home: Home) -> None:
    """Share the spare rate equally among the groups."""
    spare_rate = lists.totals[home] * (1 - 1 / lists.pace) / len(lists.bounds)
    for group in range(len(lists.bounds)):
        batch.rooms[group] = room = lists.sizes[home][group] + spare_rate / lists.bounds[group]
        batch.rates_below[group + 1] = batch.rates_below[group] + room * lists.bounds[group]


@helper
def _has_outgrown(batch: Any, lists: Lists, home: Home) -> bool:
    sizes, found = lists.sizes[home], False
    for group in range(len(lists.bounds)):
        found |= sizes[group] > batch.rooms[group]
    return found


@helper
def _draw_batch(batch: Any, least_survival: float, stream: Stream) -> tuple[int, bool, Stream]:
    """Draw attempts. Returns their number, and whether the window ends before another.

    Multiplying survivals adds up the exponential waiting times without a logarithm for each.
    """
    count, survival = 0, 1.0
    while survival >= least_survival:
        number = u64(count)
        batch.shares[number], stream = uniform(stream)
        batch.draws[number], stream = uniform(stream)
        batch.survivals[number] = survival
        count += 1
        if count == batch.length:
            return count, False, stream
        share, stream = uniform(stream)
        survival *= 1.0 - share
    return count, True, stream


@helper
def _locate(batch: Any, lists: Lists, home: Home, count: int) -> None:
    """Find each attempt's group, and its place in that list, in loops that become vector code."""
    groups, last_place = len(lists.bounds), lists.members.shape[3] - 1
    total, shares = batch.rates_below[groups], batch.shares
    for number in range(count):
        batch.groups[number] = 0
    for faster in range(1, groups):
        rate_below = batch.rates_below[faster]
        for number in range(count):
            batch.groups[number] += u64(shares[number] * total >= rate_below)
    for number in range(count):
        group = batch.groups[number]
        within = (shares[number] * total - batch.rates_below[group]) / lists.bounds[group]
        batch.places[number] = place = i64(min(within, last_place))
        batch.draws[number] *= lists.bounds[group]
        prefetch(lists.members[home][group], place)


@helper
def _site_of(batch: Any, lists: Lists, home: Home, number: int) -> int:
    return i64(lists.members[home][batch.groups[u64(number)], batch.places[u64(number)]])


@attempt_moves.serves(PottsMoves)
def _attempt_a_batch(
    moves: PottsMoves, frame: Array, scope: Scope, tally: Array, time_left: float, stream: Stream
) -> tuple[int, float, float, Stream]:
    lists, home = scope.lists, home_of(scope.lane, scope.colour)
    batch, rate = moves.batches[u64(scope.lane)], lists.totals[home]
    _make_room(batch, lists, home)
    count, reaches_end, stream = _draw_batch(batch, exp(-rate * time_left), stream)
    _locate(batch, lists, home, count)
    events = 0
    for number in range(count):
        coming = _site_of(batch, lists, home, number + LOOK_AHEAD)
        fetch_neighbours(frame, moves.bonds, coming)
        prefetch(lists.tickets, coming)
        if i64(batch.places[number]) >= lists.sizes[home][batch.groups[number]]:
            continue  # in the spare room
        site = _site_of(batch, lists, home, number)
        label, stream = propose(moves, frame, scope, site, batch.draws[number], stream)
        if label == NO_MOVE:
            continue
        fetch_neighbours(lists.tickets, moves.bonds, site)
        move_site(moves.bonds, frame, scope, site, label)
        events += 1
        if _has_outgrown(batch, lists, home):  # the rest of the batch is void
            count, reaches_end = number + 1, False
            break
    batch.length = min(2 * count + 2, LONGEST_BATCH)
    if len(tally):
        tally[0] += events
    elapsed = time_left if reaches_end else -log(batch.survivals[count - 1]) / rate
    hazard, stream = exponential(stream)
    return events, max(time_left - elapsed, 0.0), hazard, stream
