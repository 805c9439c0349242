"""Parses the two text formats of SPPARKS: `dump text`, which LAMMPS shares, and sites files.

It knows no lattice, and hands on a dump's rows in blocks, so that no frame need fit in memory.
A file that ends inside a frame raises EOFError, as gzip does for one that is cut short.
"""

import io
import re
import resource
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count, islice
from math import inf
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats import files

AXES = "xyz"
# What follows an axis in a column's name: nothing, or "unwrapped", "scaled" by the box, or both.
COORDINATE_FORMS = ("", "u", "s", "su")
LOCATING = ("id", *(axis + form for form in COORDINATE_FORMS for axis in AXES))
ENERGY, PROPENSITY = DERIVED = ("energy", "propensity")
SECTIONS = ("Sites", "Neighbors", "Values")
NO_NEIGHBOUR = -1
ROWS_AT_ONCE = 2**16
LONGEST_HEADER = 100  # lines


class FileSet(NamedTuple):
    """One file, or the pieces that ranks wrote of one dump."""

    name: Path  # with `%` for the rank
    paths: tuple[Path, ...]


@dataclass
class Header:
    file: Path
    where: str  # its file and its first line
    step: float | None = None  # SPPARKS counts its frames, and LAMMPS its steps
    time: float | None = None
    count: int | None = None  # of the rows
    names: Sequence[str] = ()  # of the columns
    has_names: bool = True  # a sites file need not name its columns
    box: dict[int, tuple[float, float]] = field(default_factory=dict)  # the bounds, by axis
    is_tilted: bool = False
    flags: Sequence[str] = ()  # LAMMPS's, for each axis; "pp" is periodic
    dimension: float | None = None
    most_neighbours: float | None = None


class Rows(NamedTuple):
    columns: dict[str, Array]
    paths: Array  # of each row's file
    lines: Array  # each row's number in it

    def where(self, row: int | np.integer) -> str:
        return f"{self.paths[row]}, line {self.lines[row]}"

    def error(self, problem: str, row: int | np.integer) -> KmcEprError:
        return KmcEprError(f"{self.where(row)}: {problem}")


class Listing(NamedTuple):
    """One frame as it is written. Read all its blocks, or `skip` them, before the next frame."""

    header: Header
    blocks: Iterable[Rows]
    sites: Rows | None = None  # a Sites section
    neighbours: Rows | None = None  # a Neighbors section: `id`, and `ids` as [row, neighbour]
    skip: Callable[[], object] = list


def joined(blocks: Iterable[Rows]) -> Rows:
    tables, paths, lines = zip(*blocks, strict=True)
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return Rows(columns, np.concatenate(paths), np.concatenate(lines))


def _content(line: str) -> str:
    return line.partition("#")[0].replace("\0", " ").strip()


def _parsed(rows: list[str], names: Sequence[str]) -> Array | None:
    """The rows' numbers, or None unless each has one for each name, and a finite place."""
    import pandas as pd  # it parses three times as fast as NumPy, but is slow to import

    text = io.BytesIO("".join(rows).encode())
    try:
        table = pd.read_csv(text, sep=r"\s+", header=None, comment="#", na_filter=False)
        values = table.to_numpy(float)
    except ValueError:
        return None
    if values.shape != (len(rows), len(names)):
        return None
    return values if np.isfinite(values[:, np.isin(names, LOCATING)]).all() else None


