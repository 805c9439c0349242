"""The `Site` that a rate function receives, which notes what the function looks at."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import NoReturn

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import SiteKind
from kmc_epr.lattice.site_types import EXAMPLE
from kmc_epr.lattice.unit_cell import UnitCell, Vector
from kmc_epr.models.coding import Coding
from kmc_epr.models.state_names import SITE_TYPE, STATE, unknown_name

OFFSET_TOLERANCE = 0.02  # so that a sixth may be written 0.167


class ReadsMore(BaseException):
    """Restarts tabulation with a finer table. Not an Exception, which is commonly caught."""

    def __init__(self, coding: Coding) -> None:
        self.coding = coding


class Watch:
    """Keeps what stopped a rate function, since the function might catch it."""

    stopped_by: BaseException | None = None

    def stop(self, cause: BaseException) -> NoReturn:
        self.stopped_by = self.stopped_by or cause
        raise cause


def _show(offset: Vector) -> str:
    return f"({', '.join(f'{x:.3g}' for x in offset)})"


@cache
def _offsets(unit_cell: UnitCell) -> list[Vector]:
    return [tuple(offset) for offset in unit_cell.offsets.tolist()]


@cache
def _find_direction(unit_cell: UnitCell, offset: Vector) -> int:
    if len(offset) == unit_cell.dimension:
        errors = np.abs(unit_cell.offsets - offset).max(axis=1)
        if errors.min() < OFFSET_TOLERANCE:
            return int(errors.argmin())
    raise KmcEprError(
        f"{unit_cell.name} has no neighbour at the offset {offset}; its offsets are ± "
        + ", ".join(map(_show, unit_cell.bond_axes))
    )


@cache
def _axes_and_steps(unit_cell: UnitCell) -> list[tuple[int, int]]:
    """Each direction's axis and step. Oblique bonds are numbered after the lattice's axes."""
    found, oblique = [], unit_cell.dimension
    for offset in unit_cell.bond_axes:
        axis, *others = np.flatnonzero(offset).tolist()
        step = 1 if offset[axis] > 0 else -1
        if others or (axis, step) in found:
            axis, oblique = oblique, oblique + 1
        found += [(axis, -step), (axis, step)]
    return found


@dataclass(frozen=True, eq=False)
class Site:
    """A site just before a move.

    Attributes:
        state: Its state before the move.
        becomes: Its state afterwards.
    """

    state: str
    becomes: str
    _neighbours: dict[int, str]  # by direction
    _kind: SiteKind = field(repr=False)
    _coding: Coding = field(repr=False)
    _watch: Watch = field(repr=False)

    @property
    def type(self) -> str:
        """Its entry in the model's `site_types`."""
        self._need_types()
        return self._coding.lattice.type_of(self._kind) or ""

    @property
    def coordination(self) -> int:
        """The number of this site's neighbours, which is lower at an open side."""
        return len(self._neighbours)

    @property
    def offsets(self) -> list[Vector]:
        """The offsets of this site's neighbours, as fractions of the unit cell's sides."""
        self._read_offsets()
        return [_offsets(self._unit_cell)[direction] for direction in sorted(self._neighbours)]

    @property
    def offset(self) -> Vector | None:
        """The offset of a two-site move's other site; None in a single-site move."""
        towards = self._coding.towards
        return None if towards is None else _offsets(self._unit_cell)[towards]

    @property
    def direction(self) -> tuple[int, int] | None:
        """That offset as (axis, ±1). Oblique bonds have axes numbered from the dimension up."""
        towards = self._coding.towards
        return None if towards is None else _axes_and_steps(self._unit_cell)[towards]

    def count(self, state: str, on: str | None = None) -> int:
        """How many neighbours are in `state`, a move's other site included.

        Args:
            state: The state to count.
            on: If given, only the neighbours of this site type count.
        """
        if state not in (states := self._coding.states):
            self._watch.stop(KmcEprError(unknown_name(state, STATE, states)))
        if on is not None:
            return [self._read(direction) for direction in self._directions_to(on)].count(state)
        if state not in self._coding.counted_states:
            counted = self._coding.counted_states | {state}
            if len(counted) == len(states) - 1:  # the last count follows from the others
                counted = frozenset(states)
            self._watch.stop(ReadsMore(replace(self._coding, counted_states=counted)))
        return list(self._neighbours.values()).count(state)

    def at(self, *offset: float | Vector) -> str | None:
        """The state of one neighbour.

        Args:
            offset: Where it lies, as fractions of the unit cell's sides: `at(1, -1)`, or the same
                as one tuple.

        Returns:
            Its state, or None if this site has no neighbour there, as at an open side.
        """
        return self._read(self._direction_at(offset))

    def type_at(self, *offset: float | Vector) -> str | None:
        """Like `at`, for the neighbour's type."""
        return self._types_around().get(self._direction_at(offset))

    def neighbour(self, axis: int, step: int) -> str | None:
        """Like `at`, for the neighbour at `step` (−1 or +1) along `axis`."""
        if (axis, step) not in (known := _axes_and_steps(self._unit_cell)):
            raise KmcEprError(
                f"{self._unit_cell.name} has no neighbour at axis {axis}, step {step}; "
                "site.at() reads any neighbour by its offset"
            )
        return self._read(known.index((axis, step)))

    def _direction_at(self, offset: tuple[float | Vector, ...]) -> int:
        flat = tuple(np.ravel(offset[0]).tolist()) if len(offset) == 1 else offset
        return _find_direction(self._unit_cell, flat)

    def _read_offsets(self) -> None:
        if not self._coding.reads_offsets:
            self._watch.stop(ReadsMore(replace(self._coding, reads_offsets=True)))

    def _need_types(self) -> None:
        if not self._type_names:
            mend = f"give it a pattern, such as Model(..., site_types={EXAMPLE})"
            self._watch.stop(KmcEprError(f"the model's sites have no types; {mend}"))

    def _types_around(self) -> dict[int, str]:
        self._need_types()
        self._read_offsets()
        return self._coding.lattice.types_around(self._kind)

    def _directions_to(self, site_type: str) -> list[int]:
        around = self._types_around()
        if site_type not in self._type_names:
            self._watch.stop(KmcEprError(unknown_name(site_type, SITE_TYPE, self._type_names)))
        return [direction for direction, name in around.items() if name == site_type]

    def _read(self, direction: int) -> str | None:
        if direction not in self._coding.read_directions and direction != self._coding.towards:
            directions = self._coding.read_directions | {direction}
            self._watch.stop(ReadsMore(replace(self._coding, read_directions=directions)))
        return self._neighbours.get(direction)

    @property
    def _type_names(self) -> tuple[str, ...]:
        types = self._coding.lattice.site_types
        return types.names if types else ()

    @property
    def _unit_cell(self) -> UnitCell:
        return self._coding.lattice.unit_cell

    def __str__(self) -> str:
        here = f"{self.state} on {self.type}" if self._type_names else self.state
        if not (self._coding.counted_states or self._coding.read_directions):
            return f"{here} with any {self.coordination} neighbours"
        around = ", ".join(state for _, state in sorted(self._neighbours.items()))
        return f"{here} with neighbours ({around})"
