"""Numbers the neighbourhoods of one end of a move, as far as its rates tell them apart.

A code is a sum of one weight per neighbour, and one for the site's kind. Its digits are, from the
lowest: the state of each neighbour that is read singly; the count of each counted state among the
other neighbours; and the variant, which says what the rates can see of types and missing
neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import comb, prod

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice, SiteKind
from kmc_epr.lattice.unit_cell import MISSING, direction_of
from kmc_epr.simulator.rate_tables import NO_MOVE, ON_SITE


@dataclass(frozen=True)
class Coding:
    states: tuple[str, ...]
    lattice: Lattice
    towards: int | None  # the direction of the move's other end, whose state is known
    # What the rates have been seen to look at. Only that gets a digit.
    counted_states: frozenset[str] = frozenset()
    read_directions: frozenset[int] = frozenset()
    reads_offsets: bool = False  # which neighbours there are, and their types

    @cached_property
    def _singly(self) -> list[int]:
        """The directions that are read singly: all of them, where that takes fewer codes."""
        read, cell = sorted(self.read_directions), self.lattice.unit_cell
        every = [direction for direction in range(len(cell.offsets)) if direction != self.towards]
        others = len(every) - len(read)
        if read and len(self.states) ** others <= (others + 1) ** len(self._counted):
            return every
        return read

    @cached_property
    def _counted(self) -> list[int]:
        counted = [n for n, state in enumerate(self.states) if state in self.counted_states]
        return counted[1:] if len(counted) == len(self.states) else counted

    @cached_property
    def _variants(self) -> tuple[list[SiteKind], dict[int, int]]:
        """One kind of site of each variant, and each kind's variant."""
        examples: dict[object, SiteKind] = {}
        variant_of = {}
        for number, kind in enumerate(self.lattice.kinds):
            if self.towards is None or self.towards in kind.directions:
                seen = [d for d in kind.directions if self.reads_offsets or d in self._singly]
                types = self.lattice.types_around(kind) if self.reads_offsets else {}
                key = (self.lattice.type_of(kind), len(kind.directions), *seen, *types.values())
                examples.setdefault(key, kind)
                variant_of[number] = list(examples).index(key)
        return list(examples.values()), variant_of

    @property
    def variant_of(self) -> dict[int, int]:
        """The variant of each kind of site that can be this end."""
        return self._variants[1]

    def example(self, variant: int) -> SiteKind:
        """A kind of site that the rates cannot tell from the others of its variant."""
        return self._variants[0][variant]

    def _split(self, variant: int) -> tuple[list[int], list[int]]:
        """Returns a variant's directions that are read singly, and the others but `towards`."""
        free = [d for d in self.example(variant).directions if d != self.towards]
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
        """Yields each code of a variant that can occur, with neighbours' states that give it."""
        (singly, others), weights = self._split(variant), self.weights.tolist()
        # One uncounted state stands for them all.
        uncounted = next(n for n in range(len(self.states)) if n not in self._counted)
        for read, rest in product(
            product(range(len(self.states)), repeat=len(singly)),
            combinations_with_replacement(sorted([uncounted, *self._counted]), len(others)),
        ):
            around = list(zip(singly + others, read + rest, strict=True))
            code = variant * self.variant_size + sum(weights[d][state] for d, state in around)
            yield code, {direction: self.states[state] for direction, state in around}


@dataclass(frozen=True, eq=False)
class Layout:
    """The codings that some placements share: the anchor's, and on a bond the partner's too."""

    axis: int
    codings: tuple[Coding, ...]

    @property
    def size(self) -> int:
        return prod(coding.size for coding in self.codings)

    def place_value(self, end: int) -> int:
        return self.codings[0].size if end else 1

    def weights(self) -> Array:
        """Returns what a neighbour adds to the index into a block, as [end, direction, state]."""
        weights = np.zeros((2, *self.codings[0].weights.shape), np.int32)
        for end, coding in enumerate(self.codings):
            weights[end] = coding.weights * self.place_value(end)
        return weights

    def kind_codes(self) -> Array:
        """Returns what a site's kind adds to the index into a block, as [end, kind]."""
        codes = np.zeros((2, len(self.codings[0].lattice.kinds) + 1), np.int32)
        codes[0] = NO_MOVE
        for end, coding in enumerate(self.codings):
            for kind, variant in coding.variant_of.items():
                codes[end, kind] = variant * coding.variant_size * self.place_value(end)
        return codes

    @cached_property
    def variants(self) -> list[tuple[int, ...]]:
        """The variants that the ends have together, somewhere on the lattice."""
        lattice = self.codings[0].lattice
        kinds = lattice.site_kinds()
        ends = kinds[:, None]
        if self.axis != ON_SITE:
            partners = lattice.neighbour_table()[:, direction_of(self.axis, forwards=True)]
            ends = np.stack([kinds, kinds[partners]], axis=1)[partners != MISSING]
        return sorted(
            {
                tuple(c.variant_of[kind] for c, kind in zip(self.codings, row, strict=True))
                for row in ends.tolist()
            }
        )

    @property
    def calls(self) -> int:
        return sum(
            prod(c.neighbourhood_count(v) for c, v in zip(self.codings, variants, strict=True))
            for variants in self.variants
        )
