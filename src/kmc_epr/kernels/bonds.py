"""A site's bonds as a list without gaps, for kernels that are compiled once for all lattices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, label_at
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, u64


class Bonds(NamedTuple):
    offsets: Array  # [kind, bond]: first those that point forwards
    counts: Array  # [kind]
    forward_counts: Array  # [kind]
    kinds: Array  # [position]
    next_image: Array  # as in Geometry


@lru_cache(maxsize=1)
def bonds_of(grid: Grid) -> Bonds:
    geometry = grid.geometry
    forwards_first = np.concatenate([geometry.offsets[:, 1::2], geometry.offsets[:, ::2]], axis=1)
    gaps_last = np.argsort(forwards_first == 0, axis=1, kind="stable")
    return Bonds(
        offsets=np.take_along_axis(forwards_first, gaps_last, axis=1),
        counts=np.count_nonzero(geometry.offsets, axis=1),
        forward_counts=np.count_nonzero(geometry.offsets[:, 1::2], axis=1),
        kinds=geometry.kinds if len(geometry.kinds) else np.zeros(grid.size, np.uint16),
        next_image=geometry.next_image,
    )


@helper
def kind_of(bonds: Bonds, site: int) -> int:
    return i64(item(bonds.kinds, site))


@helper
def bond_count(bonds: Bonds, kind: int) -> int:
    return item(bonds.counts, kind)


@helper
def far_end(bonds: Bonds, site: int, kind: int, bond: int) -> int:
    """The neighbour, or an image of it."""
    return site + item(bonds.offsets, kind * bonds.offsets.shape[1] + bond)


@helper
def original(frame: Array, bonds: Bonds, position: int) -> int:
    """The site of which a position may be an image."""
    while frame[u64(position)] & HALO:
        position = i64(bonds.next_image[u64(position)])
    return position


@helper
def count_label(frame: Array, bonds: Bonds, site: int, label: int) -> int:
    """The site's neighbours that have it."""
    kind, count = kind_of(bonds, site), 0
    for bond in range(bond_count(bonds, kind)):
        count += label_at(frame, far_end(bonds, site, kind, bond)) == label
    return count
