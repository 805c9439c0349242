"""A box of unit cells, each axis periodic or open."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from operator import add, mod
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.site_types import SiteTypes
from kmc_epr.lattice.unit_cell import MISSING, UnitCell


def unpadded(shape: tuple[int, ...]) -> list[int]:
    """Sides of 1 do not change the order of an array's entries."""
    return [side for side in shape if side != 1]


def shape_label(shape: tuple[float, ...]) -> str:
    return "x".join(f"{side:.10g}" for side in shape)


class SiteKind(NamedTuple):
    """Sites of one kind have their neighbours at the same offsets, and of the same types."""

    basis: int
    directions: tuple[int, ...]  # those in which they have one
    phase: tuple[int, ...]  # their unit cell, modulo the periods of the site types


@dataclass(frozen=True)
class Lattice:
    """Sites are numbered in C order over (unit cell along each axis, basis site)."""

    unit_cell: UnitCell
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    site_types: SiteTypes | None = None  # it must tile the shape

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def basis(self) -> int:
        """Counts the sites in a unit cell."""
        return len(self.unit_cell.sites)

    @property
    def sites(self) -> int:
        return prod(self.shape) * self.basis

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of an array of states: it has an axis for the basis, unless that is 1."""
        return self.shape if self.basis == 1 else (*self.shape, self.basis)

    @property
    def length(self) -> float:
        """This is the side of a line, square or cube of as many sites: the paper's N."""
        return round(self.sites ** (1 / self.dimension), 9)

    @property
    def is_uniform(self) -> bool:
        """Whether it is the periodic line, square or cubic lattice, whose sites are all alike."""
        return self.unit_cell.is_hypercubic and all(self.periodic) and not self.site_types

    @property
    def periods(self) -> tuple[int, ...]:
        """The unit cells along each axis after which the site types repeat."""
        return self.site_types.shape[: self.dimension] if self.site_types else (1,) * self.dimension

    @cached_property
    def bonds(self) -> int:
        ends = sum(
            prod(
                side if periodic else side - abs(step)
                for side, periodic, step in zip(self.shape, self.periodic, shift, strict=True)
            )
            for bonds in self.unit_cell.bonds
            for _, shift, _ in bonds
        )
        return ends // 2

    def __str__(self) -> str:
        name = "" if self.unit_cell.is_hypercubic else f" {self.unit_cell.name}"
        open_axes = " and ".join(str(a) for a, periodic in enumerate(self.periodic) if not periodic)
        return (
            shape_label(self.shape) + name + (f", open along axis {open_axes}" if open_axes else "")
        )

    def neighbour_table(self) -> Array:
        """Lists each neighbour's number, or MISSING, as [site, direction]."""
        cell = self.unit_cell
        corners = np.indices(self.shape).reshape(self.dimension, -1).T
        ends = corners[:, None, None] + cell.shifts  # [unit cell, basis, direction, axis]
        inside = ((ends >= 0) & (ends < self.shape) | self.periodic).all(axis=-1)
        cells = np.ravel_multi_index(tuple(np.moveaxis(ends, -1, 0)), self.shape, mode="wrap")
        table = np.where(
            inside & (cell.targets != MISSING), cells * self.basis + cell.targets, MISSING
        )
        return table.reshape(self.sites, -1)

    def resized(self, periodic_side: int, most_on_open: int) -> "Lattice":
        """The same lattice with other sides, which grow as far as the site types need.

        An open side only ever shrinks, and keeps room for a whole period where it had one layer.
        """
        sides = []
        for side, periodic, period in zip(self.shape, self.periodic, self.periods, strict=True):
            wanted = periodic_side if periodic else min(side, most_on_open + period - 1)
            sides.append(wanted + -wanted % period)
        return replace(self, shape=tuple(sides))

    @cached_property
    def miniature(self) -> "Lattice":
        """The smallest lattice with the same kinds of site, and the same pairs of them."""
        return self.resized(periodic_side=1, most_on_open=4)

    @property
    def kinds(self) -> list[SiteKind]:
        return _kinds(self.miniature)[0]

    def kinds_at(self, coordinates: tuple[Array, ...]) -> Array:
        """Gives the index in `kinds` of the sites at broadcastable coordinates, as [..., basis]."""
        places = []  # in the miniature
        for axis, (x, period) in enumerate(zip(coordinates, self.periods, strict=True)):
            if self.periodic[axis]:
                places.append(x % period)
            else:
                inner = np.where(x <= 0, 0, 1 + (x - 1) % period)
                last = self.miniature.shape[axis] - 1
                places.append(np.where(x >= self.shape[axis] - 1, last, inner))
        return _kinds(self.miniature)[1][tuple(places)]

    def site_kinds(self) -> Array:
        """Lists each site's index in `kinds`."""
        return self.kinds_at(np.indices(self.shape, sparse=True)).ravel()

    def type_of(self, kind: SiteKind) -> str | None:
        return self.site_types.at(kind.phase, kind.basis) if self.site_types else None

    def types_around(self, kind: SiteKind) -> dict[int, str]:
        """The type of the neighbour in each direction, if sites have types."""
        if not self.site_types:
            return {}
        return {
            direction: self.site_types.at(tuple(map(add, kind.phase, shift)), target)
            for direction, shift, target in self.unit_cell.bonds[kind.basis]
            if direction in kind.directions
        }

    def folded_ends(self, basis: int) -> dict[int, tuple[tuple[int, ...], int]]:
        """By direction, the shift and basis site of a neighbour, folded round periodic axes.

        Short periodic sides fold several directions onto one site.
        """
        return {
            direction: (self.fold(shift), target)
            for direction, shift, target in self.unit_cell.bonds[basis]
        }

    def fold(self, shift: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(
            step % side if periodic else step
            for step, side, periodic in zip(shift, self.shape, self.periodic, strict=True)
        )

    @cached_property
    def has_self_bonds(self) -> bool:
        here = (0,) * self.dimension
        return any((here, b) in self.folded_ends(b).values() for b in range(self.basis))

    @cached_property
    def has_double_bonds(self) -> bool:
        ends = map(self.folded_ends, range(self.basis))
        return any(len(set(of_site.values())) < len(of_site) for of_site in ends)


@lru_cache(maxsize=32)
def _kinds(miniature: Lattice) -> tuple[list[SiteKind], Array]:
    """Returns the kinds, and the kind of each site as [..., basis]."""
    found, shape = [], (*miniature.shape, miniature.basis)
    for (*cell, basis), around in zip(np.ndindex(shape), miniature.neighbour_table(), strict=True):
        directions = tuple(np.flatnonzero(around != MISSING).tolist())
        found.append(SiteKind(basis, directions, tuple(map(mod, cell, miniature.periods))))
    number_of = {kind: number for number, kind in enumerate(sorted(set(found)))}
    return list(number_of), np.array([number_of[kind] for kind in found], np.uint16).reshape(shape)