class _Lines:
    """A file's lines, which are counted so that errors can point at them."""

    def __init__(self, path: Path, file: IO[str]) -> None:
        self.path, self.number = path, 0
        self._source: Iterator[str] = file
        self._unfinished: int | None = None  # the number of a last line that has no line end

    def _raw(self, most: int) -> list[str]:
        try:
            raw = list(islice(self._source, most))
        except (OSError, zlib.error) as error:
            raise self.error(f"cannot read further: {error}") from error
        self.number += len(raw)
        if raw and not raw[-1].endswith("\n"):
            self._unfinished = self.number
        return raw

    def __iter__(self) -> Iterator[str]:
        """Yields the further lines that are neither blank nor comments."""
        while raw := self._raw(1):
            if content := _content(raw[0]):
                yield content

    def take(self) -> str:
        for line in self:
            return line
        raise EOFError

    def peek(self) -> str:
        line = self.take()
        self._source, self.number = chain([f"{line}\n"], self._source), self.number - 1
        return line

    def error(self, problem: str, number: int | None = None) -> Exception:
        """A fault in an unfinished last line only shows that the file is cut short."""
        number = number or self.number
        if number == self._unfinished and number > 1:
            return EOFError()
        return KmcEprError(f"{self.path}, line {number}: {problem}")

    def numbers(self, line: str, wanted: int) -> list[float]:
        """Reads the first so many numbers of a line."""
        with suppress(ValueError):
            found = [float(word) for word in line.split()[:wanted]]
            if len(found) == wanted and np.isfinite(found).all():
                return found
        raise self.error(f"expected {wanted} number(s), found {line[:60]!r}")

    def count(self, line: str) -> int:
        if (sites := self.numbers(line, 1)[0]) < 0 or sites % 1:
            raise self.error(f"expected a number of sites, found {line[:60]!r}")
        return int(sites)

    def _bad_row(self, rows: list[str], lines: Array, names: Sequence[str]) -> Exception:
        while len(rows) > 1:  # by bisection, since each call of pandas is slow
            half = len(rows) // 2
            faulty = slice(half) if _parsed(rows[:half], names) is None else slice(half, None)
            rows, lines = rows[faulty], lines[faulty]
        problem = f"expected a row of {len(names)} numbers, found {_content(rows[0])[:60]!r}"
        return self.error(problem, lines[0])

    def blocks(self, left: int, names: Sequence[str]) -> Iterator[Rows]:
        """Yields the next so many rows."""
        while left:
            if not (rows := self._raw(min(ROWS_AT_ONCE, left))):
                raise EOFError
            lines = np.arange(self.number - len(rows), self.number) + 1
            if (values := _parsed(rows, names)) is None:  # blank lines and comments are rare
                lines = lines[[bool(_content(row)) for row in rows]]
                if not (rows := list(filter(_content, rows))):
                    continue
                if (values := _parsed(rows, names)) is None:
                    raise self._bad_row(rows, lines, names)
            left -= len(rows)
            paths = np.broadcast_to(np.array(self.path), len(rows))
            yield Rows(dict(zip(names, values.T, strict=True)), paths, lines)

    def skip(self, left: int) -> None:
        """Passes the next so many rows, without parsing them."""
        while left:
            if not (rows := self._raw(min(ROWS_AT_ONCE, left))):
                raise EOFError
            is_plain = min(rows)[0].isdigit()  # blank lines and comments sort first
            left -= len(rows) if is_plain else sum(map(bool, map(_content, rows)))
        if self.number == self._unfinished:  # its last number may lack digits
            raise EOFError


def is_dump(head: str) -> bool:
    return bool(re.match(r"(\s*#.*\n)*\s*ITEM:", head))


def _dump_header(lines: _Lines, first: str) -> Header:
    """Reads the items up to a frame's rows."""
    header = Header(lines.path, f"{lines.path}, line {lines.number}")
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
                header.count = lines.count(lines.take())
            case ["ITEM:", "BOX", "BOUNDS", *words]:
                header.flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)]
                for axis in range(len(AXES)):
                    low, high, *tilt = lines.numbers(lines.take(), 3 if "xy" in words else 2)
                    header.box[axis], header.is_tilted = (low, high), header.is_tilted or any(tilt)
            case ["ITEM:", "ATOMS", *names] if names:
                if header.count is None:
                    raise lines.error("the frame has no `ITEM: NUMBER OF ATOMS`")
                header.names = names
                return header
            case _:
                raise lines.error(f"expected an ITEM line of a dump, found {line[:60]!r}")
    raise EOFError


def _skip(pieces: list[_Lines], counts: list[int]) -> None:
    for lines, rows in zip(pieces, counts, strict=True):
        lines.skip(rows)


