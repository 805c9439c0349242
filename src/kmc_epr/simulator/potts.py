"""The engine of the Potts model. Its work per move does not depend on the number of states.

Each site is listed by a bound on its total rate, which follows from its number of like neighbours.
An attempt there proposes the state of a random unlike neighbour, or else a random state that no
neighbour has, and is accepted so that each move gets its exact rate.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, colour_at, label_at, label_change
from kmc_epr.kernels.bonds import (
    Bonds,
    bond_count,
    bonds_of,
    count_label,
    far_end,
    kind_of,
    original,
)
from kmc_epr.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.random import Stream, below, bernoulli, exponential, open_stream, save_stream
from kmc_epr.kernels.sites import change_site
from kmc_epr.models.potts import PottsRates
from kmc_epr.simulator.engine import Counts, Selection
from kmc_epr.simulator.lists import (
    EVERY_COLOUR,
    Lists,
    draw_slot,
    new_lists,
    put_in_list,
    sum_rates,
)
from kmc_epr.simulator.windows import Windows, copy_part, order_step, skip_quiet_steps
from kmc_epr.splitting.system import System

NO_MOVE = -1


class Proposals(NamedTuple):
    """A site's rate index is its kind · (the most neighbours + 1) + its like neighbours."""

    states: int
    rates: Array  # [neighbours in the new state, in the old one]
    per_bond: Array  # [rate index]: the rate at which each unlike neighbour's state is proposed
    bounds: Array  # [rate index]: the rate of all proposals
    foreign_share: Array  # [rate index]: of those, the share that draw a random state
    alike: Array  # [position]: the site's like neighbours


def _proposals(potts: PottsRates, bonds: Bonds) -> Proposals:
    rates, alike = potts.by_counts, np.arange(potts.coordination + 1)
    unlike = np.maximum(bonds.counts[:, None] - alike, 0)
    # A state that m neighbours have is proposed m times as often, so each needs 1/m of its rate.
    needed = np.vstack([np.zeros_like(rates[0]), rates[1:] / alike[1:, None]])
    per_bond = np.maximum.accumulate(needed)[unlike, alike]
    foreign = (potts.count - 1) * rates[0] * (alike <= bonds.counts[:, None])
    bounds = unlike * per_bond + foreign
    share = np.divide(foreign, bounds, out=np.zeros_like(bounds), where=bounds > 0)
    counts = np.empty(len(bonds.kinds), np.uint8)
    return Proposals(potts.count, rates, per_bond.ravel(), bounds.ravel(), share.ravel(), counts)


@helper
def _rate_index(bonds: Bonds, proposals: Proposals, site: int) -> int:
    return kind_of(bonds, site) * len(proposals.rates) + i64(proposals.alike[u64(site)])


@helper
def _relist(frame: Array, bonds: Bonds, proposals: Proposals, lists: Lists, site: int) -> None:
    put_in_list(lists, site, colour_at(frame, site), _rate_index(bonds, proposals, site))


@helper
def _unlike_label(frame: Array, bonds: Bonds, site: int, number: int) -> int:
    """That of the site's unlike neighbour with this number."""
    kind, own, bond, label = kind_of(bonds, site), label_at(frame, site), 0, 0
    while number >= 0:
        label = label_at(frame, far_end(bonds, site, kind, bond))
        bond, number = bond + 1, number - i64(label != own)
    return label


@helper
def _attempt(
    frame: Array, bonds: Bonds, proposals: Proposals, site: int, bound: float, stream: Stream
) -> tuple[int, Stream]:
    """The site's new label, or NO_MOVE. Attempts come at the rate `bound`."""
    index, alike = u64(_rate_index(bonds, proposals, site)), i64(proposals.alike[u64(site)])
    is_proposed, stream = bernoulli(stream, proposals.bounds[index] / bound)
    if not is_proposed:
        return NO_MOVE, stream
    is_foreign, stream = bernoulli(stream, proposals.foreign_share[index])
    if is_foreign:
        label, stream = below(stream, proposals.states - 1)
        label += label >= label_at(frame, site)
        return NO_MOVE if count_label(frame, bonds, site, label) else label, stream
    number, stream = below(stream, bond_count(bonds, kind_of(bonds, site)) - alike)
    label = _unlike_label(frame, bonds, site, number)
    sharing = count_label(frame, bonds, site, label)
    needed = proposals.rates[u64(sharing), u64(alike)] / sharing
    is_accepted, stream = bernoulli(stream, needed / proposals.per_bond[index])
    return label if is_accepted else NO_MOVE, stream


