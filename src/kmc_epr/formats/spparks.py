"""The two text formats of SPPARKS: `dump text`, which LAMMPS shares, and sites files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.lines import CutShort, Lines
from kmc_epr.formats.listing import AXES, DERIVED, LOCATING, Header, Listing, Rows, Side
from kmc_epr.formats.placement import wrong_shape
from kmc_epr.geometry.lattice import Lattice

SECTIONS = ("Sites", "Neighbors", "Values")
LONGEST_HEADER = 100  # lines
NO_NEIGHBOUR = -1


def is_dump(first: str) -> bool:
    return first.startswith("ITEM:")


def _rows(lines: Lines, count: int, names: Sequence[str]) -> Rows:
    locating = [index for index, name in enumerate(names) if name in LOCATING]
    table, numbers = lines.table(count, len(names), locating)
    if count and numbers[-1] == lines.unfinished and names[-1] in DERIVED:
        table[-1, -1] = np.nan  # it may have lost digits
    return Rows({name: table[:, names.index(name)] for name in names}, numbers, [(lines, count)])


def _count(lines: Lines, line: str) -> int:
    if (count := lines.numbers(line, 1)[0]) < 0 or count % 1:
        raise lines.error(f"expected a number of sites, found {line[:60]!r}")
    return int(count)


def _read_box(lines: Lines, words: list[str], header: Header) -> None:
    header.lines["flags"] = lines.number
    header.flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)]
    header.box, header.is_tilted = {}, False
    for axis, name in enumerate(AXES):
        low, high, *tilt = lines.numbers(lines.take(), 3 if "xy" in words else 2)
        header.box[axis], header.lines[name] = Side(low, high), lines.number
        header.is_tilted |= any(tilt)


def dump_header(lines: Lines, first: str, earlier: Header) -> Header:
    """The items up to a frame's rows. The box and the count hold until they are given again."""
    header = replace(earlier, step=None, time=None, lines=dict(earlier.lines))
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
                header.count, header.lines["count"] = _count(lines, lines.take()), lines.number
            case ["ITEM:", "BOX", "BOUNDS", *words]:
                _read_box(lines, words, header)
            case ["ITEM:", "ATOMS", *names] if names:
                header.names, header.lines["names"] = names, lines.number
                return header
            case _:
                raise lines.error(f"expected an ITEM line of a dump, found {line[:60]!r}")
    raise CutShort


def wrong_count(header: Header, lattice: Lattice) -> str:
    return f"{header.where('count')}: {wrong_shape(f'{header.count} sites', lattice)}"


def read_dump(lines: Lines, first: str, lattice: Lattice, is_piece: bool) -> Iterator[Listing]:
    """A piece holds one rank's share of the sites."""
    header = Header(lines.path)
    for line in chain([first], lines):
        header = dump_header(lines, line, header)
        count = lattice.sites if header.count is None else header.count
        if count > lattice.sites or (count < lattice.sites and not is_piece):
            raise KmcEprError(wrong_count(header, lattice))
        yield Listing(header, _rows(lines, count, header.names))


def _sites_header(lines: Lines, first: str) -> tuple[Header, str]:
    """It ends at the name of the first section."""
    header = Header(lines.path, lines={"names": 1})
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
                header.names, key = ["id", *names], "names"
            case [_, _, _, "xhi" | "yhi" | "zhi" as high]:
                key = high[0]
                header.box[AXES.index(key)] = Side(*lines.numbers(line, 2))
            case _ if lines.number > LONGEST_HEADER and header.count is None:
                break
            case _:
                continue
        header.lines[key] = lines.number
    if header.count is not None:
        raise CutShort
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
    return Rows({"id": table[:, 0], "ids": table[:, 1:]}, numbers, [(lines, count)])


def read_sites(lines: Lines, first: str, lattice: Lattice) -> Iterator[Listing]:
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
            else:
                names = header.names if name == "Values" else ("id", *AXES)
                found[name] = _rows(lines, lattice.sites, names)
    except CutShort:
        if header.count is not None:
            raise
        problem = wrong_shape(f"fewer than {lattice.sites} sites", lattice)
        raise KmcEprError(f"{lines.path}, line {lines.number}: {problem}") from None
    if "Values" not in found:
        raise KmcEprError(f"{lines.path}: it has no Values section, and so no states")
    yield Listing(header, found["Values"], found.get("Sites"), found.get("Neighbors"))
