"""The cells that SPPARKS makes of a script's box on so many ranks, and a smaller box like it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import ceil, prod

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.run import ScriptRun
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.partition import Partition, divisors

MOST_RANKS = 2**24
COMFORTABLE_SITES = 2**18  # ranks are left out until the box is this small, or none can go
MOST_SITES = 2**24  # past this, the cells themselves shrink


def _grids(ranks: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (ranks,)
        return
    for count in divisors(ranks):
        yield from ((count, *rest) for rest in _grids(ranks // count, axes - 1))


def _surface(bounds: list[tuple[float, float]], grid: tuple[int, ...]) -> float:
    sides = [(high - low) / count for (low, high), count in zip(bounds, grid, strict=True)]
    if len(sides) < 3:
        return sum(sides)
    x, y, z = sides  # in SPPARKS's order, since rounding breaks the ties
    return x * y + y * z + z * x


def rank_grid(run: ScriptRun, ranks: int | None) -> tuple[int, ...]:
    """Without `processors`, SPPARKS takes the first grid whose subdomains have least surface."""
    assert run.box and run.lattice
    if ranks is not None and not 1 <= ranks <= MOST_RANKS:
        raise KmcEprError(f"--ranks: {ranks} is not from 1 to {MOST_RANKS:,}")
    given = tuple(map(run.processors.whole, range(3))) if run.processors else ()
    if not (run.processors and any(given)):
        return min(_grids(ranks or 1, run.lattice.dimension), key=partial(_surface, run.box.bounds))
    grid = given[: run.lattice.dimension]
    if min(given) < 1 or prod(grid) != prod(given):
        raise run.processors.refusal(
            "it needs 1 or more along each axis, and 1 along those that the lattice lacks"
        )
    if prod(grid) > MOST_RANKS:
        raise run.processors.refusal(f"that is over {MOST_RANKS:,} ranks")
    if ranks not in (None, prod(grid)):
        raise run.processors.refusal(f"that is {prod(grid)} ranks, but --ranks is {ranks}")
    return grid


def script_partition(run: ScriptRun, grid: tuple[int, ...]) -> Partition:
    """A script without sectors gets those of `sector yes`."""
    assert run.lattice
    lattice, sectors = run.lattice, run.sectors
    halved = (sectors and sectors.halved_axes) or lattice.dimension
    if sectors and (halved > lattice.dimension or prod(grid[halved:]) > 1):
        raise sectors.command.refusal(
            f"SPPARKS refuses these sectors on a grid of {shape_label(grid)} ranks: all ranks "
            "must lie along the axes that are halved, as `processors` can arrange"
        )
    cells = tuple(
        2 * count if axis < halved and side * count > 1 else 1
        for axis, (side, count) in enumerate(zip(lattice.shape, grid, strict=True))
    )
    if any(count > side for count, side in zip(cells, lattice.shape, strict=True)):
        problem = (
            f"a grid of {shape_label(grid)} ranks leaves sectors narrower than a unit cell of "
            f"{lattice}"
        )
        if run.processors and run.processors.whole(0):
            raise run.processors.refusal(problem)
        raise KmcEprError(f"--ranks: {problem}")
    if lattice.basis > 1 and 1 in lattice.shape[:halved]:
        raise KmcEprError(
            f"{lattice} is one unit cell thick, and SPPARKS's sectors cut through each of those, "
            "which a study cannot"
        )
    return Partition(lattice, "stripes" if halved == 1 < lattice.dimension else "sectors", cells)


def _resized(partition: Partition, shape: list[float], cells: list[int]) -> Partition:
    sides = tuple(max(round(side), count) for side, count in zip(shape, cells, strict=True))
    return replace(partition, lattice=replace(partition.lattice, shape=sides), cells=tuple(cells))


def with_fewer_cells(partition: Partition) -> Partition:
    """Cells keep their widths. An open axis keeps two ranks, so that some have no surface."""
    lattice, cells = partition.lattice, list(partition.cells)
    widths = [side / count for side, count in zip(lattice.shape, cells, strict=True)]
    fewest = [2 if periodic else 4 for periodic in lattice.periodic]
    while prod(widths) * prod(cells) * lattice.basis > COMFORTABLE_SITES:
        if not (spare := [axis for axis, count in enumerate(cells) if count > fewest[axis]]):
            break
        longest = max(spare, key=lambda axis: widths[axis] * cells[axis])
        cells[longest] -= 2 * max(cells[longest] // 20, 1)
    return _resized(partition, [w * count for w, count in zip(widths, cells, strict=True)], cells)


def with_narrower_cells(partition: Partition) -> Partition:
    """This is the last resort, for subdomains that are too large to study even alone."""
    lattice = partition.lattice
    scale = min(MOST_SITES / lattice.sites, 1) ** (1 / lattice.dimension)
    return _resized(partition, [int(side * scale) for side in lattice.shape], list(partition.cells))


def in_box_of(smaller: Partition, whole: Partition, other: Partition) -> Partition:
    """Shrinks `other` as `whole` was shrunk to `smaller`. Its cells grow no wider."""
    cells = tuple(
        min(2 * ceil(theirs * kept / count / 2), side - side % 2) if theirs > 1 else 1
        for theirs, kept, count, side in zip(
            other.cells, smaller.cells, whole.cells, smaller.lattice.shape, strict=True
        )
    )
    return replace(smaller, cells=cells)
