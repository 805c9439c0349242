"""The moves of the Potts model, at a cost that does not depend on the number of states.

Each site is a ticket, listed by a bound on its total rate, which follows from its number of like
neighbours. An attempt there proposes the label of a random neighbour, or else a random *foreign*
label, which no neighbour may have. It is accepted so that each move gets its exact rate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import first_of, is_in, label_at, label_change, without_first
from kmc_epr.kernels.bonds import Bonds, count_label, end_of, far_end, kind_of, original, with_label
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.kernels.random import Stream, below
from kmc_epr.kernels.sites import change_site
from kmc_epr.simulator.lists import TICKET
from kmc_epr.simulator.selection import list_slot
from kmc_epr.simulator.slabs import Scope, is_within, list_ticket, put_off

if TYPE_CHECKING:
    from kmc_epr.models.potts.rates import PottsRates

NO_MOVE = -1
POTTS_TICKET = np.dtype([*TICKET.descr, ("rate_index", np.uint16)])


class Proposals(NamedTuple):
    """A site's rate index is its kind · (the most neighbours + 1) + its like neighbours."""

    foreign: Array  # [rate index]: the rate at which a random label is proposed
    per_bond: Array  # [rate index]: the rate at which each neighbour's label is proposed
    chances: Array  # [rate index, neighbours with that label]: of accepting a neighbour's label
    totals: Array  # [rate index]: the rate of all proposals


class PottsMoves(NamedTuple):
    bonds: Bonds
    states: int
    proposals: Proposals
    batches: Array  # [lane]: a BATCH of batches.py


def tabulate_proposals(potts: PottsRates, bonds: Bonds) -> Proposals:
    rates, alike = potts.by_counts, np.arange(potts.coordination + 1)
    neighbours = bonds.counts[:, None]  # [kind, 1], so that the tables are [kind, alike]
    # A label that m neighbours have is proposed m times as often, so each needs 1/m of its rate.
    needed = np.vstack([np.zeros_like(rates[0]), rates[1:] / alike[1:, None]])
    # A bond proposes at the most that it needs for any m up to the site's unlike neighbours.
    per_bond = np.maximum.accumulate(needed)[np.maximum(neighbours - alike, 0), alike]
    foreign = np.where(alike <= neighbours, (potts.state_count - 1) * rates[0], 0.0)
    chances = needed.T / np.where(per_bond > 0, per_bond, np.inf)[..., None]
    totals = neighbours * per_bond + foreign
    return Proposals(
        foreign.ravel(), per_bond.ravel(), chances.reshape(-1, len(alike)), totals.ravel()
    )


@helper
def _index_of(scope: Scope, site: int) -> int:
    """The rate index under which a site is listed."""
    return scope.lists.tickets[u64(site)].rate_index


@helper
def _list_site(frame: Array, scope: Scope, site: int, index: int) -> None:
    scope.lists.tickets[u64(site)].rate_index = index
    list_ticket(frame, scope, site, site, index)


@list_slot.serves(PottsMoves)
def _list_afresh(moves: PottsMoves, frame: Array, scope: Scope, site: int, channel: int) -> None:
    alike = count_label(frame, moves.bonds, site, label_at(frame, site))
    indices_per_kind = moves.proposals.chances.shape[1]
    _list_site(frame, scope, site, kind_of(moves.bonds, site) * indices_per_kind + alike)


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
    # The whole part of this picks a bond, and the fraction decides. A bond that the site lacks
    # leads to the site itself.
    among_bonds = (draw - proposals.foreign[index]) / proposals.per_bond[index]
    bond = i64(min(bonds.offsets.shape[1] - 1.0, among_bonds))
    new = label_at(frame, far_end(bonds, site, kind_of(bonds, site), bond))
    chance = proposals.chances[index, u64(count_label(frame, bonds, site, new))]
    is_accepted = (new != old) & (among_bonds - bond < chance)  # `and` would cost a branch
    return new if is_accepted else NO_MOVE, stream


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
