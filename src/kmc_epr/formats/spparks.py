"""Parses the two text formats of SPPARKS: `dump text`, which LAMMPS shares, and sites files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import wrong_shape
from kmc_epr.formats.lines import Lines
from kmc_epr.lattice.geometry import Lattice

AXES = "xyz"
# What follows an axis in a column's name: nothing, or "unwrapped", "scaled" by the box, or both.
COORDINATE_FORMS = ("", "u", "s", "su")
LOCATING = ("id", *(axis + form for form in COORDINATE_FORMS for axis in AXES))
ENERGY, PROPENSITY = DERIVED = ("energy", "propensity")
SECTIONS = ("Sites", "Neighbors", "Values")
LONGEST_HEADER = 100  # lines
NO_NEIGHBOUR = -1


class Side(NamedTuple):
    low: float
    high: float

    @property
    def length(self) -> float:
        return abs(self.high - self.low)


@dataclass
class Header:
    step: float | None = None  # SPPARKS counts its frames, and LAMMPS its steps
    time: float | None = None
    count: int | None = None  # of the rows
    names: Sequence[str] = ("id", "site")
    has_names: bool = True  # a sites file need not name its columns
    box: dict[int, Side] = field(default_factory=dict)  # by axis
    is_tilted: bool = False
    flags: Sequence[str] = ()  # LAMMPS's, for each axis; "pp" is periodic
    dimension: float | None = None
    most_neighbours: float | None = None
    where: dict[str, str] = field(default_factory=dict)  # the file and line of a field or an axis


class Rows(NamedTuple):
    columns: dict[str, Array]
    files: Array  # the Lines that each row comes from
    numbers: Array  # of each row's line

    def where(self, row: int | np.integer) -> str:
        return self.files[row].where(self.numbers[row])

    def is_unfinished(self, row: int | np.integer) -> bool:
        return self.numbers[row] == self.files[row].unfinished

    def error(self, problem: str, row: int | np.integer) -> Exception:
        return self.files[row].error(problem, self.numbers[row])


class Listing(NamedTuple):
    """One frame of a text file as it is written, before its rows are put on a lattice."""

    header: Header
    rows: Rows
    sites: Rows | None = None  # a Sites section
    neighbours: Rows | None = None  # a Neighbors section: `id`, and `ids` as [row, neighbour]


def is_dump(first: str) -> bool:
    return first.startswith("ITEM:")


def wrong_count(header: Header, lattice: Lattice) -> str:
    return f"{header.where['count']}: {wrong_shape(f'{header.count} sites', lattice)}"


def _rows(lines: Lines, count: int, names: Sequence[str]) -> Rows:
    locating = [index for index, name in enumerate(names) if name in LOCATING]
    table, numbers = lines.table(count, len(names), locating)
    if count and numbers[-1] == lines.unfinished and names[-1] in DERIVED:
        table[-1, -1] = np.nan  # it may have lost digits
    columns = {name: table[:, names.index(name)] for name in names}
    return Rows(columns, np.broadcast_to(np.array(lines), count), numbers)


def _count(lines: Lines, line: str) -> int:
    if (count := lines.numbers(line, 1)[0]) < 0 or count % 1:
        raise lines.error(f"expected a number of sites, found {line[:60]!r}")
    return int(count)


def _read_box(lines: Lines, words: list[str], header: Header) -> None:
    header.where["flags"] = lines.where()
    header.flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)]
    header.box, header.is_tilted = {}, False
    for axis, name in enumerate(AXES):
        low, high, *tilt = lines.numbers(lines.take(), 3 if "xy" in words else 2)
        header.box[axis], header.where[name] = Side(low, high), lines.where()
        header.is_tilted |= any(tilt)


def dump_header(lines: Lines, first: str, earlier: Header) -> Header:
    """Reads the items up to a frame's rows. The box and the count hold until given again."""
    header = replace(earlier, step=None, time=None, where=dict(earlier.where))
    for line in chain([first], lines):
        match line.split():
            case ["ITEM:", "TIMESTEP"]:
                stamp = lines.take()
                header.step, *time = lines.numbers(stamp, min(len(stamp.split()), 2))
                header.time = time[0] if time else header.time
            case ["ITEM:", "TIME"]:
                header.time = lines.numbers(lines.take(), 1)[0]
            case ["ITEM:", "UNITS"]:
                lines.take()
            case ["ITEM:", "NUMBER", "OF", "ATOMS"]:
                header.count, header.where["count"] = _count(lines, lines.take()), lines.where()
            case ["ITEM:", "BOX", "BOUNDS", *words]:
                _read_box(lines, words, header)
            case ["ITEM:", "ATOMS", *names] if names:
                header.names, header.where["names"] = names, lines.where()
                return header
            case _:
                raise lines.error(f"expected an ITEM line of a dump, found {line[:60]!r}")
    raise EOFError


