"""A side of 1 that only pads a shape, as in 16x16x1, is no axis of the lattice."""

from collections.abc import Sequence
from typing import TypeVar

from kmc_epr.geometry.catalogue import UNIT_CELLS

Item = TypeVar("Item")


def flat_axes(kind: str | None, shape: tuple[int, ...], periodic: list[bool]) -> tuple[int, ...]:
    """The axes to leave out. A shape that is a lattice as it stands has none."""
    ones = tuple(axis for axis, side in enumerate(shape) if side == 1)
    cell = UNIT_CELLS[kind] if kind else None
    if cell and (surplus := len(shape) - cell.dimension):
        return ones[-surplus:] if 0 < surplus <= len(ones) else ()
    if (cell and not cell.is_hypercubic) or len(ones) == len(shape):
        return ()
    if len(periodic) not in (1, len(shape)):
        return ones if len(periodic) == len(shape) - len(ones) else ()
    # An open side of 1 is a slab; across a periodic one, a site would be its own neighbour.
    return ones if any(periodic[axis % len(periodic)] for axis in ones) else ()


def without(axes: tuple[int, ...], values: Sequence[Item]) -> tuple[Item, ...]:
    return tuple(value for axis, value in enumerate(values) if axis not in axes)


def division_without(
    axes: tuple[int, ...], dimension: int, numbers: tuple[int, ...]
) -> tuple[int, ...]:
    """Widths or cells. Only a 1 fits a flat axis; anything else is left to be refused."""
    fits = len(numbers) == dimension and all(numbers[axis] == 1 for axis in axes)
    return without(axes, numbers) if fits else numbers