def read_dump(dump: FileSet) -> Iterator[Listing]:
    """Yields the frames of a dump, each with the rows of all its pieces."""
    with suppress(ValueError, OSError):  # there may be thousands of pieces, all open at once
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with ExitStack() as stack:
        pieces = [_Lines(path, stack.enter_context(files.open_text(path))) for path in dump.paths]
        while any(firsts := [next(iter(lines), "") for lines in pieces]):
            if not all(firsts):
                raise EOFError
            whole, *others = headers = list(map(_dump_header, pieces, firsts))
            for header in others:
                for what in ("step", "time", "box", "names"):
                    if getattr(header, what) != getattr(whole, what):
                        raise KmcEprError(
                            f"{header.where}: this and {whole.file} are not pieces of one dump: "
                            f"they differ in the {what}"
                        )
            counts = [header.count or 0 for header in headers]
            whole.file, whole.count = dump.name, sum(counts)
            blocks = [p.blocks(n, whole.names) for p, n in zip(pieces, counts, strict=True)]
            yield Listing(whole, chain(*blocks), skip=partial(_skip, pieces, counts))


def _sites_header(lines: _Lines) -> tuple[Header, str]:
    """Reads a sites file's header, and the name of the section that ends it."""
    header, first = Header(lines.path, str(lines.path), has_names=False), lines.take()
    if stamp := re.search(r"at time: *(\d+) +(\d+\.?\d*(?:e[-+]?\d+)?)", first):
        header.step, header.time = map(float, stamp.groups())
    is_title = not re.match(r"[-+.\d]+\s|id\s|(Sites|Values)$", first)
    for line in islice(lines if is_title else chain([first], lines), LONGEST_HEADER):
        match line.split():
            case [section] if section in SECTIONS:
                return header, section
            case [_, "sites"]:
                header.count = lines.count(line)
            case [_, "dimension"]:
                header.dimension = lines.numbers(line, 1)[0]
            case [_, "max", "neighbors" | "neighbours"]:
                header.most_neighbours = lines.numbers(line, 1)[0]
            case ["id", *names, "values"]:
                header.names, header.has_names = ["id", *names], True
            case [_, _, _, "xhi" | "yhi" | "zhi" as bound]:
                low, high = lines.numbers(line, 2)
                header.box[AXES.index(bound[0])] = low, high
    if header.count is not None:
        raise EOFError
    raise KmcEprError(f"{lines.path} is no SPPARKS dump or sites file, and no .npy array")


def _neighbour_rows(lines: _Lines, sites: int) -> Rows:
    table, numbers = np.full((sites, 1), NO_NEIGHBOUR), np.empty(sites, np.int64)
    for row in range(sites):
        ids = (line := lines.take()).split()
        if (wider := len(ids) - table.shape[1]) > 0:
            table = np.pad(table, [(0, 0), (0, wider)], constant_values=NO_NEIGHBOUR)
        try:
            table[row, : len(ids)], numbers[row] = list(map(int, ids)), lines.number
        except (ValueError, OverflowError):
            raise lines.error(f"expected the ids of neighbours, found {line[:60]!r}") from None
    return Rows({"id": table[:, 0], "ids": table[:, 1:]}, np.full(sites, lines.path), numbers)


def _section(name: str, lines: _Lines, header: Header, sites: int) -> Rows:
    if name == "Neighbors":
        return _neighbour_rows(lines, sites)
    if name == "Values" and not header.has_names:  # a row has its site's integers, then its doubles
        header.names = ["id", "site", *(f"i{n}" for n in range(2, len(lines.peek().split())))]
    return joined(lines.blocks(sites, header.names if name == "Values" else ("id", *AXES)))


