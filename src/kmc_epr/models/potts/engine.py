"""The moves of the Potts model, at a cost that does not depend on the number of states.

Each site is a ticket, listed by a bound on its total rate, which follows from its number of like
neighbours. An attempt there proposes the label of a random unlike neighbour, or else a random
*foreign* label, which no neighbour may have. It is accepted so that each move gets its exact rate.
Under `moves: distinct` it proposes each label of the unlike neighbours equally often.
"""

from math import exp, log
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bits import (
    first_of,
    is_in,
    label_at,
    label_change,
    nth_of,
    without_first,
)
from kmc_epr.simulator.kernels.bonds import (
    Bonds,
    bonds_of,
    count_label,
    end_of,
    fetch_neighbours,
    kind_of,
    like_bonds,
    original,
    with_label,
)
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import count_bits, i64, prefetch, u64
from kmc_epr.simulator.kernels.random import Stream, below, exponential, uniform
from kmc_epr.simulator.kernels.sites import change_site
from kmc_epr.simulator.propensity import propensities, propensity_at
from kmc_epr.simulator.rates import Dynamics
from kmc_epr.simulator.selection import (
    MOST_GROUPS,
    TICKET,
    Home,
    Lists,
    Scope,
    attempt_moves,
    home_of,
    is_within,
    list_slot,
    list_ticket,
    put_off,
)

NO_MOVE = -1
POTTS_TICKET = np.dtype([*TICKET.descr, ("rate_index", np.uint16)])


class Proposals(NamedTuple):
    """A site's rate index is its kind · (the most neighbours + 1) + its like neighbours."""

    foreign: Array  # [rate index]: the rate at which a random label is proposed
    per_bond: Array  # [rate index]: the rate at which each unlike neighbour's label is proposed
    chances: Array  # [rate index, neighbours with that label]: of accepting a neighbour's label
    totals: Array  # [rate index]: the rate of all proposals
    # [like neighbours, neighbours with another label]: what each of those adds to the propensity,
    # beyond the rate that their label would have if it were foreign.
    gains: Array


class PottsMoves(NamedTuple):
    bonds: Bonds
    states: int
    shared_attempts: int  # z under `moves: distinct`, and otherwise 0
    proposals: Proposals
    batches: Array  # [lane]: a BATCH


def tabulate_proposals(potts: PottsRates, bonds: Bonds) -> Proposals:
    rates, alike = potts.by_counts, np.arange(potts.coordination + 1)
    neighbours = bonds.counts[:, None]  # [kind, 1], so that the tables are [kind, alike]
    # A label that m neighbours have is proposed m times as often, so each needs 1/m of its rate.
    needed = np.vstack([np.zeros_like(rates[0]), rates[1:] / alike[1:, None]])
    if potts.shared_attempts:  # it is proposed along one bond only, and `propose` divides by k
        needed = potts.shared_attempts * rates
    # A bond proposes at the most that it needs for any m up to the site's unlike neighbours.
    unlike = np.maximum(neighbours - alike, 0)
    per_bond = np.maximum.accumulate(needed)[unlike, alike]
    foreign = np.where(alike <= neighbours, (potts.state_count - 1) * rates[0], 0.0)
    with np.errstate(over="ignore"):  # only for counts that cannot occur
        chances = needed.T / np.where(per_bond > 0, per_bond, np.inf)[..., None]
    totals = unlike * per_bond + foreign
    gains = ((rates - rates[0]) / np.maximum(alike, 1)[:, None]).T.copy()
    if potts.shared_attempts:
        totals, gains = per_bond, needed.T.copy()
    return Proposals(
        foreign.ravel(), per_bond.ravel(), chances.reshape(-1, len(alike)), totals.ravel(), gains
    )


@helper
def _index_of(scope: Scope, site: int) -> int:
    """The rate index under which a site is listed."""
    return scope.lists.tickets[u64(site)].rate_index


@helper
def _list_site(frame: Array, scope: Scope, site: int, index: int) -> None:
    scope.lists.tickets[u64(site)].rate_index = index
    list_ticket(frame, scope, site, site, index)


@helper
def _rate_index(moves: PottsMoves, site: int, alike: int) -> int:
    return kind_of(moves.bonds, site) * moves.proposals.chances.shape[1] + alike


@helper
def _unlike_bonds(frame: Array, bonds: Bonds, site: int) -> int:
    return bonds.sets[u64(kind_of(bonds, site))] & ~like_bonds(frame, bonds, site)


@helper
def _label_along(frame: Array, bonds: Bonds, site: int, bit: int) -> int:
    return label_at(frame, end_of(bonds, site, kind_of(bonds, site), bit))


