"""The lattice as kernels hold it: one flat byte per site, inside a halo of periodic images.

Neighbours are then at fixed offsets. A byte holds the state (bits 0–2), the colour (bits 3–5)
and the two flags below.
"""

import mmap
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, item, u64
from kmc_epr.models.tables import Channels, RateTables

STATE = 0x07
HALO = 0x40  # an image, not the site itself
MIRRORED = 0x80  # the site is stored more than once
SPARE_BYTES = 16  # lets a word be loaded at the last site


class Geometry(NamedTuple):
    offsets: tuple[int, ...]  # [direction]; a tuple, so that loops over it unroll
    wraps: Array  # [direction]: from a step into the halo back to the site itself
    next_image: Array  # links the copies of a MIRRORED site in a ring


class Grid:
    def __init__(self, lattice: Lattice, halo: int) -> None:
        self.lattice, self.halo = lattice, halo
        # Long rows are filled up to an odd number of cache lines, or they would all compete for
        # the same few places in the cache.
        row = lattice.shape[-1] + 2 * halo
        filler = (64 - row) % 128 if row > 512 else 0
        self._margins = [(halo, halo)] * (lattice.dimension - 1) + [(halo, halo + filler)]
        self.padded = (*(side + 2 * halo for side in lattice.shape[:-1]), row + filler)
        self.size = prod(self.padded) + SPARE_BYTES
        self.strides = [prod(self.padded[axis + 1 :]) for axis in range(lattice.dimension)]
        self._inside = tuple(slice(halo, halo + side) for side in lattice.shape)

        coordinates = tuple(x - halo for x in np.indices(self.padded, sparse=True))
        self._marks = lattice.colour_at(coordinates) << 3
        for x, side in zip(coordinates, lattice.shape, strict=True):
            self._marks |= ((x < 0) | (x >= side)) * np.uint8(HALO)
            self._marks |= ((x < halo) | (x >= side - halo)) * np.uint8(MIRRORED)
        self._marks[..., row:] = HALO

        offsets = tuple(step * stride for stride in self.strides for step in (-1, 1))
        wraps = -np.array(offsets) * np.repeat(lattice.shape, 2)
        self.geometry = Geometry(offsets, wraps, self._link_images())

    def _link_images(self) -> Array:
        copies = np.flatnonzero(self._marks >= MIRRORED)
        coordinates = np.stack(np.unravel_index(copies, self.padded), axis=-1) - self.halo
        sites = self.index(coordinates % self.lattice.shape)
        order = np.argsort(sites, kind="stable")
        copies, sites = copies[order], sites[order]
        following = np.roll(copies, -1)
        firsts = np.flatnonzero(np.diff(sites, prepend=-1))
        following[np.append(firsts[1:], len(sites)) - 1] = copies[firsts]
        # Mapped by hand: NumPy's huge pages would make all of it resident, not just the edges.
        next_image = np.frombuffer(mmap.mmap(-1, 4 * self.size, mmap.MAP_PRIVATE), np.int32)
        next_image[copies] = following
        return next_image

    def index(self, coordinates: Array) -> Array:
        """Flat positions of coordinates [..., axis]."""
        return (coordinates + self.halo) @ self.strides

    def positions(self, mask: Array) -> Array:
        """Flat positions of the sites in a mask, ascending."""
        return np.flatnonzero(np.pad(mask, self._margins)).astype(np.int32)

    def pack(self, states: Array) -> Array:
        frame = np.zeros(self.size, np.uint8)
        padded = np.pad(states.astype(np.uint8, copy=False), self._margins, mode="wrap")
        np.bitwise_or(padded, self._marks, out=frame[:-SPARE_BYTES].reshape(self.padded))
        return frame

    def unpack(self, frame: Array) -> Array:
        return frame[:-SPARE_BYTES].reshape(self.padded)[self._inside] & STATE


_cached_grid = lru_cache(maxsize=1)(Grid)


def grid_for(lattice: Lattice, tables: RateTables) -> Grid:
    # A bond that enters a cell is anchored outside it, and reads one site further.
    return _cached_grid(lattice, 2 if tables.has_pair_moves else 1)


@helper
def state_at(frame: Array, site: int) -> int:
    return i64(frame[u64(site)] & STATE)


@helper
def colour_at(frame: Array, site: int) -> int:
    return i64(frame[u64(site)] >> 3) & 7


@helper
def offset_of(geometry: Geometry, direction: int) -> int:
    """Spells out the last axis's ±1, which frees two registers in an unrolled loop."""
    from_end = len(geometry.offsets) - direction
    return 3 - 2 * from_end if from_end <= 2 else geometry.offsets[direction]


@helper
def neighbour(frame: Array, geometry: Geometry, site: int, direction: int) -> int:
    """The neighbouring site itself, never its image."""
    other = site + offset_of(geometry, direction)
    return other + geometry.wraps[u64(direction)] if frame[u64(other)] & HALO else other


@helper
def change_images(frame: Array, geometry: Geometry, site: int, change: int) -> None:
    image = geometry.next_image[u64(site)]
    while image != site:
        frame[u64(image)] ^= change
        image = geometry.next_image[u64(image)]


@helper
def change_site(frame: Array, geometry: Geometry, site: int, change: int) -> None:
    frame[u64(site)] ^= change
    if frame[u64(site)] & MIRRORED:
        change_images(frame, geometry, site, change)


@helper
def neighbour_code(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, end: int, site: int
) -> int:
    """What one end's neighbours add to a channel's index into the rates."""
    code, first = 0, (2 * channel + end) * len(geometry.offsets)
    for direction in range(len(geometry.offsets)):
        state = state_at(frame, site + offset_of(geometry, direction))
        code += item(channels.weights, (first + direction) * 8 + state)
    return code


@helper
def entry_of(frame: Array, channel: int, anchor: int, partner: int) -> int:
    """The flat index [channel, a, b] into the channels' tables."""
    return channel * 64 + state_at(frame, anchor) * 8 + state_at(frame, partner)


@helper
def owner(frame: Array, channels: Channels, channel: int, anchor: int, partner: int) -> int:
    """The colour to which the channel's move belongs."""
    first, second = colour_at(frame, anchor), colour_at(frame, partner)
    if channels.bond_owned:
        return min(first, second)
    return second if item(channels.origin, entry_of(frame, channel, anchor, partner)) else first


@helper
def partner_of(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, anchor: int
) -> int:
    axis = channels.axis[u64(channel)]
    return anchor if axis < 0 else neighbour(frame, geometry, anchor, 2 * axis + 1)


@helper
def rate_index(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, anchor: int, partner: int
) -> int:
    index = item(channels.base, entry_of(frame, channel, anchor, partner))
    index += neighbour_code(frame, geometry, channels, channel, 0, anchor)
    if partner != anchor:
        index += neighbour_code(frame, geometry, channels, channel, 1, partner)
    return u64(index)