def read_sites(path: Path, sites: int) -> Listing:
    """Reads a sites file, which need not say that it has so many. With another number, it stops."""
    with files.open_text(path) as file:
        header, first = _sites_header(lines := _Lines(path, file))
        if header.count not in (None, sites):
            return Listing(header, [])
        found: dict[str, Rows] = {}
        for name in chain([first], lines):
            if name not in SECTIONS or name in found:
                raise lines.error(
                    f"a sites file holds one frame, and the study has {sites} sites, "
                    f"but {name[:60]!r} follows so many rows"
                )
            try:
                found[name] = _section(name, lines, header, sites)
            except EOFError:
                if header.count:
                    raise
                raise KmcEprError(f"{path} has fewer than the study's {sites} sites") from None
    if "Values" not in found:
        raise KmcEprError(f"{path} has no Values section, and so no states")
    return Listing(header, [found["Values"]], found.get("Sites"), found.get("Neighbors"))


class _Piece(NamedTuple):
    """The first frame of a file that holds only some of the sites."""

    path: Path
    step: float | None
    rows: int
    first_site: tuple[str, ...]  # its id and coordinates


def _as_piece(path: Path, sites: float) -> _Piece | None:
    if is_dump(head := files.head_of(path)):
        with suppress(EOFError):
            header = _dump_header(lines := _Lines(path, io.StringIO(head)), lines.take())
            if (rows := header.count or 0) < sites:
                row = zip(header.names, lines.take().split() if rows else (), strict=False)
                return _Piece(path, header.step, rows, tuple(x for n, x in row if n in LOCATING))
    return None


def _are_disjoint(pieces: list[_Piece]) -> bool:
    firsts = [piece.first_site for piece in pieces if piece.rows]
    return len(set(firsts)) == len(firsts)


def _dumps_of(pieces: list[_Piece], sites: int) -> Iterator[FileSet]:
    """Sorts pieces that begin at one time, and whose names differ in their numbers alone.

    The rank is the number along which they hold other sites, and together most nearly all.
    """
    first, options = pieces[0], {}
    numbers, in_folder = files.numbers_in(first.path), len(files.numbers_in(first.path.parent))
    for place in reversed(range(len(numbers))):
        groups = files.grouped_along(place, pieces, lambda piece: piece.path)
        if all(map(_are_disjoint, groups)) and (place >= in_folder or len(groups) < len(pieces)):
            options[place] = groups
    if not options:  # they are whole dumps of a smaller lattice, which their reader refuses
        yield from (FileSet(piece.path, (piece.path,)) for piece in pieces)
        return
    place = min(options, key=lambda n: (len(options[n]), numbers[n] == first.step))
    for group in options[place]:
        paths = tuple(piece.path for piece in group)
        name = files.with_number(paths[0], place, "%")
        if (rows := sum(piece.rows for piece in group)) < sites:
            ranks = {files.numbers_in(path)[place] for path in paths}
            missing = files.with_number(
                paths[0], place, str(next(n for n in count() if n not in ranks))
            )
            raise KmcEprError(
                f"{name if paths[1:] else paths[0]} has {rows} sites, but lattice.shape gives "
                f"{sites}; if each rank wrote a piece, {missing} is missing"
            )
        yield FileSet(name, paths)


def count_sites(paths: Iterable[Path]) -> int:
    """Adds up the rows of one dump's pieces. Whole dumps all begin with the same site."""
    pieces = [piece for path in paths if (piece := _as_piece(path, inf))]
    return sum({p.first_site: p.rows for p in pieces if p.step == pieces[0].step}.values())


def find_file_sets(paths: Iterable[Path], sites: int) -> list[FileSet]:
    """Joins pieces into dumps of so many sites. A file that is named twice counts once."""
    once = sorted({path.resolve(): path for path in paths}.values(), key=files.natural_order)
    pieces = {path: piece for path in once if (piece := _as_piece(path, sites))}
    found = [FileSet(path, (path,)) for path in once if path not in pieces]
    for alike in files.grouped(pieces.values(), lambda p: (files.words_in(p.path), p.step)):
        if any(piece.rows for piece in alike) or not found:  # else one rank had every site
            found += _dumps_of(alike, sites)
    return sorted(found, key=lambda file_set: files.natural_order(file_set.name))
