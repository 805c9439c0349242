"""Copies a box out of a frame, and names each part of it by all that its dynamics depend on."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.unit_cell import MISSING
from kmc_epr.kernels.bits import (
    COLOURS,
    STATE_BITS,
    STATES,
    colour_at,
    content_at,
    first_of,
    without_first,
)
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.hashing import mix
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.kernels.sites import Geometry, direction_count, is_bond, kind_at, neighbour, offset_of
from kmc_epr.methods.boxes.shapes import Layers
from kmc_epr.rates.tables import Channels

MOST_SITES = 63 // STATE_BITS  # a box's state is one word
MOST_LAYERS = 62  # along an axis: a set of them is one word too
OUTSIDE = 63  # the member number of a site that is not in the box
AXES = 3  # a lattice with fewer has one layer along the others


class Box(NamedTuple):
    """Its sites are its members. A part of it is a mask with a bit for each of them."""

    positions: Array  # [member]
    states: Array  # [member]
    colours: Array  # [member]
    kinds: Array  # [member]
    neighbours: Array  # [member, direction]: a member, OUTSIDE or MISSING
    neighbour_states: Array  # [member, direction]
    in_layer: Array  # [axis, layer of the box]: the part that lies there
    member_at: Array  # [position]: 1 + the member, while the box is being copied; otherwise 0
    # Sums of these are equal if frozen neighbours add the same to every rate index.
    frozen_tags: Array  # [direction, state]
    link_tags: Array  # [direction, member]


class LayerMap(NamedTuple):
    """Where a frame keeps the site at given layers."""

    counts: Array  # [axis]
    per_cell: Array  # [axis]
    strides: Array  # [axis]
    basis_at: Array  # [layer within the unit cell, along each axis]
    origin: int


def along_all_axes(values: Array, filler: int) -> Array:
    """Lengthens the last axis to AXES."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, AXES - values.shape[-1])]
    return np.pad(values, padding, constant_values=filler)


def new_layer_map(layers: Layers, grid: Grid) -> LayerMap:
    counts, per_cell, strides = (
        along_all_axes(np.array(own), 1) for own in (layers.counts, layers.per_cell, grid.strides)
    )
    origin = int(grid.index(np.zeros(layers.lattice.dimension, int)))
    return LayerMap(counts, per_cell, strides, layers.basis_at.reshape(per_cell), origin)


def new_box(channels: Channels | None, grid: Grid) -> Box:
    directions, random = len(grid.lattice.unit_cell.offsets), np.random.default_rng(0)
    weights = channels.weights if channels else np.zeros((0, 0, directions, STATES))
    factors = random.integers(2**63, size=(*weights.shape[:2], 1, 1), dtype=np.uint64)
    frozen_tags = (weights.astype(np.uint64) * factors).sum(axis=(0, 1))
    return Box(
        positions=np.zeros(MOST_SITES, np.int64),
        states=np.zeros(MOST_SITES, np.int64),
        colours=np.zeros(MOST_SITES, np.int64),
        kinds=np.zeros(MOST_SITES, np.int64),
        neighbours=np.zeros((MOST_SITES, directions), np.int64),
        neighbour_states=np.zeros((MOST_SITES, directions), np.int64),
        in_layer=np.zeros((AXES, MOST_LAYERS), np.int64),
        member_at=np.zeros(grid.size, np.uint8),
        frozen_tags=frozen_tags,
        link_tags=random.integers(2**63, size=(directions, MOST_SITES), dtype=np.uint64),
    )


@helper
def _locate(layer_map: LayerMap, axis: int, layer: int) -> tuple[int, int]:
    """What a layer's unit cell adds to a position, and the layer within that cell."""
    if layer >= layer_map.counts[axis]:
        layer -= layer_map.counts[axis]
    cell, within = divmod(u64(layer), u64(layer_map.per_cell[axis]))
    return i64(cell) * layer_map.strides[axis], i64(within)


@helper
def _list_members(box: Box, layer_map: LayerMap, corner: Array, shape: Array) -> int:
    for axis in range(AXES):
        for layer in range(shape[axis]):
            box.in_layer[axis, layer] = 0
    members = 0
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
def copy_box(
    frame: Array, geometry: Geometry, layer_map: LayerMap, corner: Array, shape: Array, box: Box
) -> None:
    members = _list_members(box, layer_map, corner, shape)
    for member in range(members):
        box.member_at[box.positions[member]] = member + 1
    for member in range(members):
        site = box.positions[member]
        kind = kind_at(geometry, site)
        box.states[member], box.colours[member] = content_at(frame, site), colour_at(frame, site)
        box.kinds[member] = kind
        for direction in range(direction_count(geometry)):
            box.neighbours[member, direction] = MISSING
            if is_bond(geometry, offset_of(geometry, kind, direction)):
                other = neighbour(frame, geometry, site, direction)
                number = i64(box.member_at[other])
                box.neighbours[member, direction] = number - 1 if number else OUTSIDE
                box.neighbour_states[member, direction] = content_at(frame, other)
    for member in range(members):
        box.member_at[box.positions[member]] = 0


@helper
def has(mask: int, bit: int) -> bool:
    return mask >> bit & 1 == 1


@helper
def rank_in(part: int, member: int) -> int:
    """How many members of a part come before this one."""
    return count_bits(u64(part & (1 << member) - 1))


@helper
def part_within(box: Box, layer_masks: Array) -> int:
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


@helper
def key_of(box: Box, part: int) -> int:
    key, left = u64(0), part
    while left:
        member, left = first_of(left), without_first(left)
        own = (box.kinds[member] * COLOURS + box.colours[member]) * STATES + box.states[member]
        tag = u64(own)
        for direction in range(box.neighbours.shape[1]):
            other = box.neighbours[member, direction]
            if other == MISSING:
                continue
            if other != OUTSIDE and has(part, other):
                tag += box.link_tags[direction, rank_in(part, other)]
            else:
                tag += box.frozen_tags[direction, box.neighbour_states[member, direction]]
        key = mix(key ^ tag)
    return key