@helper
def _move(
    frame: Array, bonds: Bonds, proposals: Proposals, lists: Lists, site: int, new: int
) -> None:
    kind, old, alike = kind_of(bonds, site), label_at(frame, site), 0
    change_site(frame, bonds, site, label_change(old, new))
    for bond in range(bond_count(bonds, kind)):
        position = far_end(bonds, site, kind, bond)
        gain = i64(label_at(frame, position) == new) - i64(label_at(frame, position) == old)
        if gain:
            other = original(frame, bonds, position)
            proposals.alike[u64(other)] += gain
            _relist(frame, bonds, proposals, lists, other)
            alike += gain > 0
    proposals.alike[u64(site)] = alike
    _relist(frame, bonds, proposals, lists, site)


@kernel
def list_sites(frame: Array, bonds: Bonds, proposals: Proposals, lists: Lists) -> None:
    for site in range(len(frame) - SPARE_BYTES):
        if not frame[site] & HALO:
            proposals.alike[site] = count_label(frame, bonds, site, label_at(frame, site))
            _relist(frame, bonds, proposals, lists, site)


@kernel
def advance_potts(
    frame: Array,
    bonds: Bonds,
    proposals: Proposals,
    lists: Lists,
    windows: Windows,
    dt: float,
    stream_words: Array,
    hazard: Array,
    frames: Array,
    steps_per_frame: int,
    events: Array,
) -> None:
    stream, hazard_left, overall = (
        open_stream(stream_words),
        hazard[0],
        sum_rates(lists, EVERY_COLOUR),
    )
    for row in range(len(frames)):
        steps = steps_per_frame
        while True:
            hazard_left, steps = skip_quiet_steps(hazard_left, overall * dt, steps)
            if steps == 0:
                break
            steps -= 1
            stream = order_step(windows, stream)
            for window in windows.order:
                colour, time_left = windows.colours[u64(window)], windows.durations[u64(window)]
                events_before = events[row]
                while hazard_left < lists.totals[u64(colour)] * time_left:
                    time_left = max(time_left - hazard_left / lists.totals[u64(colour)], 0.0)
                    hazard_left, stream = exponential(stream)
                    site, bound, stream = draw_slot(lists, colour, stream)
                    label, stream = _attempt(frame, bonds, proposals, site, bound, stream)
                    if label != NO_MOVE:
                        _move(frame, bonds, proposals, lists, site, label)
                        sum_rates(lists, 1 << colour)
                        events[row] += 1
                hazard_left -= lists.totals[u64(colour)] * time_left
                if events[row] > events_before:  # the other colours' totals can wait until here
                    overall = sum_rates(lists, EVERY_COLOUR)
        copy_part(frame, frames, row, 0, 1)
    save_stream(stream_words, stream)
    hazard[0] = hazard_left


class PottsEngine(Selection):
    def __init__(self, system: System, grid: Grid, counts_moves: bool = False) -> None:
        assert system.potts
        bonds, partition = bonds_of(grid), system.partition
        proposals, most = _proposals(system.potts, bonds), partition.most_sites_of_a_colour
        super().__init__(
            system, new_lists(proposals.bounds, partition.colour_count, grid.size, most)
        )
        self._fixed, self._columns = (bonds, proposals, self._lists), int(counts_moves)

    @property
    def attempt_rate(self) -> float:
        """Of the whole lattice, as it is listed now."""
        return float(
            self._lists.sizes.reshape(len(self._lists.totals), -1).sum(axis=0) @ self._lists.bounds
        )

    def _list_all(self) -> None:
        list_sites(self._frame, *self._fixed)

    def _run(self, windows: Windows, dt: float, frames: Array, steps_per_frame: int) -> Counts:
        events = np.zeros(len(frames), np.int64)
        advance_potts(
            self._frame, *self._fixed, windows, dt, *self._clock, frames, steps_per_frame, events
        )
        return Counts(int(events.sum()), events[:, None][:, : self._columns])
