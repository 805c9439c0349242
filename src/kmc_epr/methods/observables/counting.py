"""The kernels that count the built-in observables in frames."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import layer_bins, sites_in_bins, unit_cell_bins
from kmc_epr.methods.observables import SIZES, size_bins
from kmc_epr.methods.protocol import Samples, name_in_view
from kmc_epr.simulator.kernels.bits import (
    HALO,
    content_at,
    state_at,
    tally_filled,
    tally_odd_colour,
    tally_sites,
    tally_state,
)
from kmc_epr.simulator.kernels.bonds import (
    Bonds,
    bond_count,
    bonds_of,
    far_end,
    kind_of,
    like_bonds,
    original,
)
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, Grid, grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import count_bits, i64, load_word, u64
from kmc_epr.simulator.kernels.sites import (
    Geometry,
    direction_count,
    forwards,
    is_uniform,
    kind_at,
    offset_of,
)
from kmc_epr.simulator.system import System

# ── Coverage, nearest-neighbour statistics and the density profile, eight sites at a time.


@helper
def _count_bonds(frame: Array, geometry: Geometry, first: int, sites: int) -> tuple[int, int]:
    """Unlike bonds, and bonds with both ends filled, forwards from a tally of eight sites."""
    word, unlike, filled = load_word(frame, first), 0, 0
    if is_uniform(geometry):
        for axis in range(direction_count(geometry) // 2):
            ahead = load_word(frame, first + offset_of(geometry, 0, forwards(axis)))
            unlike += count_bits(tally_filled(word ^ ahead) & sites)
            filled += count_bits(tally_filled(word) & tally_filled(ahead) & sites)
        return unlike, filled
    for site in range(first, first + 8):
        if sites >> u64(8 * (site - first)) & u64(1):
            kind, state = kind_at(geometry, site), state_at(frame, site)
            for axis in range(direction_count(geometry) // 2):
                offset = offset_of(geometry, kind, forwards(axis))
                other = state_at(frame, site + offset)
                unlike += i64(other != state)
                filled += i64((offset != 0) & (state != 0) & (other != 0))
    return unlike, filled


@kernel
def count_sites(
    frames: Array, geometry: Geometry, segments: Array, profile: Array, bonds: Array, states: Array
) -> None:
    for row in range(len(frames)):
        frame = frames[row]
        unlike = filled_bonds = 0
        for segment in range(len(segments)):
            start, stop = segments[segment, 0], segments[segment, 1]
            filled_sites = in_odd_colour = 0
            for first in range(start, stop, 8):
                word = load_word(frame, first)
                sites = tally_sites(word, stop - first)
                filled = tally_filled(word) & sites
                filled_sites += count_bits(filled)
                in_odd_colour += count_bits(filled & tally_odd_colour(word))
                more_unlike, more_filled = _count_bonds(frame, geometry, first, sites)
                unlike, filled_bonds = unlike + more_unlike, filled_bonds + more_filled
            profile[row, 0, segments[segment, 2]] += filled_sites - in_odd_colour
            profile[row, 1, segments[segment, 2]] += in_odd_colour
            for state in range(states.shape[1]):
                for first in range(start, stop, 8):
                    word = load_word(frame, first)
                    sites = tally_sites(word, stop - first)
                    states[row, state] += count_bits(tally_state(word, state) & sites)
        bonds[row, 0], bonds[row, 1] = unlike, filled_bonds


@lru_cache(maxsize=1)  # every chain and thread of a job has a counter
def _profile_layout(grid: Grid) -> tuple[Array, Array]:
    """The segments, and the sites in each bin.

    A segment is a run of whole layers across axis 0 that share a bin: (start, stop, bin).
    """
    bins = layer_bins(grid.partition)
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    edges = (np.append(firsts, len(bins)) + grid.halo) * grid.strides[0]
    return np.stack([edges[:-1], edges[1:], bins[firsts]], axis=1), sites_in_bins(grid.partition)


class Counter:
    def __init__(self, system: System) -> None:
        grid = grid_for(system)
        self._segments, self._bin_sites = _profile_layout(grid)
        states = len(system.tables.states)
        self._grid, self._listed_states = grid, states if states > 2 else 0

    def __call__(self, frames: Array) -> Samples:
        lattice, count = self._grid.lattice, len(frames)
        profile = np.zeros((count, *self._bin_sites.shape), np.int64)
        bonds = np.zeros((count, 2), np.int64)
        states = np.zeros((count, self._listed_states), np.int64)
        count_sites(frames, self._grid.geometry, self._segments, profile, bonds, states)
        coverage = profile.sum(axis=(1, 2)) / lattice.sites
        samples = {
            "coverage": coverage,
            "unlike_neighbours": 2 * bonds[:, 0] / lattice.sites,
            "correlation": bonds[:, 1] / lattice.bonds - coverage**2,
            **{f"fraction_{i}": column / lattice.sites for i, column in enumerate(states.T)},
        }
        if self._grid.partition.cut_axes:
            samples["profile"] = (profile / self._bin_sites).reshape(count, -1).astype(np.float32)
        return samples


# ── The density or the energy across the cells of any partitions of a system's lattice.


@kernel
def sum_in_bins(frames: Array, bonds: Bonds, of_energy: bool, bins: Array, sums: Array) -> None:
    """Add each site's value to `sums` [frame, view, bin], by `bins` [view, position]."""
    for row in range(len(frames)):
        frame = frames[row]
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO:
                continue
            if of_energy:
                alike = count_bits(u64(like_bonds(frame, bonds, site)))
                value = bond_count(bonds, kind_of(bonds, site)) - alike
            else:
                value = i64(content_at(frame, site) != 0)
            for view in range(len(bins)):
                sums[row, view, u64(bins[view, site])] += value


