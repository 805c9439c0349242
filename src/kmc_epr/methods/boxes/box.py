"""Boxes of sites: their shapes, and their copies out of a frame."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.simulator.kernels.bits import (
    STATE_BITS,
    colour_at,
    content_at,
    first_of,
    without_first,
)
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import count_bits, i64, u64
from kmc_epr.simulator.kernels.sites import (
    Geometry,
    direction_count,
    is_bond,
    kind_at,
    neighbour,
    offset_of,
)

# ── The shapes of boxes, in the order in which they are tried.
#
# A layer is a plane of sites across an axis. Boxes are measured in layers, not in unit cells, since
# two unit cells a side would already be 32 sites of fcc.

Shape = tuple[int, ...]  # layers along each axis
Place = tuple[int, ...]  # a site's layer along each axis

AXES = 3  # kernels give a lattice with fewer one layer along the others
ENDS = ((0, 0), (1, 0), (0, 1), (1, 1))  # the layers taken off the low and the high end of a side


class SignedParts(NamedTuple):
    """A box, and the smaller ones whose signed sum with it leaves only what needs all of it."""

    shape: Array  # [axis]
    layer_masks: Array  # [part, axis]; the first is the box itself
    signs: Array  # [part]


def along_all_axes(values: ArrayLike, filler: int) -> Array:
    """Lengthens the last axis to AXES."""
    *others, last = np.shape(values)
    return np.pad(values, [(0, 0)] * len(others) + [(0, AXES - last)], constant_values=filler)


class Layers:
    def __init__(self, lattice: Lattice) -> None:
        self.lattice, fractions = lattice, np.array(lattice.unit_cell.sites).T
        # [basis site, axis]: its layer within the unit cell
        self._of_basis = np.stack([np.unique(x, return_inverse=True)[1] for x in fractions], axis=1)
        self.per_cell: Shape = tuple((self._of_basis.max(axis=0) + 1).tolist())
        self.counts: Shape = tuple(np.multiply(self.per_cell, lattice.shape).tolist())
        self.basis_at = np.full(self.per_cell, MISSING)
        self.basis_at[tuple(self._of_basis.T)] = np.arange(lattice.basis)

    def most_sites(self, shape: Shape) -> int:
        """The most sites that a box of this shape has, wherever it lies."""
        inside = (self.basis_at != MISSING).astype(int)
        for axis, length in enumerate(shape):
            inside = sum(np.roll(inside, -step, axis) for step in range(length))
        return int(np.max(inside))

    def _neighbours(self, place: Place) -> list[Place]:
        cell, within = np.divmod(place, self.per_cell)
        return [
            tuple(((cell + shift) * self.per_cell + self._of_basis[target]).tolist())
            for _, shift, target in self.lattice.unit_cell.bonds[self.basis_at[tuple(within)]]
        ]

    def _walks(self, start: Place) -> Iterator[Counter[Shape]]:
        """For 1, 2, … bonds: how many shortest walks from a site span each shape."""
        seen, front = {start}, Counter([start])
        while True:
            further: Counter[Place] = Counter()
            for place, walks in front.items():
                for end in self._neighbours(place):
                    if end not in seen:
                        further[end] += walks
            seen, front = seen | set(further), further
            spans: Counter[Shape] = Counter()
            for end, walks in front.items():
                sides = np.minimum(np.abs(np.subtract(end, start)) + 1, self.counts)
                spans[tuple(sides.tolist())] += walks
            yield spans

    def levels(self) -> Iterator[dict[Shape, int]]:
        """Level n adds the shapes that a walk of n bonds can span, and any that fit inside those.

        They come smallest first, each with its number of walks as a guide to its importance. The
        last level holds the whole lattice.
        """
        known: set[Shape] = set()
        for by_start in zip(*map(self._walks, map(tuple, self._of_basis.tolist())), strict=True):
            walks = sum(by_start, Counter[Shape]())
            inside = {s for shape in walks for s in product(*(range(1, n + 1) for n in shape))}
            if new := sorted(inside - known, key=lambda shape: (prod(shape), shape)):
                yield {shape: walks[shape] for shape in new}
            known |= inside
            if self.counts in known:
                return

    def _axis_terms(self, axis: int, length: int) -> list[tuple[int, int]]:
        """Sets of a side's layers, as masks, with their signs."""

        def run(first: int, layers: int) -> int:
            return sum(1 << (first + layer) % length for layer in range(layers))

        if self.lattice.periodic[axis] and length == self.counts[axis]:
            # A ring takes the place of the sum over all shorter sides.
            terms = [(run(0, length), 1)]
            for first in range(length):
                terms += [(run(first, length - 1), -1), (run(first, length - 2), 1)]
        else:
            terms = [(run(low, length - low - high), (-1) ** (low + high)) for low, high in ENDS]
        return [(mask, sign) for mask, sign in terms if mask]

    def parts(self, shape: Shape, box_alone: bool = False) -> SignedParts:
        every = np.array(list(product(*map(self._axis_terms, range(len(shape)), shape))))
        kept = every[:1] if box_alone else every
        masks, signs = along_all_axes(kept[..., 0], 1), kept[..., 1].prod(axis=1)
        return SignedParts(along_all_axes(shape, 1), masks, signs)


# ── Copies a box of sites, with the states round it, out of a frame.