def _sites_header(lines: Lines, first: str) -> tuple[Header, str]:
    """Reads a sites file's header, and the name of the section that ends it."""
    header = Header(has_names=False, where={"names": lines.where(1)})
    if stamp := re.search(r"at time: *(\d+) +(\d+\.?\d*(?:e[-+]?\d+)?)", first):
        header.step, header.time = map(float, stamp.groups())
    is_title = not re.match(r"[-+.\d]+\s|id\s|(Sites|Values)$", first)
    for line in lines if is_title else chain([first], lines):
        match line.split():
            case [section] if section in SECTIONS:
                return header, section
            case [_, "sites"]:
                header.count, key = _count(lines, line), "count"
            case [_, "dimension"]:
                header.dimension, key = lines.numbers(line, 1)[0], "dimension"
            case [_, "max", "neighbors" | "neighbours"]:
                header.most_neighbours, key = lines.numbers(line, 1)[0], "most_neighbours"
            case ["id", *names, "values"]:
                header.names, header.has_names, key = ["id", *names], True, "names"
            case [_, _, _, "xhi" | "yhi" | "zhi" as high]:
                key = high[0]
                header.box[AXES.index(key)] = Side(*lines.numbers(line, 2))
            case _ if lines.number > LONGEST_HEADER and header.count is None:
                break
            case _:
                continue
        header.where[key] = lines.where()
    if header.count is not None:
        raise EOFError
    raise lines.error("this is no SPPARKS dump or sites file, and no .npy array", 1)


def _neighbour_rows(lines: Lines, count: int) -> Rows:
    table, numbers = np.full((count, 1), NO_NEIGHBOUR), np.empty(count, np.int64)
    for row in range(count):
        ids = (line := lines.take()).split()
        if (wider := len(ids) - table.shape[1]) > 0:
            table = np.pad(table, [(0, 0), (0, wider)], constant_values=NO_NEIGHBOUR)
        try:
            table[row, : len(ids)], numbers[row] = list(map(int, ids)), lines.number
        except (ValueError, OverflowError):
            raise lines.error(f"expected the ids of neighbours, found {line[:60]!r}") from None
    return Rows({"id": table[:, 0], "ids": table[:, 1:]}, np.full(count, lines), numbers)


def _value_rows(lines: Lines, count: int, header: Header) -> Rows:
    """Unless the header names them, a row has all of its site's integers, and then its doubles."""
    if not header.has_names:
        width = len(lines.peek().split())
        header.names = ["id", "site", *(f"i{number}" for number in range(2, width))]
    return _rows(lines, count, header.names)


def _read_sites(lines: Lines, first: str, lattice: Lattice) -> Listing:
    header, section = _sites_header(lines, first)
    if header.count not in (None, lattice.sites):
        raise KmcEprError(wrong_count(header, lattice))
    found: dict[str, Rows] = {}
    try:
        for name in chain([section], lines):
            if name not in SECTIONS or name in found:
                raise lines.error(
                    f"a sites file holds one frame, and the study has {lattice.sites} sites, "
                    f"but {name[:60]!r} follows so many rows"
                )
            if name == "Neighbors":
                found[name] = _neighbour_rows(lines, lattice.sites)
            elif name == "Values":
                found[name] = _value_rows(lines, lattice.sites, header)
            else:
                found[name] = _rows(lines, lattice.sites, ("id", *AXES))
    except EOFError:
        if header.count is not None:
            raise
        problem = wrong_shape(f"fewer than {lattice.sites} sites", lattice)
        raise KmcEprError(f"{lines.where()}: {problem}") from None
    if "Values" not in found:
        raise KmcEprError(f"{lines.path}: it has no Values section, and so no states")
    return Listing(header, found["Values"], found.get("Sites"), found.get("Neighbors"))


def read_listings(lines: Lines, lattice: Lattice, is_piece: bool) -> Iterator[Listing]:
    """Yields the frames of a file of either format. A piece holds one rank's share of the sites."""
    if not is_dump(first := lines.take()):
        yield _read_sites(lines, first, lattice)
        return
    header = Header()
    for line in chain([first], lines):
        header = dump_header(lines, line, header)
        count = lattice.sites if header.count is None else header.count
        if count > lattice.sites or (count < lattice.sites and not is_piece):
            raise KmcEprError(wrong_count(header, lattice))
        yield Listing(header, _rows(lines, count, header.names))
