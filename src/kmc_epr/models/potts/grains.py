"""Counts the unlike bonds and the grains of frames."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, first_of, label_at, without_first
from kmc_epr.kernels.bonds import Bonds, bond_count, bonds_of, end_of, kind_of, original, with_label
from kmc_epr.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import count_bits, i64, item, u64
from kmc_epr.methods.protocol import Samples
from kmc_epr.splitting.system import System

UNLIKE_ENDS, JOINS = range(2)


@helper
def _root(parents: Array, site: int) -> int:
    """The site that stands for a site's grain (union-find, with path halving)."""
    while parents[u64(site)] != site:
        parents[u64(site)] = parents[u64(parents[u64(site)])]
        site = i64(parents[u64(site)])
    return site


@kernel
def count_grains(frames: Array, bonds: Bonds, parents: Array, counts: Array) -> None:
    for row in range(len(frames)):
        frame, unlike, joins = frames[row], 0, 0
        for position in range(len(parents)):
            parents[position] = position
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO:
                continue
            kind, like = kind_of(bonds, site), with_label(frame, bonds, site, label_at(frame, site))
            unlike += bond_count(bonds, kind) - count_bits(u64(like))
            earlier, root = like & item(bonds.backward_sets, kind), _root(parents, site)
            while earlier:
                position = end_of(bonds, site, kind, first_of(earlier))
                earlier = without_first(earlier)
                if parents[u64(position)] != root:
                    other = _root(parents, original(frame, bonds, position))
                    joins += other != root
                    parents[u64(max(root, other))] = root = min(root, other)
        counts[row, UNLIKE_ENDS], counts[row, JOINS] = unlike, joins


class GrainCounter:
    """A grain is a set of sites of one state that bonds connect."""

    def __init__(self, system: System) -> None:
        grid = grid_for(system)
        self._arguments = (bonds_of(grid), np.empty(grid.size, np.int32))
        self._sites = system.lattice.sites

    def __call__(self, frames: Array) -> Samples:
        counts = np.zeros((len(frames), 2), np.int64)
        count_grains(frames, *self._arguments, counts)
        return {
            "unlike_neighbours": counts[:, UNLIKE_ENDS] / self._sites,
            "grain_size": self._sites / (self._sites - counts[:, JOINS]),
        }
