"""The shapes of boxes, in the order in which they are tried.

A layer is a plane of sites across an axis. Boxes are measured in layers, not in unit cells, since
two unit cells a side would already be 32 sites of fcc.
"""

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
