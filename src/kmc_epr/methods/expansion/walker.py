"""Makes and unmakes moves on a frame, and keeps track of how it differs from a goal."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.conflicts import places_within
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import i64, item, u64
from kmc_epr.kernels.moves import entry_of, rate_index
from kmc_epr.kernels.sites import (
    Geometry,
    backwards,
    change_site,
    direction_count,
    forwards,
    neighbour,
)
from kmc_epr.rates.tables import ON_SITE, Channels
from kmc_epr.splitting.system import System

MOST_MOVES = 3
LARGEST_RADIUS = 2  # of `gather`, in bonds

# The columns of the walker's arrays.
NEXT, COUNT = 0, 1
CHANGES = 2
OWNER, REVERSE_OWNERS = 0, 1
RATE, ANCHOR_SHARE = 0, 1


class Walker(NamedTuple):
    geometry: Geometry
    channels: Channels
    order: int
    sites_per_move: int
    read_radius: int  # 1 if rates read neighbours, else 0
    word_weights: Array
    colour_count: int
    owed: Array  # [position]: the state XOR the goal's; all 0 between searches
    marked: Array  # [position]: all 0 between calls of `gather`
    near: Array  # the sites that `gather` starts from and grows
    # The search for paths has levels 0 to 2; the listing of targets has levels 3 to 5.
    slots: Array  # [level, n, (anchor, partner, channel)]
    cursor: Array  # [level, (NEXT slot, slot COUNT)]
    made: Array  # [level, (anchor, partner, and from CHANGES on, the change of each)]
    colours: Array  # [level, (OWNER, and from REVERSE_OWNERS on, the reverse's from each end)]
    amounts: Array  # [level, (RATE, ANCHOR_SHARE: of the reverse rate, what starts at the anchor)]
    differing: Array  # the sites in which the target differs from the sample
    owed_counts: Array  # [level]: the sites owed before its move


def new_walker(system: System, grid: Grid) -> Walker:
    tables, levels = system.tables, 2 * MOST_MOVES
    cell, bases = system.lattice.unit_cell, range(system.lattice.basis)
    around_a_site = max(len(places_within(cell, basis, LARGEST_RADIUS)) for basis in bases)
    most_near = 2 * MOST_MOVES * around_a_site
    return Walker(
        geometry=grid.geometry,
        channels=tables.channels,
        order=system.scheme.order,
        sites_per_move=2 if tables.has_pair_moves else 1,
        read_radius=int(tables.reads_neighbours),
        word_weights=system.word_weights.ravel(),
        colour_count=system.partition.colour_count,
        owed=np.zeros(grid.size, np.uint8),
        marked=np.zeros(grid.size, np.uint8),
        near=np.zeros(most_near, np.int64),
        slots=np.zeros((levels, 2 * most_near * len(tables.channels.axis), 3), np.int64),
        cursor=np.zeros((levels, 2), np.int64),
        made=np.zeros((levels, 4), np.int64),
        colours=np.zeros((levels, 3), np.int64),
        amounts=np.zeros((levels, 2)),
        differing=np.zeros(2 * MOST_MOVES, np.int64),
        owed_counts=np.zeros(MOST_MOVES, np.int64),
    )


@helper
def add_near(walker: Walker, count: int, site: int) -> int:
    if not walker.marked[u64(site)]:
        walker.marked[u64(site)] = 1
        walker.near[u64(count)] = site
        count += 1
    return count


@helper
def _add_slot_if(wanted: bool, slots: Array, count: int, slot: tuple[int, int, int]) -> int:
    """Writes the slot either way, which spares a branch. Returns the new count."""
    slots[u64(count), 0], slots[u64(count), 1], slots[u64(count), 2] = slot
    return count + i64(wanted)


@subroutine
def gather(frame: Array, walker: Walker, count: int, radius: int, level: int) -> None:
    """List at a level, once each, the slots with a site within `radius` of the near sites."""
    geometry, slots, found = walker.geometry, walker.slots[u64(level)], 0
    for _ in range(radius):
        for number in range(count):
            for direction in range(direction_count(geometry)):
                other = neighbour(frame, geometry, walker.near[u64(number)], direction)
                count = add_near(walker, count, other)
    for number in range(count):
        site = walker.near[u64(number)]
        for channel in range(len(walker.channels.axis)):
            axis = walker.channels.axis[u64(channel)]
            if axis == ON_SITE:
                found = _add_slot_if(True, slots, found, (site, site, channel))
                continue
            ahead = neighbour(frame, geometry, site, forwards(axis))
            found = _add_slot_if(ahead != site, slots, found, (site, ahead, channel))
            # A near site lists its own bonds. That also skips a bond that the lattice lacks.
            behind = neighbour(frame, geometry, site, backwards(axis))
            is_far = not walker.marked[u64(behind)]
            found = _add_slot_if(is_far, slots, found, (behind, site, channel))
    for number in range(count):
        walker.marked[u64(walker.near[u64(number)])] = 0
    walker.cursor[u64(level), NEXT], walker.cursor[u64(level), COUNT] = 0, found


@helper
def slot_at(walker: Walker, level: int, number: int) -> tuple[int, int, int]:
    slot = walker.slots[u64(level), u64(number)]
    return slot[0], slot[1], slot[2]


@helper
def changes_of(frame: Array, walker: Walker, slot: tuple[int, int, int]) -> tuple[int, int]:
    """How a slot's move changes its anchor (0 if no move fits) and its partner (0 if none)."""
    anchor, partner, channel = slot
    first = 2 * entry_of(frame, channel, anchor, partner)
    change = walker.channels.change
    return i64(item(change, first)), i64(item(change, first + 1)) if partner != anchor else 0


@helper
def rate_of(frame: Array, walker: Walker, slot: tuple[int, int, int]) -> float:
    anchor, partner, channel = slot
    channels = walker.channels
    return channels.rates[rate_index(frame, walker.geometry, channels, channel, anchor, partner)]


@helper
def toggle(frame: Array, walker: Walker, level: int) -> None:
    """Make the move noted at a level; a second call unmakes it."""
    for end in range(2):
        site, change = walker.made[u64(level), end], walker.made[u64(level), CHANGES + end]
        change_site(frame, walker.geometry, site, change)
        walker.owed[u64(site)] ^= change


@helper
def make_move(
    frame: Array, walker: Walker, level: int, slot: tuple[int, int, int], changes: tuple[int, int]
) -> None:
    made = walker.made[u64(level)]
    made[0], made[1], made[CHANGES], made[CHANGES + 1] = slot[0], slot[1], changes[0], changes[1]
    toggle(frame, walker, level)
