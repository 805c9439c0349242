"""A unit cell: its sites, and the offsets at which they have neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array

Vector = tuple[float, ...]

MISSING = -1
SAME_PLACE = 1e-6


def direction_of(axis: Any, forwards: bool) -> Any:
    """Each bond axis has two directions: 2·axis backwards, and 2·axis + 1 forwards."""
    return 2 * axis + 1 if forwards else 2 * axis


@dataclass(frozen=True)
class UnitCell:
    """A rectangular cell that repeats along each lattice axis.

    Attributes:
        name: The value of `lattice.kind`.
        sides: The cell's lengths, in lattice constants.
        sites: The basis: each site's position, as fractions of the sides, in the order of its id.
        bond_axes: Offsets in the same fractions, one of each pair ±v. Two sites that lie one of
            these apart are neighbours, so a site need not have a bond in every direction.
        aliases: Other words for `name`.
    """

    name: str
    sides: Vector
    sites: tuple[Vector, ...]
    bond_axes: tuple[Vector, ...]
    aliases: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if np.abs(self.shifts).max() > 1:
            raise ValueError(f"{self.name}: a bond passes over a whole unit cell; use a larger one")

    @property
    def dimension(self) -> int:
        return len(self.sides)

    @cached_property
    def offsets(self) -> Array:
        """Neighbours lie at these [direction, lattice axis], in fractions of the sides."""
        return np.array([sign * np.array(v, float) for v in self.bond_axes for sign in (-1, 1)]) + 0

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        sites = np.array(self.sites, float)
        apart = sites[:, None, None] + self.offsets[:, None] - sites  # [from, direction, to, axis]
        lands = (np.abs(apart - np.rint(apart)) < SAME_PLACE).all(axis=-1)
        shifts = (np.rint(apart) * lands[..., None]).sum(axis=2).astype(int)
        return np.where(lands.any(axis=2), lands.argmax(axis=2), MISSING), shifts

    @property
    def targets(self) -> Array:
        """Lists the basis site at each bond's far end, or MISSING, as [basis site, direction]."""
        return self._ends[0]

    @property
    def shifts(self) -> Array:
        """Counts the unit cells to each bond's far end, as [basis site, direction, axis]."""
        return self._ends[1]

    @cached_property
    def bonds(self) -> list[list[tuple[int, tuple[int, ...], int]]]:
        """For each basis site, the direction, shift and target of each bond that it has."""
        return [
            [(d, tuple(shifts[d].tolist()), to) for d, to in enumerate(targets) if to != MISSING]
            for targets, shifts in zip(self.targets.tolist(), self.shifts, strict=True)
        ]

    @property
    def coordination(self) -> int:
        """The most neighbours that a site has."""
        return max(map(len, self.bonds))

    @cached_property
    def is_hypercubic(self) -> bool:
        """Whether there is one site, with a bond along each lattice axis and no other."""
        return len(self.sites) == 1 and np.array_equal(self.bond_axes, np.eye(self.dimension))
