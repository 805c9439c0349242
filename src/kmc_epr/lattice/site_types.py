"""A pattern of named types of site, which repeats over a lattice."""

from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np

from kmc_epr.base.errors import KmcEprError

MOST_SITES = 1024  # in one repeat; each is a kind of site, with patches of its own to check
EXAMPLE = "[['bridge'], ['cus']]"


def _as_list(entry: object) -> list[Any] | None:
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    return list(entry) if isinstance(entry, list | tuple) else None


@dataclass(frozen=True)
class SiteTypes:
    """It has an axis for each of the lattice's, and may have a last one for the basis."""

    shape: tuple[int, ...]
    entries: tuple[str, ...]  # in C order

    @classmethod
    def from_lists(cls, pattern: object) -> Self:
        """Reads nested lists of names, axis 0 outermost."""
        shape: list[int] = []
        level = [pattern]
        while rows := [row for row in map(_as_list, level) if row is not None]:
            if len(rows) < len(level) or len(set(map(len, rows))) > 1:
                raise KmcEprError(
                    "site_types is ragged: entries at one depth must be all names, or all lists "
                    f"of one length, as in {EXAMPLE}"
                )
            if not rows[0]:
                raise KmcEprError(f"site_types has an empty list; write names, as in {EXAMPLE}")
            shape.append(len(rows[0]))
            level = [entry for row in rows for entry in row]
        if not shape:
            raise KmcEprError(f"site_types must be lists of names, such as {EXAMPLE}")
        for name in level:
            if not (isinstance(name, str) and name):
                raise KmcEprError(f"site_types: {name!r} is no name; write text, as in {EXAMPLE}")
        return cls(tuple(shape), tuple(level))  # type: ignore[arg-type]

    def as_lists(self) -> list[Any]:
        return np.array(self.entries, object).reshape(self.shape).tolist()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.entries))

    def at(self, cell: tuple[int, ...], basis: int) -> str:
        """The type of a site in any unit cell."""
        index = 0
        for x, period in zip((*cell, basis), self.shape, strict=False):
            index = index * period + x % period
        return self.entries[index]

    def misfit(self, sides: tuple[int, ...], basis: int) -> str | None:
        """Says why it does not tile so many unit cells, and what would."""
        axes = len(sides)
        if len(self.shape) < axes or self.shape[axes:] not in ((), (basis,)):
            rows = ", ".join("[" * (axes - 1) + name + "]" * (axes - 1) for name in ("'a'", "'b'"))
            return f"nest its lists {axes} deep, one level for each axis, as in [{rows}]" + (
                f"; a further level may name the {basis} sites of a unit cell" if basis > 1 else ""
            )
        for axis, (side, period) in enumerate(zip(sides, self.shape, strict=False)):
            if side % period:
                return (
                    f"it repeats every {period} unit cells along axis {axis}; make that side a "
                    f"multiple of {period}, such as {side + -side % period}"
                )
        if (sites := prod(self.shape[:axes]) * basis) > MOST_SITES:
            return f"it spans {sites:,} sites, past the limit of {MOST_SITES:,}; use a smaller one"
        return None