@helper
def _proposing_bonds(moves: PottsMoves, frame: Array, site: int) -> tuple[int, int]:
    """The bonds whose labels are proposed, and the number by which their rates are divided.

    These are all unlike bonds and 1; or under `moves: distinct`, one for each of k labels, and k.
    """
    bonds = moves.bonds
    unlike, chosen = _unlike_bonds(frame, bonds, site), 0
    if not moves.shared_attempts:
        return unlike, 1
    while unlike:
        bond = first_of(unlike)
        chosen |= 1 << bond
        unlike &= ~with_label(frame, bonds, site, _label_along(frame, bonds, site, bond))
    return chosen, max(count_bits(u64(chosen)), 1)


@list_slot.serves(PottsMoves)
def _list_afresh(moves: PottsMoves, frame: Array, scope: Scope, site: int, channel: int) -> None:
    alike = count_bits(u64(like_bonds(frame, moves.bonds, site)))
    _list_site(frame, scope, site, _rate_index(moves, site, alike))


@propensity_at.serves(PottsMoves)
def _propensity_at(moves: PottsMoves, frame: Array, site: int) -> float:
    """A sum over bonds is faster than one over labels, since no term waits for another."""
    bonds = moves.bonds
    alike = count_bits(u64(like_bonds(frame, bonds, site)))
    unlike, sharers = _proposing_bonds(moves, frame, site)
    total = moves.proposals.foreign[u64(_rate_index(moves, site, alike))]
    gains = moves.proposals.gains[u64(alike)]
    while unlike:
        label = _label_along(frame, bonds, site, first_of(unlike))
        total += gains[u64(count_label(frame, bonds, site, label))]
        unlike = without_first(unlike)
    return total / sharers


@helper
def propose(
    moves: PottsMoves, frame: Array, scope: Scope, site: int, draw: float, stream: Stream
) -> tuple[int, Stream]:
    """The site's new label, or NO_MOVE. `draw` is uniform below the rate of its attempts."""
    bonds, proposals = moves.bonds, moves.proposals
    index, old = _index_of(scope, site), label_at(frame, site)
    if draw < proposals.foreign[index]:
        new, stream = below(stream, moves.states - 1)
        if new >= old:
            new += 1
        return NO_MOVE if count_label(frame, bonds, site, new) else new, stream
    unlike, sharers = _proposing_bonds(moves, frame, site)
    if not unlike:
        return NO_MOVE, stream
    # The whole part of this picks one of the unlike bonds, and the rest decides.
    among_bonds = sharers * (draw - proposals.foreign[index]) / proposals.per_bond[index]
    number = i64(min(count_bits(u64(unlike)) - 1.0, among_bonds))
    new = _label_along(frame, bonds, site, nth_of(unlike, number, len(bonds.runs[0].ends)))
    chance = proposals.chances[index, u64(count_label(frame, bonds, site, new))]
    return new if among_bonds - number < chance else NO_MOVE, stream


@helper
def move_site(bonds: Bonds, frame: Array, scope: Scope, site: int, new: int) -> None:
    """Give a site a new label, and list again each site that gains or loses a like neighbour."""
    kind, old = kind_of(bonds, site), label_at(frame, site)
    lost, gained = with_label(frame, bonds, site, old), with_label(frame, bonds, site, new)
    change_site(frame, bonds, site, label_change(old, new))
    gain = count_bits(u64(gained)) - count_bits(u64(lost))
    _list_site(frame, scope, site, _index_of(scope, site) + gain)
    changed = lost | gained
    while changed:
        bond, changed = first_of(changed), without_first(changed)
        other = original(frame, bonds, end_of(bonds, site, kind, bond))
        if is_within(frame, scope, other):
            gain = 1 if is_in(gained, bond) else -1
            _list_site(frame, scope, other, _index_of(scope, other) + gain)
        else:
            put_off(scope.slabs, scope.lane, other)


# ── Most attempts of the Potts model fail, so they are drawn in batches.
#
# Each list gets a little spare room, where an attempt finds nothing. The rate of attempts then
# stays the same while the lists change, and a batch holds until one of them outgrows its room.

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
        size, bound = lists.sizes[home][group], lists.bounds[group]
        batch.rooms[group] = size + spare_rate / bound  # inf for a rate near 1e-308
        batch.rates_below[group + 1] = batch.rates_below[group] + size * bound + spare_rate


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


# ── The moves as the chain and the engine see them.


class PottsDynamics(Dynamics):
    ticket, pace = POTTS_TICKET, PACE

    def __init__(self, rates: PottsRates, grid: Grid) -> None:
        self._rates, self._bonds = rates, bonds_of(grid)
        self._proposals = tabulate_proposals(rates, self._bonds)
        self.listed_rates = self._proposals.totals

    def listed_moves(self, lanes: int) -> PottsMoves:
        states, attempts = self._rates.state_count, self._rates.shared_attempts
        return PottsMoves(self._bonds, states, attempts, self._proposals, new_batches(lanes))

    def propensities(self, frame: Array, sites: Array) -> Array:
        return propensities(self.listed_moves(1), frame, sites)