class ProfileCounter:
    def __init__(self, system: System, name: str, of_energy: bool) -> None:
        grid, self._name = grid_for(system), name
        bins = np.stack([grid.spread(unit_cell_bins(view)) for view in system.profiled])
        self._arguments = (bonds_of(grid), of_energy, bins)
        self._sites = [sites_in_bins(view).ravel() for view in system.profiled]

    def __call__(self, frames: Array) -> Samples:
        sums = np.zeros((len(frames), len(self._sites), max(map(len, self._sites))), np.int64)
        sum_in_bins(frames, *self._arguments, sums)
        return {
            name_in_view(self._name, view): (sums[:, view, : len(sites)] / sites).astype(np.float32)
            for view, sites in enumerate(self._sites)
        }


# ── Finds clusters in frames by union-find, and counts them by size.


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


# ── Counts the islands of frames.


@kernel
def count_islands(
    frames: Array, bonds: Bonds, forest: Forest, by_size: Array, occupied: Array
) -> None:
    for row in range(len(frames)):
        frame = frames[row]
        for site in range(len(frame) - SPARE_BYTES):
            if frame[site] & HALO or not content_at(frame, site):
                continue
            kind, root, forest.sizes[site] = kind_of(bonds, site), root_of(forest, site), 1
            for bond in range(bond_count(bonds, kind)):
                far = far_end(bonds, site, kind, bond)
                if far < site and content_at(frame, far):
                    root = joined(forest, root, original(frame, bonds, far))
        occupied[row] = count_and_clear(forest, by_size[row], 1.0)


class IslandCounter:
    def __init__(self, system: System) -> None:
        grid, self._sites = grid_for(system), system.lattice.sites
        self._arguments = (bonds_of(grid), new_forest(grid))

    def __call__(self, frames: Array) -> Samples:
        by_size = np.zeros((len(frames), len(size_bins(self._sites))), np.int64)
        count_islands(frames, *self._arguments, by_size, occupied := np.zeros(len(frames)))
        islands = by_size.sum(axis=1)
        return {
            "islands": islands / self._sites,
            "island_size": occupied / np.maximum(islands, 1),
            SIZES: (by_size / self._sites).astype(np.float32),
        }
