"""The coefficients of the Potts model, with any number of states.

Where a frame has many clusters that can move, a random share of them stands for all. The frame
itself seeds the choice, so that the number of threads cannot change it.
"""

import zlib
from functools import lru_cache

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.cluster_list import clusters_by_shape
from kmc_epr.methods.protocol import Samples
from kmc_epr.models.potts.cluster import Cluster, cluster_terms, new_cluster
from kmc_epr.models.potts.helped import helped_term
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bits import label_at
from kmc_epr.simulator.kernels.bonds import Bonds, bond_count, bonds_of, count_label, kind_of
from kmc_epr.simulator.kernels.grid import Grid, grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import i64
from kmc_epr.simulator.system import System

MOST_CLUSTERS = {2: 2**14, 3: 2**12}  # in one frame, by the scheme's order
MOST_HELPED_SITES = 2**8


@kernel
def mark_mobile(frame: Array, bonds: Bonds, rates: Array, sites: Array, is_mobile: Array) -> None:
    """Marks the sites that could move if all their unlike neighbours agreed."""
    for site in sites:
        alike = count_label(frame, bonds, i64(site), label_at(frame, site))
        is_mobile[site] = rates[bond_count(bonds, kind_of(bonds, i64(site))) - alike, alike] > 0.0


@kernel
def sum_potts_terms(
    frame: Array, bonds: Bonds, cluster: Cluster, clusters: Array, helped: Array, scratch: Array
) -> tuple[float, float, float]:
    """A and E of the clusters, and A of the helped sites."""
    a = e = helped_a = 0.0
    for number in range(len(clusters)):
        more_a, more_e = cluster_terms(frame, bonds, cluster, clusters[number])
        a, e = a + more_a, e + more_e
    for site in helped:
        helped_a += helped_term(frame, bonds, cluster, site, scratch)
    return a, e, helped_a


@lru_cache(maxsize=1)
def _across_cuts(grid: Grid, order: int) -> Array:
    """The positions of the clusters that span a cut, as [cluster, member]."""
    return np.concatenate([members for _, members in clusters_by_shape(grid, order)])


def _some(items: Array, most: int, random: np.random.Generator) -> tuple[Array, float]:
    """A random choice of at most so many items, and how many each stands for."""
    if len(items) <= most:
        return items.astype(np.int64), 1.0
    return items[random.choice(len(items), most, replace=False)].astype(np.int64), len(items) / most


class PottsEstimator:
    def __init__(self, potts: PottsRates, system: System) -> None:
        grid, self._order = grid_for(system), system.scheme.order
        self._bonds, self._cluster = bonds_of(grid), new_cluster(potts, system)
        self._clusters = _across_cuts(grid, self._order)
        self._sites = grid.positions(system.partition.near_a_cut(2))
        needs_help = self._order == 3 and not potts.moves_in_any_order
        self._helped = grid.positions(system.partition.near_a_cut(1) & needs_help)
        self._is_mobile = np.zeros(grid.size, bool)
        self._scratch = np.zeros((2, (potts.coordination + 1) ** 2 + 1), np.int64)

    def _terms(self, frame: Array) -> tuple[float, float]:
        mark_mobile(frame, self._bonds, self._cluster.rates, self._sites, self._is_mobile)
        mobile = self._clusters[self._is_mobile[self._clusters].any(axis=1)]
        random = np.random.default_rng(zlib.crc32(frame.data))
        clusters, cluster_weight = _some(mobile, MOST_CLUSTERS[self._order], random)
        helped, helped_weight = _some(self._helped, MOST_HELPED_SITES, random)
        a, e, helped_a = sum_potts_terms(
            frame, self._bonds, self._cluster, clusters, helped, self._scratch
        )
        return a * cluster_weight + helped_a * helped_weight, e * cluster_weight

    def __call__(self, frames: Array) -> Samples:
        a, e = np.array([self._terms(frame) for frame in frames]).T
        # In detailed balance every order of a cluster's moves is possible, so no step is one-way.
        return {"A": a, "E": e, "W": np.zeros(len(frames))}
