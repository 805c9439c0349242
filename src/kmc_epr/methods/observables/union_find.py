"""Finds clusters in frames by union-find, and counts them by size."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, u64


class Forest(NamedTuple):
    """A tree for each cluster. A site's parent lies before it, or is the site itself."""

    parents: Array  # [position]
    sizes: Array  # [position]: the caller sets 1 for each site of a cluster


def new_forest(grid: Grid) -> Forest:
    return Forest(np.arange(grid.size, dtype=np.int32), np.zeros(grid.size, np.int32))


@helper
def root_of(forest: Forest, site: int) -> int:
    """The site that stands for a site's cluster. The way there is halved for the next time."""
    parents = forest.parents
    while parents[u64(site)] != site:
        parents[u64(site)] = parents[u64(parents[u64(site)])]
        site = i64(parents[u64(site)])
    return site


@helper
def joined(forest: Forest, root: int, site: int) -> int:
    """Joins a site's cluster to that of a root. Returns the root of both."""
    other = root_of(forest, site)
    forest.parents[u64(max(root, other))] = min(root, other)
    return min(root, other)


@helper
def count_and_clear(forest: Forest, by_size: Array, power: float) -> float:
    """Counts the clusters in `size_bins`. Returns the sum of a power of their sizes."""
    parents, sizes, total = forest.parents, forest.sizes, 0.0
    for site in range(len(parents) - 1, -1, -1):
        size, parent = sizes[u64(site)], parents[u64(site)]
        sizes[u64(site)], parents[u64(site)] = 0, site
        if parent != site:
            sizes[u64(parent)] += size
        elif size:
            total += size**power if size > 1 else 1.0
            doublings = 0
            while size >> (doublings + 1):
                doublings += 1
            by_size[doublings] += 1
    return total
