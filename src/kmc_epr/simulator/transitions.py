"""Applies rate tables to many whole configurations at once, in plain NumPy."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING, direction_of
from kmc_epr.simulator.rate_tables import ON_SITE, RateTables
from kmc_epr.simulator.rates import Transitions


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
