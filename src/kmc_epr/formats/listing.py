"""One frame of a text file as it is written, before its rows are put on a lattice."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.lines import Lines

AXES = "xyz"
# What follows an axis in a column's name: nothing, or "unwrapped", "scaled" by the box, or both.
COORDINATE_FORMS = ("", "u", "s", "su")
LOCATING = ("id", *(axis + form for form in COORDINATE_FORMS for axis in AXES))
ENERGY, PROPENSITY = DERIVED = ("energy", "propensity")
SITE_NAMES = ("type", "site")  # SPPARKS's one column, as dumps and sites files head it


class Side(NamedTuple):
    low: float
    high: float

    @property
    def length(self) -> float:
        return abs(self.high - self.low)


@dataclass
class Header:
    path: Path
    step: float | None = None  # SPPARKS counts its frames, and LAMMPS its steps
    time: float | None = None
    count: int | None = None  # of the rows
    names: Sequence[str] = ("id", "site")
    box: dict[int, Side] = field(default_factory=dict)  # by axis
    is_tilted: bool = False
    flags: Sequence[str] = ()  # LAMMPS's, for each axis; "pp" is periodic
    dimension: float | None = None
    most_neighbours: float | None = None
    lines: dict[str, int] = field(default_factory=dict)  # by field, or by an axis of the box

    def where(self, key: str) -> str:
        return f"{self.path}, line {self.lines[key]}"


@dataclass
class Rows:
    columns: dict[str, Array]
    numbers: Array  # of each row's line
    files: list[tuple[Lines, int]]  # where they come from, and how many from each

    def __len__(self) -> int:
        return len(self.numbers)

    def _file(self, row: int | np.integer) -> Lines:
        ends = np.cumsum([count for _, count in self.files])
        return self.files[np.searchsorted(ends, row, side="right")][0]

    def where(self, row: int | np.integer) -> str:
        return f"{self._file(row).path}, line {self.numbers[row]}"

    def is_unfinished(self, row: int | np.integer) -> bool:
        return self.numbers[row] == self._file(row).unfinished

    def error(self, problem: str, row: int | np.integer) -> Exception:
        return self._file(row).error(problem, self.numbers[row])


@dataclass
class Listing:
    header: Header
    rows: Rows
    sites: Rows | None = None  # a Sites section
    neighbours: Rows | None = None  # a Neighbors section: `id`, and `ids` as [row, neighbour]


def value_column(header: Header, asked: str | None, may_guess: bool, evidence: Evidence) -> str:
    """The column of the site values. If it `may_guess`, it takes `i1` from among several."""
    names = header.names
    if asked and asked in names:
        return asked
    if asked in (None, *SITE_NAMES) and (found := [name for name in SITE_NAMES if name in names]):
        return found[0]
    others = [name for name in names if name not in (*LOCATING, *DERIVED)]
    integers = [name for name in others if re.fullmatch(r"i\d+", name)]
    candidates = integers or [name for name in others if not re.fullmatch(r"d\d+|i[xyz]", name)]
    if asked:
        problem = f"--column: there is no column '{asked}'; {suggestion(asked, others or names)}"
    elif len(candidates) == 1:
        return candidates[0]
    elif may_guess and "i1" in candidates:
        evidence.doubts["column"] = f"{header.path}: of several columns, `i1` was read"
        return "i1"
    elif candidates:
        mend = "head that one `type`" if may_guess else "choose one with --column"
        problem = f"the site values could be in {' or '.join(f'`{n}`' for n in candidates)}; {mend}"
    else:
        problem = f"none of the columns ({' '.join(names)}) holds site values; dump `site` too"
    raise KmcEprError(f"{header.where('names')}: {problem}")
