"""Any script's box, and the sectors that SPPARKS cuts it into on so many ranks."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import ceil, prod
from typing import NamedTuple, Self

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.stepping import Stepping
from kmc_epr.formats.script.walk import Command, Script
from kmc_epr.lattice.catalogue import UNIT_CELLS
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.partition import divisors

ALIGNED_WITHIN = 1e-4  # of a unit cell, as in SPPARKS
CELL_SIDES = {name: cell.sides for name, cell in UNIT_CELLS.items()}
CELL_SIDES |= dict.fromkeys(("diamond", "fcc/octa/tetra"), (1, 1, 1))
NARROWEST_BETWEEN_RANKS = 2  # unit cells


def _is_whole(unit_cells: float) -> bool:
    return abs(unit_cells - round(unit_cells)) < ALIGNED_WITHIN


def _grids(ranks: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (ranks,)
        return
    for count in divisors(ranks):
        yield from ((count, *rest) for rest in _grids(ranks // count, axes - 1))


def default_grid(lengths: Sequence[float], ranks: int, axes: int = 3) -> tuple[int, ...]:
    """SPPARKS takes the first whose subdomains have least surface. It divides so many axes."""

    def surface(grid: tuple[int, ...]) -> float:
        sides = [length / count for length, count in zip(lengths, grid, strict=True)]
        if len(sides) < 3:
            return sum(sides)
        x, y, z = sides  # in SPPARKS's order, since rounding breaks the ties
        return x * y + y * z + z * x

    if not 1 <= ranks <= limits.RANKS:
        raise KmcEprError(f"--ranks: {ranks} is not from 1 to {limits.RANKS:,}")
    return min(
        (grid for grid in _grids(ranks, len(lengths)) if prod(grid[axes:]) == 1), key=surface
    )


class Box(NamedTuple):
    region: Command
    shape: tuple[int, ...]  # in unit cells
    periodic: tuple[bool, ...]
    lengths: list[float]  # of its sides, rounded as in SPPARKS
    is_aligned: bool  # its open sides lie on the faces of unit cells

    @classmethod
    def read(cls, lattice: Command, region: Command, boundary: Command | None) -> Self:
        if region.word(1) != "block":
            raise region.refusal("the box must be a block")
        sides = CELL_SIDES[lattice.word(0)]
        periodic = tuple(not boundary or boundary.word(axis) == "p" for axis in range(len(sides)))
        shape, lengths, is_aligned = [], [], True
        for axis, is_periodic in enumerate(periodic):
            low, high = region.number(2 + 2 * axis), region.number(3 + 2 * axis)
            unit = sides[axis] * lattice.number(1)
            lengths.append(unit * high - unit * low)
            if not is_periodic:  # its sites are counted from the origin
                shape.append(ceil(high - 1e-9) - ceil(low - 1e-9))
                is_aligned = is_aligned and _is_whole(low) and _is_whole(high)
            elif _is_whole(high - low):
                shape.append(round(high - low))
            else:
                raise region.refusal("a periodic side must hold a whole number of unit cells")
        if min(shape) < 1:
            raise region.refusal("it holds no sites")
        return cls(region, tuple(shape), periodic, lengths, is_aligned)

    @classmethod
    def of(cls, script: Script) -> Self | None:
        """Gives None unless the script makes just one, as a block of a lattice that we know."""
        with suppress(ValueError, KeyError, KmcEprError):
            (creation,) = script.named("create_box")
            before = script.commands[: script.commands.index(creation)]
            last = {command.name: command for command in before}
            regions = {c.word(0): c for c in before if c.name == "region"}
            return cls.read(last["lattice"], regions[creation.word(0)], last.get("boundary"))
        return None

    @property
    def name(self) -> str:
        return self.region.word(0)

    def grid(self, stepping: Stepping, ranks: int) -> tuple[int, ...]:
        """Gives the script's grid of ranks if it fits, or else the best that its sectors allow."""
        if stepping.grid and prod(stepping.grid) == ranks:
            return stepping.grid[: len(self.shape)]
        return default_grid(self.lengths, ranks, stepping.halved_axes)


class Layout(NamedTuple):
    """A box of unit cells on a grid of ranks, whose subdomains are halved into sectors."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    grid: tuple[int, ...]
    halved: int  # so many of the first axes

    @classmethod
    def of(cls, box: Box, stepping: Stepping, ranks: Sequence[int]) -> Self:
        """For several numbers of ranks, each axis has the most that any of them puts there."""
        grids = [box.grid(stepping, count) for count in ranks]
        grid = tuple(map(max, zip(*grids, strict=True)))
        return cls(box.shape, box.periodic, grid, stepping.halved_axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def cells(self) -> tuple[int, ...]:
        """The sectors along each axis. To halve a side of 1 cuts nothing."""
        return tuple(
            2 * count if axis < self.halved and side * count > 1 else 1
            for axis, (side, count) in enumerate(zip(self.shape, self.grid, strict=True))
        )

    @property
    def widths(self) -> tuple[int, ...]:
        """Those of the narrowest sectors, along each axis that is cut."""
        pairs = zip(self.shape, self.cells, strict=True)
        return tuple(side // count for side, count in pairs if count > 1)

    def refuse_thin_sectors(self) -> None:
        for side, count in zip(self.shape, self.grid, strict=True):
            if count > 1 and side < 2 * NARROWEST_BETWEEN_RANKS * count:
                raise KmcEprError(
                    f"a grid of {shape_label(self.grid)} ranks leaves sectors only "
                    f"{side / count / 2:.3g} unit cell(s) wide in a box of "
                    f"{shape_label(self.shape)}. Under {NARROWEST_BETWEEN_RANKS}, two ranks can "
                    "work on one site's neighbours at once; give fewer ranks, or the real box"
                )

    def subdomain(self, width: int | None = None) -> Self:
        """One rank's part, on that rank alone, with sectors no wider than `width`.

        The sides that it shares with other ranks become periodic. Only those can be narrowed.
        """
        periodic = tuple(own or n > 1 for own, n in zip(self.periodic, self.grid, strict=True))
        shape = tuple(
            min(side // count, 2 * width) if width and is_periodic else side // count
            for side, count, is_periodic in zip(self.shape, self.grid, periodic, strict=True)
        )
        return self._replace(shape=shape, periodic=periodic, grid=(1,) * len(shape))