MOST_SITES = 63 // STATE_BITS  # a box's state is one word
MOST_LAYERS = 62  # along an axis: a set of them is one word too
OUTSIDE = 63  # the member number of a site that is not in the box


class LayerMap(NamedTuple):
    """Where a frame keeps the site at given layers."""

    counts: Array  # [axis]
    per_cell: Array  # [axis]
    strides: Array  # [axis]
    basis_at: Array  # [layer within the unit cell, along each axis]
    origin: int


class Box(NamedTuple):
    """A box's sites are its members. A part of it is a mask with a bit for each of them."""

    geometry: Geometry
    layer_map: LayerMap
    positions: Array  # [member]
    states: Array  # [member]
    colours: Array  # [member]
    kinds: Array  # [member]
    neighbours: Array  # [member, direction]: a member, OUTSIDE or MISSING
    neighbour_states: Array  # [member, direction]
    in_layer: Array  # [axis, layer of the box]: the part that lies there
    member_at: Array  # [position]: 1 + the member, while the box is being copied; otherwise 0


def new_box(grid: Grid) -> Box:
    layers, directions = Layers(grid.lattice), len(grid.lattice.unit_cell.offsets)
    counts, per_cell, strides = along_all_axes([layers.counts, layers.per_cell, grid.strides], 1)
    origin = int(grid.index(np.zeros(grid.lattice.dimension, int)))
    return Box(
        geometry=grid.general_geometry,
        layer_map=LayerMap(counts, per_cell, strides, layers.basis_at.reshape(per_cell), origin),
        positions=np.zeros(MOST_SITES, np.int64),
        states=np.zeros(MOST_SITES, np.int64),
        colours=np.zeros(MOST_SITES, np.int64),
        kinds=np.zeros(MOST_SITES, np.int64),
        neighbours=np.zeros((MOST_SITES, directions), np.int64),
        neighbour_states=np.zeros((MOST_SITES, directions), np.int64),
        in_layer=np.zeros((AXES, MOST_LAYERS), np.int64),
        member_at=np.zeros(grid.size, np.uint8),
    )


@helper
def _locate(layer_map: LayerMap, axis: int, layer: int) -> tuple[int, int]:
    """What a layer's unit cell adds to a position, and the layer within that cell."""
    if layer >= layer_map.counts[axis]:
        layer -= layer_map.counts[axis]
    cell, within = divmod(u64(layer), u64(layer_map.per_cell[axis]))
    return i64(cell) * layer_map.strides[axis], i64(within)


@helper
def place_box(box: Box, corner: Array, shape: Array) -> int:
    """Finds the members' positions, and returns how many members there are."""
    for axis in range(AXES):
        box.in_layer[axis, : shape[axis]] = 0
    members, layer_map = 0, box.layer_map
    for x in range(shape[0]):
        along_x, within_x = _locate(layer_map, 0, corner[0] + x)
        for y in range(shape[1]):
            along_y, within_y = _locate(layer_map, 1, corner[1] + y)
            for z in range(shape[2]):
                along_z, within_z = _locate(layer_map, 2, corner[2] + z)
                basis = layer_map.basis_at[within_x, within_y, within_z]
                if basis != MISSING:
                    box.positions[members] = layer_map.origin + along_x + along_y + along_z + basis
                    box.in_layer[0, x] |= 1 << members
                    box.in_layer[1, y] |= 1 << members
                    box.in_layer[2, z] |= 1 << members
                    members += 1
    return members


@helper
def copy_box(frame: Array, box: Box, members: int) -> None:
    """Fills in the rest of a box whose members have their positions."""
    for member in range(members):
        box.member_at[box.positions[member]] = member + 1
    for member in range(members):
        site = box.positions[member]
        box.states[member], box.colours[member] = content_at(frame, site), colour_at(frame, site)
        box.kinds[member] = kind = kind_at(box.geometry, site)
        for direction in range(direction_count(box.geometry)):
            box.neighbours[member, direction] = MISSING
            if is_bond(box.geometry, offset_of(box.geometry, kind, direction)):
                other = neighbour(frame, box.geometry, site, direction)
                number = i64(box.member_at[other])
                box.neighbours[member, direction] = number - 1 if number else OUTSIDE
                box.neighbour_states[member, direction] = content_at(frame, other)
    for member in range(members):
        box.member_at[box.positions[member]] = 0


@helper
def has(mask: int, bit: int) -> bool:
    return mask >> bit & 1 == 1


@helper
def is_in(part: int, other: int) -> bool:
    """Whether an entry of `Box.neighbours` is a member of the part."""
    return other != MISSING and other != OUTSIDE and has(part, other)


@helper
def rank_in(part: int, member: int) -> int:
    """How many members of a part come before this one."""
    return count_bits(u64(part & (1 << member) - 1))


@helper
def part_in(box: Box, layer_masks: Array) -> int:
    part = -1  # every bit
    for axis in range(AXES):
        slab, layers = 0, layer_masks[axis]
        while layers:
            slab |= box.in_layer[axis, first_of(layers)]
            layers = without_first(layers)
        part &= slab
    return part


@helper
def has_two_colours(box: Box, part: int) -> bool:
    colours = 0
    while part:
        colours |= 1 << box.colours[first_of(part)]
        part = without_first(part)
    return without_first(colours) != 0
