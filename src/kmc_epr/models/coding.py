"""Numbers the neighbourhoods of one end of a move, as far as its rates tell them apart.

A code is a sum of one weight per neighbour, and one for the site's kind. Its digits are, from the
lowest: the state of each neighbour that is read singly; the count of each counted state among the
other neighbours; and the variant, which says what the rates can see of missing neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.models.site import Dependence


@dataclass(frozen=True)
class Coding:
    states: tuple[str, ...]
    lattice: Lattice
    towards: int | None  # the direction of the move's other end, whose state is known
    reading: Dependence

    @cached_property
    def _singly(self) -> list[int]:
        """The directions that are read singly: all of them, where that takes fewer codes."""
        read, cell = sorted(self.reading.directions), self.lattice.unit_cell
        every = [direction for direction in range(len(cell.offsets)) if direction != self.towards]
        others = len(every) - len(read)
        if read and len(self.states) ** others <= (others + 1) ** len(self._counted):
            return every
        return read

    @cached_property
    def _counted(self) -> list[int]:
        counted = [n for n, state in enumerate(self.states) if state in self.reading.counted]
        return counted[1:] if len(counted) == len(self.states) else counted

    @cached_property
    def _variants(self) -> tuple[list[tuple[int, ...]], dict[int, int]]:
        """The directions of one site of each variant, and each kind's variant."""
        examples: dict[object, tuple[int, ...]] = {}
        variant_of = {}
        for number, (_, directions) in enumerate(self.lattice.kinds):
            if self.towards is None or self.towards in directions:
                seen = [d for d in directions if self.reading.offsets or d in self._singly]
                key = (len(directions), *seen)
                examples.setdefault(key, directions)
                variant_of[number] = list(examples).index(key)
        return list(examples.values()), variant_of

    @property
    def variant_of(self) -> dict[int, int]:
        """The variant of each kind of site that can be this end."""
        return self._variants[1]

    def _split(self, variant: int) -> tuple[list[int], list[int]]:
        """A variant's directions that are read singly, and the others but `towards`."""
        free = [d for d in self._variants[0][variant] if d != self.towards]
        return [d for d in free if d in self._singly], [d for d in free if d not in self._singly]

    @cached_property
    def _count_base(self) -> int:
        return 1 + max(len(self._split(variant)[1]) for variant in self.variant_of.values())

    @cached_property
    def variant_size(self) -> int:
        return len(self.states) ** len(self._singly) * self._count_base ** len(self._counted)

    @property
    def size(self) -> int:
        return self.variant_size * len(self._variants[0])

    @cached_property
    def _countable(self) -> list[int]:
        """The counted states, and one that stands for all the others."""
        other = next(n for n in range(len(self.states)) if n not in self._counted)
        return sorted([other, *self._counted])

    def neighbourhood_count(self, variant: int) -> int:
        singly, others = map(len, self._split(variant))
        return len(self.states) ** singly * comb(others + len(self._counted), others)

    @cached_property
    def weights(self) -> Array:
        """What a neighbour adds to the code, as [direction, state]."""
        q = len(self.states)
        weights = np.zeros((len(self.lattice.unit_cell.offsets), limits.STATES), np.int32)
        for rank, state in enumerate(self._counted):
            weights[:, state] = q ** len(self._singly) * self._count_base**rank
        for rank, direction in enumerate(self._singly):
            weights[direction, :q] = np.arange(q) * q**rank
        if self.towards is not None:
            weights[self.towards] = 0
        return weights

    def neighbourhoods(self, variant: int) -> Iterator[tuple[int, dict[int, str]]]:
        """Each code of a variant that can occur, with neighbours' states that give it."""
        (singly, others), weights = self._split(variant), self.weights.tolist()
        for read, rest in product(
            product(range(len(self.states)), repeat=len(singly)),
            combinations_with_replacement(self._countable, len(others)),
        ):
            around = list(zip(singly + others, read + rest, strict=True))
            code = variant * self.variant_size + sum(weights[d][state] for d, state in around)
            yield code, {direction: self.states[state] for direction, state in around}
