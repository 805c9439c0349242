"""The lattices that a study describes, and their division into cells."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import ceil
from typing import Any, NamedTuple

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.catalogue import UNIT_CELLS, default_unit_cell
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.partition import Partition, divided_axes, divisors
from kmc_epr.lattice.site_types import SiteTypes
from kmc_epr.study.schema import LatticeSection, Study, SweepSection

WIDEST_DEFAULT = 10
MOST_HINTS = 8


class Division(NamedTuple):
    """One value of sweep.width or of sweep.cells."""

    key: str
    numbers: tuple[int, ...]  # one, or one per axis

    @property
    def label(self) -> int | str:
        return self.numbers[0] if len(self.numbers) == 1 else shape_label(self.numbers)


def _flat_axes(lattice: LatticeSection, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Finds the sides of 1 that only pad a shape, as in 16x16x1."""
    ones, periodic = tuple(axis for axis, side in enumerate(shape) if side == 1), lattice.periodic
    cell = UNIT_CELLS[lattice.kind] if lattice.kind else None
    if cell and (surplus := len(shape) - cell.dimension):
        return ones[-surplus:] if 0 < surplus <= len(ones) else ()
    if (cell and not cell.is_hypercubic) or len(ones) == len(shape):
        return ()
    if len(periodic) not in (1, len(shape)):
        return ones if len(periodic) == len(shape) - len(ones) else ()
    # An open side of 1 is a slab; across a periodic one, a site would be its own neighbour.
    return ones if any(periodic[axis % len(periodic)] for axis in ones) else ()


def _without(axes: tuple[int, ...], values: Sequence[int]) -> tuple[int, ...]:
    return tuple(value for axis, value in enumerate(values) if axis not in axes)


def without_flat_axes(study: Study) -> Study:
    """Leaves the padding out of the shapes, and out of the values that are given per axis."""
    lattice, sweep = study.lattice, study.sweep
    flat = {shape: _flat_axes(lattice, shape) for shape in lattice.shape}
    if not any(flat.values()):
        return study
    shapes = list(dict.fromkeys(_without(axes, shape) for shape, axes in flat.items()))
    changes: dict[str, Any] = {"shape": shapes}
    if lattice.kind and UNIT_CELLS[lattice.kind].is_hypercubic:
        changes["kind"] = None  # the same kind, in the dimensions that are left
    # Values per axis serve all shapes, so they lose an axis only if all of those do.
    (dimension, axes), *others = {(len(shape), axes) for shape, axes in flat.items()}

    def divided(numbers: tuple[int, ...]) -> tuple[int, ...]:
        """Drops only a 1, since anything else on a flat axis must be refused."""
        fits = len(numbers) == dimension and all(numbers[axis] == 1 for axis in axes)
        return _without(axes, numbers) if fits else numbers

    if not others:
        if len(lattice.periodic) == dimension:
            changes["periodic"] = list(_without(axes, lattice.periodic))
        for key in ("width", "cells"):
            if given := getattr(sweep, key):
                sweep = sweep.model_copy(update={key: list(dict.fromkeys(map(divided, given)))})
    return study.model_copy(update={"lattice": lattice.model_copy(update=changes), "sweep": sweep})


def _lattice(section: LatticeSection, shape: tuple[int, ...], types: SiteTypes | None) -> Lattice:
    cell = UNIT_CELLS[section.kind] if section.kind else default_unit_cell(len(shape))
    if cell.dimension != len(shape):
        raise KmcEprError(
            f"lattice.shape: {cell.name} has {cell.dimension} axes, but {shape_label(shape)} "
            f"has {len(shape)}; a sweep of sizes is a list of shapes, such as "
            f"{[[side] * cell.dimension for side in (16, 32)]}"
        )
    if len(section.periodic) not in (1, len(shape)):
        raise KmcEprError(
            f"lattice.periodic: give one value, or one for each of the {len(shape)} axes of "
            f"{shape_label(shape)}, not {len(section.periodic)}"
        )
    periodic = section.periodic * len(shape) if len(section.periodic) == 1 else section.periodic
    lattice = Lattice(cell, shape, tuple(periodic), types)
    if types and (misfit := types.misfit(shape, lattice.basis)):
        raise KmcEprError(
            f"lattice.shape: the model's pattern of site_types does not tile {lattice}: {misfit}"
        )
    if lattice.sites > limits.SITES:
        raise KmcEprError(
            f"lattice.shape: {lattice} has {lattice.sites:,} sites, past the limit of "
            f"{limits.SITES:,}; use a smaller lattice"
        )
    if lattice.has_self_bonds:
        raise KmcEprError(
            f"lattice.shape: on {lattice}, a periodic side of 1 makes each site its own "
            "neighbour; lengthen that axis, or open it"
        )
    return lattice


