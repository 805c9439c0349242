"""Applies a model's tables to many whole configurations at once, in plain NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.models.tables import RateTables


class Transitions(NamedTuple):
    """What one channel at one anchor does to the configurations in which its rate is not zero."""

    rows: Array
    rates: Array
    targets: Array  # [row, site]
    anchor: int
    partner: int
    origins: Array  # the site that starts the move


def neighbour_table(shape: tuple[int, ...]) -> Array:
    """[site, direction], with sites numbered in C order."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    shifted = [np.roll(sites, -step, axis) for axis in range(len(shape)) for step in (-1, 1)]
    return np.stack([table.ravel() for table in shifted], axis=1)


def transitions(
    tables: RateTables, shape: tuple[int, ...], configurations: Array, active: Array | None = None
) -> Iterator[Transitions]:
    """Every move out of the configurations [row, site] that changes only `active` sites."""
    channels, neighbours = tables.channels, neighbour_table(shape)
    sites = range(len(neighbours)) if active is None else active.tolist()
    for anchor in sites:
        for channel, axis in enumerate(channels.axis):
            partner = int(neighbours[anchor, 2 * axis + 1]) if axis >= 0 else anchor
            if partner not in sites:
                continue
            a, b = configurations[:, anchor], configurations[:, partner]
            index = channels.base[channel, a, b]
            for end, site in enumerate((anchor, partner)):
                for direction, neighbour in enumerate(neighbours[site]):
                    index += channels.weights[channel, end, direction][configurations[:, neighbour]]
            rows = np.flatnonzero(channels.rates[index])
            a, b, targets = a[rows], b[rows], configurations[rows]
            targets[:, anchor] = a ^ channels.change[channel, a, b, 0]
            targets[:, partner] = b ^ channels.change[channel, a, b, 1]
            origins = np.where(channels.origin[channel, a, b], partner, anchor)
            yield Transitions(rows, channels.rates[index[rows]], targets, anchor, partner, origins)
