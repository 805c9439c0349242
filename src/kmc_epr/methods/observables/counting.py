"""Coverage, nearest-neighbour statistics and the density profile, eight sites at a time."""

from functools import lru_cache

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.profile import layer_bins, sites_in_bins
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import (
    state_at,
    tally_filled,
    tally_odd_colour,
    tally_sites,
    tally_state,
)
from kmc_epr.simulator.kernels.grid import Grid, grid_for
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