def lattices_of(section: LatticeSection, site_types: SiteTypes | None = None) -> list[Lattice]:
    return [_lattice(section, shape, site_types) for shape in section.shape]


def _cells(lattice: Lattice, decomposition: str, division: Division) -> tuple[int, ...] | None:
    """Counts the cells along each axis, or gives None if they cannot be coloured."""
    shape, numbers = lattice.shape, division.numbers
    is_single = len(numbers) == 1
    if division.key == "cells" and is_single and shape[0] % numbers[0] == 0:
        as_wide_as_on_axis_0 = Division("width", (shape[0] // numbers[0],))
        if cells := _cells(lattice, decomposition, as_wide_as_on_axis_0):
            return cells
    found = [1] * lattice.dimension
    for axis in divided_axes(decomposition, lattice.dimension):
        side, number = shape[axis], numbers[0 if is_single else axis]
        if is_single and side == 1:
            continue
        count, rest = divmod(side, number) if division.key == "width" else (number, 0)
        if rest or count > side:
            return None
        if count == 1 and is_single:  # only a value of its own may leave an axis uncut
            return None
        if count > 1 and count % 2 and lattice.periodic[axis]:  # one colour would meet itself
            return None
        found[axis] = count
    return tuple(found) if max(found) > 1 else None


def _fits(lattices: list[Lattice], decompositions: list[str], division: Division) -> bool:
    return all(_cells(lattice, d, division) for lattice in lattices for d in decompositions)


def _fitting(lattices: list[Lattice], decompositions: list[str], key: str) -> Iterator[int]:
    """Yields the single values that divide axis 0 and fit everywhere, ascending."""
    numbers = divisors(lattices[0].shape[0])
    return (n for n in numbers if _fits(lattices, decompositions, Division(key, (n,))))


def _uneven_cells(lattice: Lattice) -> Division:
    """Gives a division that fits any sides."""
    counts = (min(2 * ceil(side / (2 * WIDEST_DEFAULT)), side) for side in lattice.shape)
    return Division("cells", tuple(counts))


@lru_cache(maxsize=256)
def partition_of(lattice: Lattice, decomposition: str, division: Division) -> Partition:
    key, label = division.key, division.label
    if len(division.numbers) not in (1, lattice.dimension):
        raise KmcEprError(f"sweep.{key}: {label} and the shape {lattice} differ in their axes")
    if cells := _cells(lattice, decomposition, division):
        return Partition(lattice, decomposition, cells)
    fitting = list(_fitting([lattice], [decomposition], key))
    nearest = sorted(sorted(fitting, key=lambda n: abs(n - division.numbers[0]))[:MOST_HINTS])
    mends = [f"one of {', '.join(map(str, nearest))}"] if nearest else []
    if _cells(lattice, decomposition, uneven := _uneven_cells(lattice)):
        mends.append(f"in its place `cells: {uneven.label}`, which need not divide the sides")
    raise KmcEprError(
        f"sweep.{key}: {label} does not tile {lattice} into {decomposition}: a cut axis needs 2 "
        f"or more, and an even number if it is periodic; use {', or '.join(mends) or 'more sites'}"
    )


def divisions_of(sweep: SweepSection, lattices: list[Lattice]) -> list[Division]:
    """Unless the sweep gives its divisions, cells are about WIDEST_DEFAULT wide."""
    if sweep.width and sweep.cells:
        raise KmcEprError("sweep.cells: give either width or cells, not both")
    if given := sweep.width or sweep.cells:
        return [Division("width" if sweep.width else "cells", numbers) for numbers in given]
    widths = [w for w in _fitting(lattices, sweep.decomposition, "width") if w <= WIDEST_DEFAULT]
    if widths:
        return [Division("width", (widths[-1],))]
    return [_uneven_cells(min(lattices, key=lambda lattice: lattice.sites))]


def wider_than_default(sweep: SweepSection, lattices: list[Lattice]) -> Division | None:
    """Offers a better division, if the sides leave the default far narrower than WIDEST_DEFAULT."""
    default = divisions_of(sweep, lattices)[0]
    width = default.numbers[0]
    if sweep.width or default.key != "width" or 2 * width >= WIDEST_DEFAULT:
        return None
    for wider in _fitting(lattices, sweep.decomposition, "width"):
        if width < wider <= 2 * WIDEST_DEFAULT:
            return Division("width", (wider,))
    smallest = min(lattices, key=lambda lattice: lattice.sites)
    uneven = _uneven_cells(smallest)
    are_alike = all(lattice.dimension == smallest.dimension for lattice in lattices)
    fits = are_alike and _fits(lattices, sweep.decomposition, uneven)
    return uneven if fits and smallest.shape[0] // uneven.numbers[0] > width else None
