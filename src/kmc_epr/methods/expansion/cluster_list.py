"""Lists the connected sets of two or three sites that span a cut, each once, and sorts them.

Clusters of one pattern have the same colours, and their members add the same to each other's codes.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.conflicts import Place
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.simulator.kernels.bits import COLOURS
from kmc_epr.simulator.kernels.grid import Grid

MEMBERS = 3
NO_MEMBER = -1  # the colour of a pair's third


class ClusterList(NamedTuple):
    positions: Array  # [cluster, member]; a pair repeats its first
    patterns: Array  # [cluster]
    colours: Array  # [pattern, member]
    couplings: Array  # [pattern, i, j, state]: what j in this state adds to i's neighbour code


def _links(lattice: Lattice, places: list[Place]) -> Array:
    """Whether member j is i's neighbour in a direction, as [i, j, direction]."""
    links = np.zeros((MEMBERS, MEMBERS, len(lattice.unit_cell.offsets)), bool)
    for i, (cell, basis) in enumerate(places):
        for direction, shift, target in lattice.unit_cell.bonds[basis]:
            end = lattice.fold(tuple(x + step for x, step in zip(cell, shift, strict=True)))
            if (end, target) in places:
                links[i, places.index((end, target)), direction] = True
    return links


def clusters_by_shape(grid: Grid, order: int) -> Iterator[tuple[Array, Array]]:
    """For each shape of cluster, its links and the positions [cluster, member] of its copies."""
    lattice, near = grid.lattice, grid.positions(grid.partition.near_a_cut(1))
    for basis in range(lattice.basis):
        centres, here = near[basis :: lattice.basis], ((0,) * lattice.dimension, basis)
        # A short periodic side leads to one neighbour in several directions.
        direction_to = {end: direction for direction, end in lattice.folded_ends(basis).items()}
        around = {end: grid.neighbours(centres, d) for end, d in direction_to.items()}
        centre_colours = grid.colours(centres)
        cut = {end: grid.colours(others) != centre_colours for end, others in around.items()}
        for size in range(1, order):
            for ends in combinations(around, size):
                links = _links(lattice, [here, *ends])
                keep = np.any([cut[end] for end in ends], axis=0)
                # Any member of a pair or a triangle could be its centre: the lowest one is.
                any_centre = size == 1 or links[1, 2].any()
                for end in ends:
                    keep &= around[end] > centres if any_centre else around[end] != centres
                members = [centres, *(around[end] for end in ends), centres][:MEMBERS]
                yield links, np.stack([sites[keep] for sites in members], axis=1, dtype=np.int32)


def list_clusters(grid: Grid, order: int, weights: Array) -> ClusterList:
    """The clusters of up to `order` sites. `weights` is the model's, as [direction, state]."""
    number_of: dict[tuple[tuple[int, ...], bytes], int] = {}
    coupling_of: dict[int, Array] = {}
    positions, patterns = [], []
    for links, members in clusters_by_shape(grid, order):
        size, coupling = 3 if links[2].any() else 2, links.astype(np.int64) @ weights
        palette = (COLOURS,) * size
        colourings = np.ravel_multi_index(tuple(grid.colours(members[:, :size]).T), palette)
        pattern_of = np.zeros(COLOURS**size, np.uint32)
        for colouring in np.flatnonzero(np.bincount(colourings)):
            colours = (*map(int, np.unravel_index(colouring, palette)), NO_MEMBER)[:MEMBERS]
            # Where rates only count neighbours, shapes that differ by a rotation share patterns.
            pattern = number_of.setdefault((colours, coupling.tobytes()), len(number_of))
            pattern_of[colouring], coupling_of[pattern] = pattern, coupling
        positions.append(members)
        patterns.append(pattern_of[colourings])
    return ClusterList(
        positions=np.concatenate(positions),
        patterns=np.concatenate(patterns),
        colours=np.array([colours for colours, _ in number_of]),
        couplings=np.array(list(coupling_of.values())),
    )
