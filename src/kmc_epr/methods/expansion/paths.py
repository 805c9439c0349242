"""The coefficients of any model, by the general path formula.

A target matters only if some path to it has interacting moves of more than one colour. One move
of such a path, its centre, interacts with all the others. So targets are listed around the
centres near the cuts, and then all paths to each are summed, interacting or not.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.path_search import (
    Walker,
    add_near,
    add_paths,
    changes_of,
    gather,
    list_owed,
    make_move,
    new_walker,
    rate_of,
    toggle,
)
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import STATES, colour_at, without_first
from kmc_epr.simulator.kernels.divergence import divergence
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.hashing import mix
from kmc_epr.simulator.kernels.jit import helper, kernel, subroutine
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.moves import partner_of
from kmc_epr.simulator.kernels.sites import change_site
from kmc_epr.simulator.system import System

MARGIN = 3  # planes between a centre and the furthest site of its targets
CENTRES_PER_SLAB = 20_000
THINNEST_SLAB = 24


class Tally(NamedTuple):
    """The targets whose lowest site is in one slab of planes. Slabs bound the memory for them."""

    slab: Array  # its first position, and the one after its last
    keys: Array  # an open-addressed set of those that were seen; 0 is free
    key_count: Array  # [1]
    factorial: int  # p!
    totals: Array  # their A, E and W


@helper
def _is_new(tally: Tally, key: int) -> bool:
    """Adds a key to the set, and returns whether it was new."""
    last_bucket = u64(len(tally.keys) - 1)
    bucket = key & last_bucket
    while tally.keys[bucket]:
        if tally.keys[bucket] == key:
            return False
        bucket = (bucket + u64(1)) & last_bucket
    tally.keys[bucket] = key
    tally.key_count[0] += 1
    return True


@helper
def _has_two_colours(frame: Array, sites: Array) -> bool:
    """Whether the sites in the first two columns have more than one colour."""
    colours = 0
    for pair in sites:
        colours |= 1 << colour_at(frame, pair[0]) | 1 << colour_at(frame, pair[1])
    return without_first(colours) != 0


@helper
def _swap_sample_and_target(frame: Array, walker: Walker) -> None:
    for level in range(walker.order):
        for end in range(2):
            site, change = walker.made_sites[level, end], walker.made_changes[level, end]
            change_site(frame, walker.geometry, site, change)


@helper
def _add_target(frame: Array, walker: Walker, tally: Tally) -> None:
    """Adds the terms of the target that the frame now shows, if it is new and in the slab."""
    if not _has_two_colours(frame, walker.made_sites[: walker.order]):
        return
    lowest, key = len(frame), u64(0)
    for site in walker.near[: list_owed(walker, walker.order)]:
        walker.is_near[u64(site)] = False
        lowest = min(lowest, site)
        key ^= mix(u64(site * STATES + i64(walker.owed[u64(site)])))
    if not (tally.slab[0] <= lowest < tally.slab[1] and _is_new(tally, key)):
        return
    _swap_sample_and_target(frame, walker)
    walker.sums[:] = 0.0
    if add_paths(frame, walker, i64(0), 1.0, i64(0), i64(0)):
        p, q, r = walker.sums[0] / tally.factorial, walker.sums[1], walker.sums[2]
        tally.totals[0] += divergence(q, p)
        tally.totals[1] += divergence(q, r)
        tally.totals[2] += q if r == 0.0 else 0.0
    _swap_sample_and_target(frame, walker)


@subroutine
def _add_targets(
    frame: Array, walker: Walker, tally: Tally, slots: Array, level: int, centre: int
) -> None:
    """Goes on from this level through the slots. `centre` is the one still needed, or else −1."""
    is_last = level == walker.order - 1
    first, end = (centre, centre + 1) if is_last and centre >= 0 else (0, len(slots))
    for number in range(first, end):
        slot = slots[number, 0], slots[number, 1], slots[number, 2]
        if changes_of(frame, walker, slot)[0] and rate_of(frame, walker, slot) > 0.0:
            make_move(frame, walker, level, slot)
            if is_last:
                _add_target(frame, walker, tally)
            else:
                still_needed = -1 if number == centre else centre
                _add_targets(frame, walker, tally, slots, level + 1, still_needed)
            toggle(frame, walker, level)


@kernel
def sum_over_targets(
    frame: Array, walker: Walker, anchors: Array, read_radius: int, tally: Tally
) -> bool:
    """Takes each slot of these anchors as a centre. Returns False if the keys need more room."""
    for anchor in anchors:
        for channel in range(len(walker.channels.axis)):
            partner = partner_of(frame, walker.geometry, walker.channels, channel, anchor)
            ends = add_near(walker, add_near(walker, i64(0), anchor), partner)
            slots = walker.slots[0, : gather(frame, walker, ends, read_radius, walker.slots[0])]
            if not _has_two_colours(frame, slots):
                continue
            most_targets = walker.order * len(slots) ** (walker.order - 1)
            if tally.key_count[0] + most_targets > len(tally.keys) // 2:
                return False
            for centre in range(len(slots)):  # it is not among them if the lattice lacks its bond
                if slots[centre, 0] == anchor and slots[centre, 2] == channel:
                    _add_targets(frame, walker, tally, slots, i64(0), centre)
    return True


class PathEstimator:
    def __init__(self, system: System) -> None:
        grid = grid_for(system)
        self._walker, self._keys = new_walker(system, grid), np.zeros(2**12, np.uint64)
        self._read_radius = int(system.tables.reads_neighbours)
        distance = self._read_radius + (2 if system.tables.has_pair_moves else 0)
        anchors = grid.positions(system.partition.near_a_cut(max(distance, 1))).astype(np.int64)
        side, stride = system.lattice.shape[0], grid.strides[0]
        planes = anchors // stride - grid.halo
        thickness = max(THINNEST_SLAB, side * CENTRES_PER_SLAB // len(anchors))
        self._slabs = []
        for first in range(0, side, thickness):
            last = min(first + thickness, side)
            near = (planes - first + MARGIN) % side < last - first + 2 * MARGIN
            self._slabs.append((anchors[near], (np.array([first, last]) + grid.halo) * stride))

    def _sum_slab(self, frame: Array, anchors: Array, slab: Array) -> Array:
        self._keys[:] = 0
        count, orders = np.zeros(1, np.int64), factorial(self._walker.order)
        tally = Tally(slab, self._keys, count, orders, totals=np.zeros(3))
        if sum_over_targets(frame, self._walker, anchors, self._read_radius, tally):
            return tally.totals
        self._keys = np.zeros(4 * len(self._keys), np.uint64)
        return self._sum_slab(frame, anchors, slab)

    def __call__(self, frames: Array) -> Samples:
        totals = np.array([[self._sum_slab(f, *slab) for slab in self._slabs] for f in frames])
        return dict(zip("AEW", totals.sum(axis=1).T, strict=True))
