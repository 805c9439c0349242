"""The coefficients of any model, by the general path formula.

A target matters only if some path to it has interacting moves of more than one colour. One move
of such a path, its centre, interacts with all the others. So targets are listed around the
centres near the cuts, and then all paths to each are summed, interacting or not.
"""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import STATES, colour_at
from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.grid import grid_for
from kmc_epr.kernels.hashing import mix
from kmc_epr.kernels.jit import helper, kernel, subroutine
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.moves import partner_of
from kmc_epr.kernels.sites import change_site
from kmc_epr.methods.expansion.path_search import sum_paths
from kmc_epr.methods.expansion.walker import (
    COUNT,
    MOST_MOVES,
    NEXT,
    Walker,
    add_near,
    changes_of,
    gather,
    make_move,
    new_walker,
    rate_of,
    slot_at,
    toggle,
)
from kmc_epr.methods.protocol import Samples
from kmc_epr.rates.tables import ON_SITE
from kmc_epr.splitting.system import System

FIRST_LEVEL = MOST_MOVES
MARGIN = 3  # planes between a centre and the furthest site of its targets
CENTRES_PER_SLAB = 20_000
THINNEST_SLAB = 24


@helper
def _is_one_colour(colours: int) -> bool:
    """Of a set that has a bit for each colour."""
    return colours & (colours - 1) == 0


@helper
def _remember(seen: Array, key: int) -> bool:
    """Whether the key is new to an open-addressed set: 2^n buckets, and then a count of keys."""
    last_bucket = u64(len(seen) - 2)
    bucket = key & last_bucket
    while seen[bucket] != u64(0):
        if seen[bucket] == key:
            return False
        bucket = (bucket + u64(1)) & last_bucket
    seen[bucket] = key
    seen[len(seen) - 1] += u64(1)
    return True


@helper
def _has_room(seen: Array, keys: int) -> bool:
    """Whether so many more leave it at most half full."""
    return i64(seen[len(seen) - 1]) + keys <= len(seen) // 2


@helper
def _flip_target(frame: Array, walker: Walker, differing: int) -> None:
    for number in range(differing):
        site = walker.differing[number]
        change_site(frame, walker.geometry, site, walker.owed[u64(site)])


@subroutine
def _add_target(frame: Array, walker: Walker, slab: Array, seen: Array, totals: Array) -> None:
    """Add the terms of the target that the frame now shows, if it is new and in this slab."""
    differing, colours, lowest, key = 0, 0, len(frame), u64(0)
    for level in range(FIRST_LEVEL, FIRST_LEVEL + walker.order):
        for end in range(2):
            site = walker.made[level, end]
            colours |= 1 << colour_at(frame, site)
            if walker.owed[u64(site)] and not walker.marked[u64(site)]:
                walker.marked[u64(site)] = 1
                walker.differing[differing] = site
                differing, lowest = differing + 1, min(lowest, site)
                key ^= mix(u64(site * STATES + i64(walker.owed[u64(site)])))
    for number in range(differing):
        walker.marked[u64(walker.differing[number])] = 0
    if _is_one_colour(colours) or not slab[0] <= lowest < slab[1]:
        return
    if not _remember(seen, key):
        return
    _flip_target(frame, walker, differing)
    p, q, r = sum_paths(frame, walker, differing)
    _flip_target(frame, walker, differing)
    totals[0] += divergence(q, p)
    totals[1] += divergence(q, r)
    totals[2] += q if r == 0.0 else 0.0


@helper
def _visit_centre(
    frame: Array, walker: Walker, anchor: int, channel: int, slab: Array, seen: Array, totals: Array
) -> bool:
    """Walk the paths through a centre and the slots around it. False if `seen` is too full."""
    partner = partner_of(frame, walker.geometry, walker.channels, channel, anchor)
    if partner == anchor and walker.channels.axis[u64(channel)] != ON_SITE:
        return True  # the lattice lacks this bond
    ends = add_near(walker, add_near(walker, 0, anchor), partner)
    gather(frame, walker, ends, walker.read_radius, FIRST_LEVEL)
    count, colours, centre = walker.cursor[FIRST_LEVEL, COUNT], 0, 0
    for number in range(count):
        slot = slot_at(walker, FIRST_LEVEL, number)
        colours |= 1 << colour_at(frame, slot[0]) | 1 << colour_at(frame, slot[1])
        if slot[0] == anchor and slot[2] == channel:
            centre = number
    if _is_one_colour(colours):
        return True
    if not _has_room(seen, MOST_MOVES * count ** (walker.order - 1)):
        return False

    level, last = FIRST_LEVEL, FIRST_LEVEL + walker.order - 1
    while True:
        cursor = walker.cursor[u64(level)]
        if cursor[NEXT] == cursor[COUNT]:
            if level == FIRST_LEVEL:
                return True
            level -= 1
            toggle(frame, walker, level)
            continue
        slot = slot_at(walker, FIRST_LEVEL, cursor[NEXT])
        cursor[NEXT] += 1
        changes = changes_of(frame, walker, slot)
        if changes[0] == 0 or rate_of(frame, walker, slot) == 0.0:
            continue
        make_move(frame, walker, level, slot, changes)
        if level == last:
            _add_target(frame, walker, slab, seen, totals)
            toggle(frame, walker, level)
            continue
        level += 1
        needs_centre = level == last
        for earlier in range(FIRST_LEVEL, level):
            needs_centre &= walker.cursor[u64(earlier), NEXT] != centre + 1
        cursor = walker.cursor[u64(level)]
        cursor[NEXT], cursor[COUNT] = (centre, centre + 1) if needs_centre else (0, count)


@kernel
def sum_over_targets(
    frame: Array, walker: Walker, anchors: Array, slab: Array, seen: Array, totals: Array
) -> bool:
    """Adds A, E and W of the targets whose lowest site is in the slab. False: enlarge `seen`."""
    for anchor in anchors:
        for channel in range(len(walker.channels.axis)):
            if not _visit_centre(frame, walker, i64(anchor), channel, slab, seen, totals):
                return False
    return True


class PathEstimator:
    """Works through slabs of planes, which bounds the memory for telling targets apart."""

    def __init__(self, system: System) -> None:
        grid = grid_for(system)
        self._walker = walker = new_walker(system, grid)
        self._seen = np.zeros(2**12 + 1, np.uint64)
        distance = walker.read_radius + (2 if system.tables.has_pair_moves else 0)
        anchors = grid.positions(system.partition.near_a_cut(max(distance, 1)))
        side, stride = system.lattice.shape[0], grid.strides[0]
        planes = anchors // stride - grid.halo
        thickness = max(THINNEST_SLAB, side * CENTRES_PER_SLAB // len(anchors))
        self._slabs = []
        for first in range(0, side, thickness):
            last = min(first + thickness, side)
            near = (planes - first + MARGIN) % side < last - first + 2 * MARGIN
            self._slabs.append((anchors[near], (np.array([first, last]) + grid.halo) * stride))

    def _sum_slab(self, frame: Array, anchors: Array, slab: Array) -> Array:
        while True:
            totals = np.zeros(3)
            self._seen[:] = 0
            if sum_over_targets(frame, self._walker, anchors, slab, self._seen, totals):
                return totals
            self._seen = np.zeros(4 * (len(self._seen) - 1) + 1, np.uint64)

    def __call__(self, frames: Array) -> Samples:
        totals = np.array([[self._sum_slab(f, *slab) for slab in self._slabs] for f in frames])
        return dict(zip("AEW", totals.sum(axis=1).T, strict=True))
