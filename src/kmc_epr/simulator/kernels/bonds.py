"""A site's bonds as a list and as a set, for kernels that serve many lattices each."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.bits import CONTENT, HALO, LABEL_SHIFT
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import RUN, count_bits, i64, item, match_runs, prefetch, u64

RUN_COUNTS = (4, 9, 14)  # a kernel is compiled for the least of these that its lattice needs


class Bonds(NamedTuple):
    offsets: Array  # [kind, bond]: 0 after the last
    counts: Array  # [kind]
    # One instruction loads a run of adjacent words. A set of bonds has a bit for each word of each
    # run, and so has gaps.
    runs: Array  # [kind]: a record, whose `ends` are the offsets of those words
    sets: Array  # [kind]: all its bonds
    backward_sets: Array  # [kind]: those with an offset below 0
    kinds: Array  # [position & kind_mask]
    kind_mask: int  # 0 if there is only one kind, which spares the cache
    next_image: Array  # as in Geometry


def _cover_with_runs(offsets: Array) -> tuple[Array, Array, Array]:
    runs, most = np.zeros((len(offsets), RUN_COUNTS[-1]), np.int64), 1
    backward, forward = np.zeros((2, len(offsets)), np.int64)
    for kind, kinds_offsets in enumerate(offsets.tolist()):
        firsts: list[int] = []
        for offset in sorted(filter(None, kinds_offsets)):
            if not firsts or offset >= firsts[-1] + RUN:
                firsts.append(offset)
            sets = backward if offset < 0 else forward
            sets[kind] |= 1 << RUN * (len(firsts) - 1) + offset - firsts[-1]
        runs[kind, : len(firsts)], most = firsts, max(most, len(firsts))
    count = min(count for count in RUN_COUNTS if count >= most)
    records = np.zeros(len(offsets), [("ends", np.int64, RUN * count)])
    records["ends"] = (runs[:, :count, None] + np.arange(RUN)).reshape(len(offsets), -1)
    return records, backward | forward, backward


@lru_cache(maxsize=1)
def bonds_of(grid: Grid) -> Bonds:
    geometry, has_kinds = grid.geometry, len(grid.lattice.kinds) > 1
    gaps_last = np.argsort(geometry.offsets == 0, axis=1, kind="stable")
    runs, sets, backward_sets = _cover_with_runs(geometry.offsets)
    return Bonds(
        offsets=np.take_along_axis(geometry.offsets, gaps_last, axis=1),
        counts=np.count_nonzero(geometry.offsets, axis=1),
        runs=runs,
        sets=sets,
        backward_sets=backward_sets,
        kinds=geometry.kinds if has_kinds else np.zeros(1, np.uint16),
        kind_mask=-1 if has_kinds else 0,
        next_image=geometry.next_image,
    )


@helper
def kind_of(bonds: Bonds, site: int) -> int:
    return i64(item(bonds.kinds, site & bonds.kind_mask))


@helper
def bond_count(bonds: Bonds, kind: int) -> int:
    return item(bonds.counts, kind)


@helper
def far_end(bonds: Bonds, site: int, kind: int, bond: int) -> int:
    """The neighbour along a bond, or an image of that neighbour."""
    return site + item(bonds.offsets, kind * bonds.offsets.shape[1] + bond)


@helper
def original(frame: Array, bonds: Bonds, position: int) -> int:
    """The site of which a position may be an image."""
    while frame[u64(position)] & HALO:
        position = i64(bonds.next_image[u64(position)])
    return position


@helper
def end_of(bonds: Bonds, site: int, kind: int, bit: int) -> int:
    """Like `far_end`, for the bond that has this bit in a set."""
    return site + bonds.runs[u64(kind)].ends[u64(bit)]


@helper
def with_value(by_position: Array, bonds: Bonds, site: int, mask: int, value: int) -> int:
    """The set of the site's bonds whose far end has this value, in the bits of the mask."""
    kind = kind_of(bonds, site)
    ends = bonds.runs[u64(kind)].ends
    return match_runs(by_position, site, ends, mask, value) & item(bonds.sets, kind)


@helper
def with_label(frame: Array, bonds: Bonds, site: int, label: int) -> int:
    return with_value(frame, bonds, site, CONTENT, label << LABEL_SHIFT)


@helper
def like_bonds(frame: Array, bonds: Bonds, site: int) -> int:
    """The set of the site's bonds whose far end has its own state or label."""
    return with_value(frame, bonds, site, CONTENT, frame[u64(site)] & CONTENT)


@helper
def fetch_neighbours(by_position: Array, bonds: Bonds, site: int) -> None:
    ends = bonds.runs[u64(kind_of(bonds, site))].ends
    for bit in range(1, len(ends), RUN):
        prefetch(by_position, site + ends[bit])


@helper
def count_label(frame: Array, bonds: Bonds, site: int, label: int) -> int:
    """The number of the site's neighbours that have this label."""
    return count_bits(u64(with_label(frame, bonds, site, label)))
