"""A side of 1 that only pads a shape, as in 16x16x1, is no axis of the lattice."""

from collections.abc import Sequence
from typing import Any

from kmc_epr.lattice.catalogue import UNIT_CELLS
from kmc_epr.study.schema import LatticeSection, Study


def _flat_axes(lattice: LatticeSection, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A shape that is a lattice as it stands has no axes to leave out."""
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
        """Only a 1 fits a flat axis; anything else is left to be refused."""
        fits = len(numbers) == dimension and all(numbers[axis] == 1 for axis in axes)
        return _without(axes, numbers) if fits else numbers

    if not others:
        if len(lattice.periodic) == dimension:
            changes["periodic"] = list(_without(axes, lattice.periodic))
        for key in ("width", "cells"):
            if given := getattr(sweep, key):
                sweep = sweep.model_copy(update={key: list(dict.fromkeys(map(divided, given)))})
    return study.model_copy(update={"lattice": lattice.model_copy(update=changes), "sweep": sweep})
