"""The moves of the Potts model, at a cost that does not depend on the number of states.

Each site is a ticket, listed by a bound on its total rate, which follows from its number of like
neighbours. An attempt there proposes the state of a random neighbour, or else a random state that
no neighbour has, and is accepted so that each move gets its exact rate.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import first_of, label_at, label_change, without_first
from kmc_epr.kernels.bonds import (
    Bonds,
    bonds_of,
    count_label,
    end_of,
    far_end,
    kind_of,
    original,
    with_label,
)
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.kernels.random import Stream, below
from kmc_epr.kernels.sites import change_site
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.lists import FIELDS, Lists, is_misplaced, put_in_list
from kmc_epr.simulator.slabs import Scope, Slabs, home_at, is_within, put_off

NO_MOVE = -1
POTTS_FIELDS = [*FIELDS, ("rate_index", np.uint16)]


class Potts(NamedTuple):
    """A site's rate index is its kind · (the most neighbours + 1) + its like neighbours."""

    bonds: Bonds
    states: int
    foreign: Array  # [rate index]: the rate at which a random state is proposed
    per_bond: Array  # [rate index]: the rate at which each neighbour's state is proposed
    chances: Array  # [rate index, neighbours in the new state]: of accepting that
    bounds: Array  # [rate index]: the rate of all proposals


def potts_model(potts: PottsRates, grid: Grid) -> Potts:
    bonds, rates, alike = bonds_of(grid), potts.by_counts, np.arange(potts.coordination + 1)
    counts = bonds.counts[:, None]
    # A state that m neighbours have is proposed m times as often, so each needs 1/m of its rate.
    needed = np.vstack([np.zeros_like(rates[0]), rates[1:] / alike[1:, None]])
    per_bond = np.maximum.accumulate(needed)[np.maximum(counts - alike, 0), alike]
    foreign = (potts.state_count - 1) * rates[0] * (alike <= counts)
    chances = needed.T / np.where(per_bond > 0, per_bond, np.inf)[..., None]
    by_index = foreign.ravel(), per_bond.ravel(), chances.reshape(-1, len(alike))
    return Potts(bonds, potts.state_count, *by_index, (counts * per_bond + foreign).ravel())


@helper
def _list_site(
    frame: Array, lists: Lists, slabs: Slabs | None, scope: Scope, site: int, index: int
) -> None:
    lists.tickets[u64(site)].rate_index = index
    if is_misplaced(lists, site, index):
        put_in_list(lists, home_at(frame, slabs, scope, site), site, index)


@helper
def list_potts(
    frame: Array, potts: Potts, lists: Lists, slabs: Slabs | None, scope: Scope, site: int
) -> None:
    alike = count_label(frame, potts.bonds, site, label_at(frame, site))
    index = kind_of(potts.bonds, site) * potts.chances.shape[1] + alike
    _list_site(frame, lists, slabs, scope, site, index)


@helper
def propose(
    frame: Array, potts: Potts, lists: Lists, site: int, proposal: float, stream: Stream
) -> tuple[int, Stream]:
    """The site's new label, or NO_MOVE. `proposal` is uniform below the rate of its attempts."""
    bonds, index, old = potts.bonds, lists.tickets[u64(site)].rate_index, label_at(frame, site)
    if proposal < potts.foreign[index]:
        new, stream = below(stream, potts.states - 1)
        new += new >= old
        return NO_MOVE if count_label(frame, bonds, site, new) else new, stream
    # The whole part of this picks a bond, and the fraction decides. A gap leads to the site itself.
    kind, among_bonds = (
        kind_of(bonds, site),
        (proposal - potts.foreign[index]) / potts.per_bond[index],
    )
    bond = i64(min(bonds.offsets.shape[1] - 1.0, among_bonds))
    new = label_at(frame, far_end(bonds, site, kind, bond))
    chance = potts.chances[index, u64(count_label(frame, bonds, site, new))]
    return new if among_bonds - bond < chance * (new != old) else NO_MOVE, stream


@helper
def move_site(
    frame: Array, potts: Potts, lists: Lists, slabs: Slabs | None, scope: Scope, site: int, new: int
) -> None:
    bonds, kind, old = potts.bonds, kind_of(potts.bonds, site), label_at(frame, site)
    in_old, in_new = with_label(frame, bonds, site, old), with_label(frame, bonds, site, new)
    change_site(frame, bonds, site, label_change(old, new))
    gain = count_bits(u64(in_new)) - count_bits(u64(in_old))
    _list_site(frame, lists, slabs, scope, site, lists.tickets[u64(site)].rate_index + gain)
    touched = in_old | in_new
    while touched:
        bond, touched = first_of(touched), without_first(touched)
        other = original(frame, bonds, end_of(bonds, site, kind, bond))
        if is_within(frame, slabs, scope, other):
            gain = 2 * (in_new >> bond & 1) - 1
            others_index = lists.tickets[u64(other)].rate_index + gain
            _list_site(frame, lists, slabs, scope, other, others_index)
        else:
            put_off(slabs, scope.lane, other)
