"""The lattice as kernels hold it: a frame of a byte per site (a word with labels), in a halo.

Beyond a periodic side the halo holds images of sites, so that neighbours lie at fixed offsets.
"""

from functools import lru_cache
from math import prod
from typing import Protocol

import numpy as np

from kmc_epr.base.arrays import Array, untouched_zeros
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.partition import Partition
from kmc_epr.simulator.kernels.bits import (
    COLOURS,
    HALO,
    LABEL_SHIFT,
    MIRRORED,
    POSITIONS,
    STATE,
    STATE_BITS,
)
from kmc_epr.simulator.kernels.machine import BLOCK
from kmc_epr.simulator.kernels.sites import Geometry

SPARE_BYTES = BLOCK  # lets a word or a block be loaded at the last site


class Grid:
    """Positions run in C order over (unit cell along each axis, halo included; basis site)."""

    def __init__(self, partition: Partition, halo: int, has_labels: bool = False) -> None:
        self.partition, self.halo, self.has_labels = partition, halo, has_labels
        self.dtype = np.dtype(np.uint32 if has_labels else np.uint8)
        self.lattice = lattice = partition.lattice
        # Long rows are filled up to an odd number of cache lines, or they would all compete for
        # the same few places in the cache.
        row = lattice.shape[-1] + 2 * halo
        filler = (64 - row) % 128 if row > 512 else 0
        self._margins = [(halo, halo)] * (lattice.dimension - 1) + [(halo, halo + filler), (0, 0)]
        sides = [side + 2 * halo for side in lattice.shape[:-1]]
        self._padded = (*sides, row + filler, lattice.basis)
        self.size = prod(self._padded) + SPARE_BYTES
        if self.size > POSITIONS:
            raise KmcEprError(f"lattice.shape: {lattice} is too large for so thin a lattice")
        self.strides = [prod(self._padded[axis + 1 :]) for axis in range(lattice.dimension)]

        coordinates = tuple(x - halo for x in np.indices(self._padded[:-1], sparse=True))
        self._marks = self._mark(coordinates)
        self.geometry = self._geometry(coordinates)

    def _voids(self) -> list[tuple[slice, ...]]:
        """The parts of the halo that hold no image: beyond open sides, and the filler."""
        lattice, whole = self.lattice, slice(None)
        found = [(*[whole] * (lattice.dimension - 1), np.s_[lattice.shape[-1] + 2 * self.halo :])]
        for axis, side in enumerate(lattice.shape):
            if not lattice.periodic[axis]:
                ends = (np.s_[: self.halo], np.s_[self.halo + side :])
                found += [(*[whole] * axis, end) for end in ends]
        return found

    def _mark(self, coordinates: tuple[Array, ...]) -> Array:
        """Each position's byte, less its state."""
        marks = self.partition.colour_at(coordinates) << STATE_BITS
        for axis, (x, side) in enumerate(zip(coordinates, self.lattice.shape, strict=True)):
            flags = np.zeros(x.shape, np.uint8)
            flags[(x < 0) | (x >= side)] = HALO
            if self.lattice.periodic[axis]:
                flags[(x < self.halo) | (x >= side - self.halo)] |= MIRRORED
            marks |= flags
        for void in self._voids():
            marks[void] = HALO
        return np.broadcast_to(marks[..., None], self._padded)

    def _geometry(self, coordinates: tuple[Array, ...]) -> Geometry:
        lattice, cell = self.lattice, self.lattice.unit_cell
        offsets = np.zeros((len(lattice.kinds) + 1, len(cell.offsets)), np.int64)
        for kind, (basis, directions, _) in enumerate(lattice.kinds):
            every = cell.shifts[basis] @ self.strides + cell.targets[basis] - basis
            offsets[kind, list(directions)] = every[list(directions)]
        if lattice.is_uniform:
            uniform_offsets, kinds = tuple(offsets[0].tolist()), np.zeros(0, np.uint16)
        else:
            uniform_offsets, kinds = (0,), lattice.kinds_at(coordinates)
            for void in self._voids():
                kinds[void] = len(lattice.kinds)
        return Geometry(uniform_offsets, offsets, kinds.ravel(), self._link_images())

    @property
    def general_geometry(self) -> Geometry:
        """A geometry that looks offsets up by kind of site, so one kernel serves all lattices."""
        if not self.lattice.is_uniform:
            return self.geometry
        kinds = untouched_zeros((self.size,), np.uint16)
        return self.geometry._replace(uniform_offsets=(0,), kinds=kinds)

    def _link_images(self) -> Array:
        next_image = untouched_zeros((self.size,), np.int32)
        copies = np.flatnonzero(self._marks >= MIRRORED)
        sites = self._originals(copies)
        order = np.argsort(sites, kind="stable")
        copies, sites = copies[order], sites[order]
        is_last_copy = np.diff(sites, append=-1) != 0
        following = np.roll(copies, -1)
        following[is_last_copy] = copies[np.roll(is_last_copy, 1)]
        next_image[copies] = following
        return next_image

    def _originals(self, positions: Array) -> Array:
        """The sites of which these positions are copies."""
        *cells, basis = np.unravel_index(positions, self._padded)
        return self.index((np.stack(cells, axis=-1) - self.halo) % self.lattice.shape) + basis

    def index(self, coordinates: Array) -> Array:
        """The positions of the first sites of unit cells [..., axis]."""
        return (coordinates + self.halo) @ self.strides

    def positions(self, mask: Array) -> Array:
        """The positions of the sites in a mask over unit cells, ascending."""
        firsts = np.flatnonzero(np.pad(mask, self._margins[:-1])) * self.lattice.basis
        return (firsts[:, None] + np.arange(self.lattice.basis)).ravel().astype(np.int32)

    def neighbours(self, sites: Array, direction: int) -> Array:
        """What the kernels' `neighbour` gives for each of these positions."""
        kinds = 0 if self.lattice.is_uniform else self.geometry.kinds[sites]
        others = sites + self.geometry.offsets[kinds, direction]
        is_image = self._marks.flat[others] & HALO != 0
        others[is_image] = self._originals(others[is_image])
        return others

    def colours(self, positions: Array) -> Array:
        return self._marks.flat[positions] >> STATE_BITS & COLOURS - 1

    def spread(self, by_unit_cell: Array) -> Array:
        """The value of each position's unit cell, and 0 in the halo."""
        return np.repeat(np.pad(by_unit_cell, self._margins[:-1]).ravel(), self.lattice.basis)

    @property
    def frame_bytes(self) -> int:
        return self.size * self.dtype.itemsize

    def pack(self, states: Array) -> Array:
        """The frame of an array of states."""
        frame = np.zeros(self.size, self.dtype)
        by_unit_cell = states.astype(self.dtype, copy=False).reshape(*self.lattice.shape, -1)
        padded = np.pad(by_unit_cell, self._margins, mode="wrap")
        for void in self._voids():
            padded[void] = 0
        if self.has_labels:
            padded <<= LABEL_SHIFT
        np.bitwise_or(padded, self._marks, out=frame[:-SPARE_BYTES].reshape(self._padded))
        return frame

    def unpack(self, frame: Array) -> Array:
        inside = tuple(slice(self.halo, self.halo + side) for side in self.lattice.shape)
        sites = frame[:-SPARE_BYTES].reshape(self._padded)[inside]
        states = sites >> LABEL_SHIFT if self.has_labels else sites & STATE
        return states.reshape(self.lattice.state_shape)


_cached_grid = lru_cache(maxsize=1)(Grid)


class HasCells(Protocol):
    """What a grid needs of a `System`."""

    @property
    def partition(self) -> Partition: ...

    @property
    def halo(self) -> int: ...

    @property
    def has_labels(self) -> bool: ...


def grid_for(system: HasCells) -> Grid:
    return _cached_grid(system.partition, system.halo, system.has_labels)
