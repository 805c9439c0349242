"""The coefficients of any model, by the general path formula.

A target matters only if some path to it has interacting moves of more than one colour. One move
of such a path, its centre, interacts with all the others. So targets are listed around the
centres near the cuts, and then all paths to each are summed, interacting or not.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import places_within
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import STATES, colour_at, state_at, without_first
from kmc_epr.simulator.kernels.grid import Grid, grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel, subroutine
from kmc_epr.simulator.kernels.machine import divergence, i64, item, u64
from kmc_epr.simulator.kernels.random import mix
from kmc_epr.simulator.kernels.sites import (
    Geometry,
    backwards,
    change_site,
    direction_count,
    forwards,
    neighbour,
)
from kmc_epr.simulator.moves import entry_of, owner, owner_from, partner_of, rate_index
from kmc_epr.simulator.rate_tables import ON_SITE, Channels
from kmc_epr.simulator.system import System

# ── Finds every path of p moves from a sample to one target, and sums P_p, Q_p and R_p.
#
# The walker makes moves on the frame itself, and unmakes them. Its first p levels hold the moves
# that led to the target, and the next p those of the path that it is trying.

LARGEST_RADIUS = 2  # of `gather`, in bonds

Slot = tuple[int, int, int]  # anchor, partner, channel
Changes = tuple[int, int]  # what a move XORs its anchor and its partner with


class Walker(NamedTuple):
    geometry: Geometry
    channels: Channels
    order: int
    sites_per_move: int
    word_weights: Array  # flat; the word's colours are the digits of the index
    colour_count: int
    owed: Array  # [position]: the state XOR the target's; all 0 between searches
    near: Array  # the sites that `gather` starts from and grows
    is_near: Array  # [position]: all False between calls of `gather`
    slots: Array  # [level, n]: the Slots to try
    made_sites: Array  # [level, end]
    made_changes: Array  # [level, end]
    sums: Array  # p! P_p, Q_p and R_p


def new_walker(system: System, grid: Grid) -> Walker:
    tables, levels = system.tables, 2 * system.scheme.order
    cell, bases = system.lattice.unit_cell, range(system.lattice.basis)
    most_near = levels * max(len(places_within(cell, basis, LARGEST_RADIUS)) for basis in bases)
    return Walker(
        geometry=grid.general_geometry,
        channels=tables.channels,
        order=system.scheme.order,
        sites_per_move=2 if tables.has_pair_moves else 1,
        word_weights=system.word_weights.ravel(),
        colour_count=system.partition.colour_count,
        owed=np.zeros(grid.size, np.uint8),
        near=np.zeros(most_near, np.int64),
        is_near=np.zeros(grid.size, bool),
        slots=np.zeros((levels, 2 * most_near * len(tables.channels.axis), 3), np.int64),
        made_sites=np.zeros((levels, 2), np.int64),
        made_changes=np.zeros((levels, 2), np.int64),
        sums=np.zeros(3),
    )


@helper
def add_near(walker: Walker, count: int, site: int) -> int:
    if not walker.is_near[u64(site)]:
        walker.is_near[u64(site)], walker.near[u64(count)] = True, site
        count += 1
    return count


@helper
def list_owed(walker: Walker, levels: int) -> int:
    """Makes the near sites those that are owed after the moves of so many levels; counts them."""
    count = 0
    for level in range(levels):
        for end in range(2):
            site = walker.made_sites[u64(level), end]
            if walker.owed[u64(site)]:
                count = add_near(walker, count, site)
    return count


@helper
def _add_slot_if(wanted: bool, slots: Array, count: int, slot: Slot) -> int:
    """Writes the slot either way, which spares a branch. Returns the new count."""
    slots[u64(count), 0], slots[u64(count), 1], slots[u64(count), 2] = slot
    return count + i64(wanted)


@subroutine
def gather(frame: Array, walker: Walker, count: int, radius: int, slots: Array) -> int:
    """Lists and counts the slots with a site within `radius` of the first `count` near sites."""
    geometry, found = walker.geometry, 0
    for _ in range(radius):
        for number in range(count):
            for direction in range(direction_count(geometry)):
                other = neighbour(frame, geometry, walker.near[u64(number)], direction)
                count = add_near(walker, count, other)
    for number in range(count):
        for channel in range(len(walker.channels.axis)):
            site, axis = walker.near[u64(number)], walker.channels.axis[u64(channel)]
            if axis == ON_SITE:
                found = _add_slot_if(True, slots, found, (site, site, channel))
                continue
            ahead = neighbour(frame, geometry, site, forwards(axis))
            found = _add_slot_if(ahead != site, slots, found, (site, ahead, channel))
            # A near site lists its forward bonds. That also skips a bond that the lattice lacks.
            behind = neighbour(frame, geometry, site, backwards(axis))
            is_far = not walker.is_near[u64(behind)]
            found = _add_slot_if(is_far, slots, found, (behind, site, channel))
    for number in range(count):
        walker.is_near[u64(walker.near[u64(number)])] = False
    return found


@helper
def changes_of(frame: Array, walker: Walker, slot: Slot) -> Changes:
    """The anchor's change is 0 if no move fits, and the partner's if it is the anchor."""
    anchor, partner, channel = slot
    first, change = 2 * entry_of(frame, channel, anchor, partner), walker.channels.change
    return i64(item(change, first)), i64(item(change, first + 1)) if partner != anchor else 0


@helper
def rate_of(frame: Array, walker: Walker, slot: Slot) -> float:
    (anchor, partner, channel), channels = slot, walker.channels
    return channels.rates[rate_index(frame, walker.geometry, channels, channel, anchor, partner)]


@helper
def toggle(frame: Array, walker: Walker, level: int) -> None:
    """Makes the move of a level if it is unmade, and the other way round."""
    for end in range(2):
        site, change = walker.made_sites[u64(level), end], walker.made_changes[u64(level), end]
        change_site(frame, walker.geometry, site, change)
        walker.owed[u64(site)] ^= change


@helper
def make_move(frame: Array, walker: Walker, level: int, slot: Slot) -> None:
    for end, change in enumerate(changes_of(frame, walker, slot)):
        walker.made_sites[u64(level), end], walker.made_changes[u64(level), end] = slot[end], change
    toggle(frame, walker, level)


@subroutine
def _anchor_share_of_reverse(frame: Array, walker: Walker, level: int) -> float:
    """Of the rate that undoes the two-site move just made, the share that starts at its anchor."""
    geometry, sites, changes = walker.geometry, walker.made_sites[level], walker.made_changes[level]
    from_anchor = total = 0.0
    for channel, axis in enumerate(walker.channels.axis):
        for end in range(2):  # a side of 2 joins the sites both ways round
            first, second = sites[end], sites[1 - end]
            slot = (first, second, channel)
            if axis == ON_SITE or neighbour(frame, geometry, first, forwards(axis)) != second:
                continue
            if changes_of(frame, walker, slot) == (changes[end], changes[1 - end]):
                rate = rate_of(frame, walker, slot)
                total += rate
                origins = walker.channels.origin[channel]
                if origins[state_at(frame, first), state_at(frame, second)] == end:
                    from_anchor += rate
    return from_anchor / total if total > 0.0 else 1.0


@helper
def _owed_after(walker: Walker, owed: int, slot: Slot, changes: Changes) -> int:
    """The sites that would differ from the target after a move, if `owed` do before it."""
    for end in range(2):
        debt = i64(walker.owed[u64(slot[end])])
        owed += i64(debt != changes[end]) - i64(debt != 0)
    return owed


@subroutine
def add_paths(
    frame: Array, walker: Walker, depth: int, rate: float, word: int, reverse_word: int
) -> bool:
    """Adds to `walker.sums` every way to finish a path of `depth` moves, with this rate and words.

    Returns False, with the sums unfinished, if fewer than p moves reach the target.
    """
    level, channels, base = walker.order + depth, walker.channels, walker.colour_count
    owed, payable = list_owed(walker, level), walker.sites_per_move * (walker.order - depth - 1)
    # A move away from the owed sites helps only if the later moves have sites to spare for it.
    radius = LARGEST_RADIUS if payable - owed >= 3 else min(max(payable - owed, 0), 1)
    slots = walker.slots[level]
    for number in range(u64(gather(frame, walker, owed, radius, slots))):
        anchor, partner, channel = slot = slots[number, 0], slots[number, 1], slots[number, 2]
        changes = changes_of(frame, walker, slot)
        left = _owed_after(walker, owed, slot, changes)
        if (changes[0] == 0) | (left > payable):
            continue
        move_rate = rate_of(frame, walker, slot)
        if move_rate == 0.0:
            continue
        if left == 0 and payable > 0:
            return False
        longer = word * base + owner(frame, channels, channel, anchor, partner)
        make_move(frame, walker, level, slot)
        # Where either end can start the reverse, the path splits into one for each end's owner.
        from_anchor, is_shortest = 1.0, True
        if colour_at(frame, anchor) != colour_at(frame, partner):
            from_anchor = _anchor_share_of_reverse(frame, walker, level)
        for end, share in enumerate((from_anchor, 1.0 - from_anchor)):
            if share > 0.0:
                reverse_owner = owner_from(frame, channels, end, anchor, partner)
                reverse = reverse_word + base**depth * reverse_owner
                product = rate * move_rate * share
                if payable:
                    is_shortest &= add_paths(frame, walker, depth + 1, product, longer, reverse)
                else:
                    walker.sums[0] += product
                    walker.sums[1] += product * walker.word_weights[longer]
                    walker.sums[2] += product * walker.word_weights[reverse]
        toggle(frame, walker, level)
        if not is_shortest:
            return False
    return True


# ── The targets, and the sum over them.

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
