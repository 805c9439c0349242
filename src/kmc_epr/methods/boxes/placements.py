"""The places at which a box of one shape lies across a cut. All others add nothing."""

from math import prod

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import Partition
from kmc_epr.methods.boxes.shapes import Layers, Shape


def _starts(layers: Layers, partition: Partition, axis: int, length: int) -> tuple[int, Array]:
    """How many first layers a side can have, and those with which it crosses a cut."""
    count = layers.counts[axis]
    wraps = layers.lattice.periodic[axis] and length < count
    starts = count if wraps else count - length + 1
    cuts = partition.edges(axis)[1 : None if wraps and axis in partition.cut_axes else -1]
    crossing = (cuts * layers.per_cell[axis])[:, None] - np.arange(1, length)
    crossing = np.unique(crossing % count if wraps else crossing)
    return starts, crossing[(crossing >= 0) & (crossing < starts)]


class Placements:
    """Numbers the places in C order without listing them, so a large lattice costs no more."""

    def __init__(self, layers: Layers, partition: Partition, shape: Shape) -> None:
        self._axes = [_starts(layers, partition, *side) for side in enumerate(shape)]
        self.count = self._counts(0)[1]

    def _counts(self, first_axis: int) -> tuple[int, int]:
        """Counts all places along this and later axes, and those that cross a cut on one."""
        axes = self._axes[first_axis:]
        every = prod(starts for starts, _ in axes)
        return every, every - prod(starts - len(crossing) for starts, crossing in axes)

    def corners(self, numbers: Array) -> Array:
        """The first layers of the places with these numbers, as [number, axis]."""
        corners = np.empty((len(numbers), len(self._axes)), np.int64)
        has_crossed = np.zeros(len(numbers), bool)
        for axis, (_, crossing) in enumerate(self._axes):
            # A start that crosses a cut stands for `every` places, and any other for `fewer`.
            every, fewer = self._counts(axis + 1)
            firsts = crossing * fewer + np.arange(len(crossing)) * (every - fewer)
            passed = np.where(has_crossed, 0, np.searchsorted(firsts, numbers, side="right"))
            beyond = numbers - np.append(-every, firsts)[passed]
            crosses = beyond < every
            skipped = np.where(crosses, passed - 1, passed) * (every - fewer)
            start, rest = np.divmod(numbers - skipped, np.where(has_crossed, every, max(fewer, 1)))
            corners[:, axis] = np.where(crosses, np.append(0, crossing)[passed], start)
            numbers, has_crossed = np.where(crosses, beyond, rest), has_crossed | crosses
        return corners
