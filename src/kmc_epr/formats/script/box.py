"""A script's box: its lattice, and how SPPARKS lays the ranks out in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, isqrt

from kmc_epr.formats.script.commands import Command
from kmc_epr.geometry.catalogue import UNIT_CELLS
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.unit_cell import UnitCell

LATTICES = [name for name in UNIT_CELLS if name != "honeycomb"]
TOLERANCE = 1e-4  # of a unit cell, as in SPPARKS


@dataclass(frozen=True)
class Scale:
    """What a `lattice` command sets."""

    cell: UnitCell
    sides: tuple[float, ...]

    @classmethod
    def of(cls, command: Command, dimension: int) -> "Scale":
        if command.word(0) not in LATTICES:
            raise command.refusal(
                f"this lattice is not supported; those that are: {', '.join(LATTICES)}"
            )
        cell, constant = UNIT_CELLS[command.word(0)], command.number(1)
        command.ends_at(2)
        if cell.dimension != dimension:
            raise command.refusal(f"it needs `dimension {cell.dimension}` before it")
        if constant <= 0:
            raise command.refusal("the lattice constant must be above 0")
        return cls(cell, tuple(side * constant for side in cell.sides))


@dataclass(frozen=True)
class Box:
    region: Command
    bounds: tuple[tuple[float, float], ...]  # lengths, along the axes that the lattice has

    @classmethod
    def of(cls, region: Command, scale: Scale) -> "Box":
        if region.word(1) != "block":
            raise region.refusal("the box must be a block")
        if region.arguments[8:] != ("side", "in"):
            region.ends_at(8)
        return cls(
            region,
            tuple(
                (side * region.number(2 + 2 * axis), side * region.number(3 + 2 * axis))
                for axis, side in enumerate(scale.sides)
            ),
        )

    def _in_cells(self, scale: Scale) -> list[tuple[float, float]]:
        return [
            (low / side, high / side)
            for (low, high), side in zip(self.bounds, scale.sides, strict=True)
        ]

    def is_aligned(self, scale: Scale, periodic: tuple[bool, ...]) -> bool:
        """Whether each open side lies on a unit cell's face, as a periodic one always does."""
        ends = (
            x
            for own, wraps in zip(self._in_cells(scale), periodic, strict=False)
            if not wraps
            for x in own
        )
        return all(abs(x - round(x)) < TOLERANCE for x in ends)

    def lattice(self, scale: Scale, periodic: tuple[bool, ...]) -> Lattice:
        if len(scale.cell.sites) > 1 and not self.is_aligned(scale, periodic):
            raise self.region.refusal("an open side cuts through unit cells; use whole numbers")
        shape = []
        for (low, high), wraps in zip(self._in_cells(scale), periodic, strict=False):
            if wraps and abs(high - low - round(high - low)) > TOLERANCE:
                raise self.region.refusal("a periodic side must hold a whole number of unit cells")
            shape.append(round(high - low) if wraps else ceil(high - 1e-9) - ceil(low - 1e-9))
        if min(shape) < 1:
            raise self.region.refusal("it holds no sites")
        return Lattice(scale.cell, tuple(shape), periodic[: len(shape)])

    def rank_grid(self, ranks: int) -> tuple[int, ...]:
        """The first of the grids whose subdomains have the least surface."""

        def surface(grid: tuple[int, ...]) -> float:
            sides = [
                (high - low) / count for (low, high), count in zip(self.bounds, grid, strict=True)
            ]
            if len(sides) < 3:
                return sum(sides)
            x, y, z = sides  # in SPPARKS's order, since rounding breaks the ties
            return x * y + y * z + z * x

        return min(_grids(ranks, len(self.bounds)), key=surface)


def _grids(ranks: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (ranks,)
        return
    small = [n for n in range(1, isqrt(ranks) + 1) if ranks % n == 0]
    for count in sorted({*small, *(ranks // n for n in small)}):
        yield from ((count, *rest) for rest in _grids(ranks // count, axes - 1))
