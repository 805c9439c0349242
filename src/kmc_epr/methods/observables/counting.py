"""Coverage, nearest-neighbour statistics and the density profile, eight sites at a time."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import profile_bins
from kmc_epr.kernels.grid import Geometry, Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import count_bits, load_word, u64

LOW_BITS = u64(0x0101010101010101)
STATE_BITS = u64(0x0707070707070707)


@helper
def _has_state(word: int) -> int:
    """1 in each byte whose state bits are not all 0."""
    return (((word & STATE_BITS) + STATE_BITS) >> u64(3)) & LOW_BITS


@helper
def _sites_in(word: int, bytes_left: int) -> int:
    """1 in each byte that is a site itself and lies before the segment's end."""
    inside = LOW_BITS >> u64(8 * (8 - min(bytes_left, 8)))
    return (~word >> u64(6)) & inside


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
            for site in range(start, stop, 8):
                word = load_word(frame, site)
                real = _sites_in(word, stop - site)
                filled = _has_state(word) & real
                filled_sites += count_bits(filled)
                in_odd_colour += count_bits(filled & (word >> u64(3)))
                for axis in range(len(geometry.offsets) // 2):
                    ahead = load_word(frame, site + geometry.offsets[2 * axis + 1])
                    unlike += count_bits(_has_state(word ^ ahead) & real)
                    filled_bonds += count_bits(_has_state(ahead) & filled)
            profile[row, 0, segments[segment, 2]] += filled_sites - in_odd_colour
            profile[row, 1, segments[segment, 2]] += in_odd_colour
            for state in range(states.shape[1]):
                for site in range(start, stop, 8):
                    word = load_word(frame, site)
                    other = _has_state(word ^ (LOW_BITS * u64(state)))
                    states[row, state] += count_bits(_sites_in(word, stop - site) & ~other)
        bonds[row, 0], bonds[row, 1] = unlike, filled_bonds


class Observables:
    def __init__(self, grid: Grid, states: tuple[str, ...]) -> None:
        lattice, bins = grid.lattice, profile_bins(grid.lattice.width)
        # A segment is a run of whole planes across axis 0 that share a bin.
        plane_bins = np.tile(bins, lattice.shape[0] // lattice.width)
        firsts = np.flatnonzero(np.diff(plane_bins, prepend=-1))
        edges = (np.append(firsts, len(plane_bins)) + grid.halo) * grid.strides[0]
        self._segments = np.stack([edges[:-1], edges[1:], plane_bins[firsts]], axis=1)
        self._bin_sites = np.bincount(bins) * lattice.sites / (2 * lattice.width)
        self._grid, self._listed_states = grid, states if len(states) > 2 else ()

    def __call__(self, frames: Array) -> dict[str, Array]:
        lattice, count = self._grid.lattice, len(frames)
        profile = np.zeros((count, 2, len(self._bin_sites)), np.int64)
        bonds = np.zeros((count, 2), np.int64)
        states = np.zeros((count, len(self._listed_states)), np.int64)
        count_sites(frames, self._grid.geometry, self._segments, profile, bonds, states)
        coverage = profile.sum(axis=(1, 2)) / lattice.sites
        return {
            "coverage": coverage,
            "unlike_neighbours": 2 * bonds[:, 0] / lattice.sites,
            "correlation": bonds[:, 1] / (lattice.dimension * lattice.sites) - coverage**2,
            **{f"fraction_{i}": column / lattice.sites for i, column in enumerate(states.T)},
            "profile": (profile / self._bin_sites).reshape(count, -1).astype(np.float32),
        }
