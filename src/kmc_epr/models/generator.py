"""Applies a model's rates to many whole configurations at once, in plain NumPy."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.unit_cell import MISSING, direction_of
from kmc_epr.models.potts import PottsRates
from kmc_epr.models.rates import Rates
from kmc_epr.models.tables import ON_SITE, RateTables


class Transitions(NamedTuple):
    """What one channel at one anchor does to the configurations in which its rate is not zero."""

    rows: Array
    rates: Array
    targets: Array  # [row, site among the active ones]
    anchor: int
    partner: int
    origins: Array  # the end that starts the move
    moves: Array  # its place among the declared ones


@lru_cache(maxsize=8)
def _neighbours_and_kinds(lattice: Lattice) -> tuple[Array, Array]:
    return lattice.neighbour_table(), lattice.site_kinds()


def transitions(
    tables: RateTables, lattice: Lattice, configurations: Array, active: Sequence[int] | None = None
) -> Iterator[Transitions]:
    """Every move out of the configurations [row, site] that changes only `active` sites."""
    channels, (neighbours, kinds) = tables.channels, _neighbours_and_kinds(lattice)
    sites = list(range(lattice.sites) if active is None else active)
    changeable = configurations[:, sites]
    for anchor in sites:
        for channel, axis in enumerate(channels.axis):
            partner = anchor
            if axis != ON_SITE:
                partner = int(neighbours[anchor, direction_of(axis, forwards=True)])
            if partner not in sites:
                continue
            a, b = configurations[:, anchor], configurations[:, partner]
            index = channels.base[channel, a, b]
            for end, site in enumerate((anchor, partner)):
                index += channels.kind_codes[channel, end, kinds[site]]
                weights = channels.weights[channel, end]
                for direction in np.flatnonzero(weights.any(axis=1)):
                    if (neighbour := neighbours[site, direction]) != MISSING:
                        index += weights[direction][configurations[:, neighbour]]
            rows = np.flatnonzero(channels.rates[index])
            a, b, targets = a[rows], b[rows], changeable[rows]
            targets[:, sites.index(anchor)] = a ^ channels.change[channel, a, b, 0]
            targets[:, sites.index(partner)] = b ^ channels.change[channel, a, b, 1]
            origins = channels.origin[channel, a, b]
            moves = origins * 0 if tables.declared is None else tables.declared[channel, a, b]
            rates = channels.rates[index[rows]]
            yield Transitions(rows, rates, targets, anchor, partner, origins, moves)


def _potts_transitions(
    potts: PottsRates, lattice: Lattice, configurations: Array
) -> Iterator[Transitions]:
    neighbours, _ = _neighbours_and_kinds(lattice)
    for site, others in enumerate(neighbours):
        around, old = configurations[:, others[others != MISSING]], configurations[:, site]
        alike = (around == old[:, None]).sum(axis=1)
        for new in range(potts.count):
            rates = potts.by_counts[(around == new).sum(axis=1), alike]
            rows = np.flatnonzero((rates > 0) & (old != new))
            targets, zeros = configurations[rows], np.zeros_like(rows)
            targets[:, site] = new
            yield Transitions(rows, rates[rows], targets, site, site, zeros, zeros)


def all_transitions(rates: Rates, lattice: Lattice, configurations: Array) -> Iterator[Transitions]:
    if isinstance(rates, PottsRates):
        return _potts_transitions(rates, lattice, configurations)
    assert isinstance(rates, RateTables)
    return transitions(rates, lattice, configurations)
