"""Whether cells of one colour are far enough apart to run at the same time."""

from functools import cache, lru_cache
from itertools import product

import numpy as np

from kmc_epr.lattice.partition import Partition
from kmc_epr.lattice.unit_cell import UnitCell

Place = tuple[tuple[int, ...], int]  # a unit cell and a basis site


@cache
def places_within(unit_cell: UnitCell, basis: int, bonds: int) -> frozenset[Place]:
    """The sites at most so many bonds from a basis site of the unit cell at the origin."""
    if bonds == 0:
        return frozenset([((0,) * unit_cell.dimension, basis)])
    nearer = places_within(unit_cell, basis, bonds - 1)
    return nearer | {
        (tuple(x + step for x, step in zip(cell, shift, strict=True)), target)
        for cell, site in nearer
        for _, shift, target in unit_cell.bonds[site]
    }


def _cells_apart(partition: Partition, axis: int, shift: int) -> set[int]:
    """How many cells apart two unit cells can be, if they are `shift` apart on this axis."""
    cells = partition.cells[axis]
    counts = range(-(-shift // partition.narrowest[axis]) + 1)
    if partition.lattice.periodic[axis]:
        return {count % cells for count in counts}
    return {count for count in counts if count < cells}


@lru_cache(maxsize=256)
def find_conflict(partition: Partition, bonds: int) -> str | None:
    """Says why cells of one colour interfere, if they do.

    Args:
        partition: The cells.
        bonds: The moves of two cells interfere if the cells are at most so many bonds apart.
    """
    lattice = partition.lattice
    shifts = {
        tuple(map(abs, shift))
        for basis in range(lattice.basis)
        for shift, _ in places_within(lattice.unit_cell, basis, bonds)
    }
    in_reach = {
        apart
        for shift in shifts
        for apart in product(*(_cells_apart(partition, *step) for step in enumerate(shift)))
    }
    same_colour = [a for a in in_reach if any(a) and not partition.colour_of(tuple(np.array(a)))]
    if not same_colour:
        return None
    if any(count % 2 for apart in same_colour for count in apart):
        cause = "moves in same-coloured blocks conflict at their corners"
    else:
        cause = f"moves reach across cells of width {partition.width}"
    least = max(shift[axis] for shift in shifts for axis in partition.cut_axes)
    return f"{cause}; stripes or sectors of width {least} or more can run in parallel"
