"""The cells that SPPARKS makes of a script's box on so many ranks, and a smaller box like it."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, prod

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.physics import Physics
from kmc_epr.formats.script.stepping import HALVED_AXES
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.partition import Partition, divisors

MOST_RANKS = 2**24
COMFORTABLE_SITES = 2**18  # ranks are left out until the box is this small, or none can go
MOST_SITES = 2**24  # past this, the cells themselves shrink

Partitions = dict[int, Partition]  # by the number of ranks


def _grids(ranks: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (ranks,)
        return
    for count in divisors(ranks):
        yield from ((count, *rest) for rest in _grids(ranks // count, axes - 1))


def _surface(lengths: list[float], grid: tuple[int, ...]) -> float:
    sides = [length / count for length, count in zip(lengths, grid, strict=True)]
    if len(sides) < 3:
        return sum(sides)
    x, y, z = sides  # in SPPARKS's order, since rounding breaks the ties
    return x * y + y * z + z * x


def rank_grid(physics: Physics, ranks: int | None) -> tuple[int, ...]:
    """Without `processors`, SPPARKS takes the first grid whose subdomains have least surface."""
    if ranks is not None and not 1 <= ranks <= MOST_RANKS:
        raise KmcEprError(f"--ranks: {ranks} is not from 1 to {MOST_RANKS:,}")
    processors, dimension = physics.settings.get("processors"), physics.lattice.dimension
    given = tuple(map(processors.whole, range(3))) if processors else ()
    if not (processors and any(given)):
        return min(_grids(ranks or 1, dimension), key=lambda g: _surface(physics.box.lengths, g))
    if min(given) < 1 or prod(given[dimension:]) > 1 or prod(given) > MOST_RANKS:
        raise processors.refusal(f"that is no grid of 1 to {MOST_RANKS:,} ranks for this lattice")
    if ranks not in (None, prod(given)):
        raise processors.refusal(f"that is {prod(given)} ranks, but --ranks is {ranks}")
    return given[:dimension]


def script_partition(physics: Physics, grid: tuple[int, ...]) -> Partition:
    """A script without sectors gets those of `sector yes`."""
    lattice = physics.lattice
    halved = HALVED_AXES.get(physics.sector.word, lattice.dimension)
    if halved > lattice.dimension or prod(grid[halved:]) > 1:
        raise physics.settings["sector"].refusal(
            f"SPPARKS refuses these sectors on a grid of {shape_label(grid)} ranks: all ranks "
            "must lie along the axes that are halved, as `processors` can arrange"
        )
    cells = tuple(
        2 * count if axis < halved and side * count > 1 else 1
        for axis, (side, count) in enumerate(zip(lattice.shape, grid, strict=True))
    )
    if any(count > side for count, side in zip(cells, lattice.shape, strict=True)):
        raise KmcEprError(
            f"a grid of {shape_label(grid)} ranks leaves sectors narrower than a unit cell of "
            f"{lattice}"
        )
    if lattice.basis > 1 and 1 in lattice.shape[:halved]:
        raise KmcEprError(
            f"{lattice} is one unit cell thick, and SPPARKS's sectors cut through each of those, "
            "which a study cannot"
        )
    return Partition(lattice, "stripes" if halved == 1 < lattice.dimension else "sectors", cells)


def _smaller(whole: Partition) -> Partition:
    """Leaves out ranks, and as a last resort narrows the cells."""
    lattice, cells = whole.lattice, list(whole.cells)
    widths = [side / count for side, count in zip(lattice.shape, cells, strict=True)]
    # An open axis keeps two ranks, so that some cells have no surface.
    fewest = [2 if periodic else 4 for periodic in lattice.periodic]
    while prod(widths) * prod(cells) * lattice.basis > COMFORTABLE_SITES:
        if not (spare := [axis for axis, count in enumerate(cells) if count > fewest[axis]]):
            break
        longest = max(spare, key=lambda axis: widths[axis] * cells[axis])
        cells[longest] -= 2 * max(cells[longest] // 20, 1)
    sides = [round(width * count) for width, count in zip(widths, cells, strict=True)]
    scale = min(MOST_SITES / (prod(sides) * lattice.basis), 1) ** (1 / lattice.dimension)
    shape = tuple(max(int(side * scale), count) for side, count in zip(sides, cells, strict=True))
    return replace(whole, lattice=replace(lattice, shape=shape), cells=tuple(cells))


def in_smaller_box(wholes: Partitions) -> Partitions:
    """All numbers of ranks share one box, which the widest cells decide. No cell grows wider."""
    whole = wholes[min(wholes)]
    if (smaller := _smaller(whole)) == whole:
        return wholes

    def shrunk(other: Partition) -> Partition:
        counts = zip(other.cells, smaller.cells, whole.cells, smaller.lattice.shape, strict=True)
        cells = tuple(
            min(2 * ceil(theirs * kept / count / 2), side - side % 2) if theirs > 1 else 1
            for theirs, kept, count, side in counts
        )
        return replace(smaller, cells=cells)

    return {ranks: shrunk(other) for ranks, other in wholes.items()}


def layout_remarks(physics: Physics, wholes: Partitions, studied: Partitions) -> Iterator[str]:
    """Says where the study's cells depart from the script's."""
    lattice, is_even = physics.lattice, all(whole.is_even for whole in wholes.values())
    if not physics.box.is_aligned or (lattice.basis > 1 and not is_even):
        yield "Cuts follow whole unit cells, so some lie one layer from SPPARKS's."
    if studied == wholes:
        return
    are_as_wide = all(
        studied[ranks].narrowest[axis] >= whole.narrowest[axis] - 1  # uneven cells round either way
        for ranks, whole in wholes.items()
        for axis in whole.cut_axes
    )
    narrower = "narrower cells, which overstates the error at the cuts"
    yield (
        f"The script's box of {shape_label(lattice.shape)} is very large, so the study has a "
        f"smaller one, of {shape_label(studied[min(studied)].lattice.shape)}, with "
        f"{'the same cells' if are_as_wide else narrower}. It tells nothing of grains or domains "
        "that outgrow it."
    )
    if not all(lattice.periodic):
        yield "A larger share of its sites lie at a surface."
