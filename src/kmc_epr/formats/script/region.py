"""The region that a script makes its box, and the lattice that fills it."""

from math import ceil, floor, prod
from typing import NamedTuple

from kmc_epr.formats.script.commands import Command
from kmc_epr.lattice.catalogue import UNIT_CELLS
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import UnitCell

LATTICES = [name for name in UNIT_CELLS if name != "honeycomb"]
TOLERANCE = 1e-4  # of a unit cell, as in SPPARKS
# SPPARKS counts an axis's unit cells in 32 bits, and the sites in at most 64.
MOST_UNIT_CELLS, MOST_SITES = 2**31 - 1, 2**63 - 1
SMALLEST_CONSTANT, LARGEST_CONSTANT = 1e-100, 1e100  # so that areas neither vanish nor overflow


class Scale(NamedTuple):
    """A `lattice` command sets the unit cell and the lengths of its sides."""

    cell: UnitCell
    sides: tuple[float, ...]


def read_scale(command: Command, dimension: int) -> Scale:
    command.supports(command.word(0), LATTICES, "lattice")
    cell, constant = UNIT_CELLS[command.word(0)], command.number(1)
    command.ends_at(2)
    if cell.dimension != dimension:
        raise command.refusal(f"it needs `dimension {cell.dimension}` before it")
    if constant <= 0:
        raise command.refusal("the lattice constant must be above 0")
    if not SMALLEST_CONSTANT <= constant <= LARGEST_CONSTANT:
        raise command.refusal(
            f"the lattice constant must be from {SMALLEST_CONSTANT:g} to {LARGEST_CONSTANT:g}"
        )
    return Scale(cell, tuple(side * constant for side in cell.sides))


def _is_whole(unit_cells: float) -> bool:
    return abs(unit_cells - round(unit_cells)) < TOLERANCE


class Region:
    def __init__(self, command: Command, scale: Scale) -> None:
        if command.word(1) != "block":
            raise command.refusal("the box must be a block")
        if command.arguments[8:] != ("side", "in"):
            command.ends_at(8)
        if any(command.number(index) >= command.number(index + 1) for index in (2, 4, 6)):
            raise command.refusal("each lower bound, even an unused one, must be below the upper")
        self._command, self.name = command, command.word(0)
        self.bounds = [  # lengths, along the axes that the lattice has
            (side * command.number(2 + 2 * axis), side * command.number(3 + 2 * axis))
            for axis, side in enumerate(scale.sides)
        ]

    def filled(self, scale: Scale, periodic: tuple[bool, ...]) -> tuple[Lattice, bool]:
        """Returns its lattice, and whether each open side lies on the face of a unit cell."""
        shape, is_aligned = [], True
        for bounds, side, is_periodic in zip(self.bounds, scale.sides, periodic, strict=False):
            low, high = (length / side for length in bounds)
            # An open axis is counted from the origin.
            if not (high - low if is_periodic else max(-low, high)) <= MOST_UNIT_CELLS:
                raise self._command.refusal(
                    f"it reaches over {MOST_UNIT_CELLS:,} unit cells along an axis, more than "
                    "SPPARKS can count"
                )
            if is_periodic and not _is_whole(high - low):
                raise self._command.refusal(
                    "a periodic side must hold a whole number of unit cells"
                )
            if is_periodic:
                shape.append(round(high - low))
                if floor((bounds[1] - bounds[0]) / side) < shape[-1]:
                    raise self._command.refusal(
                        f"SPPARKS rounds a periodic side down, to just under {shape[-1]} unit "
                        "cells, and stops; add 0.00001 to its upper bound"
                    )
            else:
                shape.append(ceil(high - 1e-9) - ceil(low - 1e-9))
                is_aligned = is_aligned and _is_whole(low) and _is_whole(high)
        if len(scale.cell.sites) > 1 and not is_aligned:
            raise self._command.refusal("an open side cuts through unit cells; use whole numbers")
        if min(shape) < 1:
            raise self._command.refusal("it holds no sites")
        if prod(shape) * len(scale.cell.sites) > MOST_SITES:
            raise self._command.refusal("it holds more sites than SPPARKS can count")
        return Lattice(scale.cell, tuple(shape), periodic[: len(shape)]), is_aligned

    def last_id(self, scale: Scale, lattice: Lattice) -> int:
        """Along an open axis, SPPARKS also numbers the unit cells that only touch the box."""
        last = stride = lattice.basis
        for axis, (low, high) in enumerate(self.bounds):
            count = numbered = lattice.shape[axis]
            if not lattice.periodic[axis]:
                low, high = low / scale.sides[axis], high / scale.sides[axis]
                count += not _is_whole(low)
                numbered = count + _is_whole(high)
            last, stride = last + (count - 1) * stride, stride * numbered
        return last
