"""Finds the files that ranks wrote of one dump, and joins their frames."""

from collections.abc import Iterator
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats import file_names, spparks
from kmc_epr.formats.evidence import wrong_shape
from kmc_epr.formats.file_names import grouped, grouped_along, numbers_in, with_field, words_in
from kmc_epr.formats.lines import Lines, open_snapshots
from kmc_epr.formats.npy import is_array
from kmc_epr.formats.spparks import LOCATING, Header, Listing, Rows, wrong_count
from kmc_epr.lattice.geometry import Lattice

SHARED_FIELDS = {"step": "frame", "time": "time", "box": "box", "names": "columns"}  # and in words


class FileSet(NamedTuple):
    """One file, or the pieces of one dump."""

    name: Path  # with `%` for the rank
    paths: tuple[Path, ...]


class _Piece(NamedTuple):
    path: Path
    header: Header  # of the first frame
    rows: int
    first_site: tuple[str, ...]  # its id and coordinates


def _as_piece(path: Path, lattice: Lattice) -> _Piece | None:
    """A file is a piece only if it is a dump of fewer than all the sites."""
    try:
        with open_snapshots(path) as file:
            if is_array(file) or not spparks.is_dump(first := (lines := Lines(path, file)).take()):
                return None
            header = spparks.dump_header(lines, first, Header())
            if header.count is None or header.count >= lattice.sites:
                return None
            row = zip(header.names, lines.take().split() if header.count else (), strict=False)
            return _Piece(path, header, header.count, tuple(x for n, x in row if n in LOCATING))
    except EOFError:
        return None


def _are_disjoint(pieces: list[_Piece]) -> bool:
    firsts = [piece.first_site for piece in pieces if piece.rows]
    return len(set(firsts)) == len(firsts)


def _dump(pieces: list[_Piece], field: int, lattice: Lattice) -> FileSet:
    """Refuses the pieces unless they hold all sites. That field of their names is the rank."""
    first, rows = pieces[0], sum(piece.rows for piece in pieces)
    name = with_field(first.path, field, "%")
    if rows == lattice.sites:
        return FileSet(name, tuple(piece.path for piece in pieces))
    problem = wrong_count(first.header, lattice)
    if len(pieces) > 1:
        problem = f"{name}: {wrong_shape(f'{rows} sites in {len(pieces)} pieces', lattice)}"
    if rows < lattice.sites:
        ranks = {numbers_in(piece.path)[field] for piece in pieces}
        missing = with_field(first.path, field, str(next(n for n in count() if n not in ranks)))
        problem += f"; if each rank wrote a piece, {missing} is missing"
    raise KmcEprError(problem)


def _dumps(pieces: list[_Piece], lattice: Lattice) -> list[FileSet]:
    """Sorts pieces that begin at one time, and whose names differ in their numbers alone.

    The rank is the number along which they hold other sites, and together most nearly all.
    """
    first, options = pieces[0], {}
    numbers, in_folder = numbers_in(first.path), len(numbers_in(first.path.parent))
    for field in reversed(range(len(numbers))):
        groups = grouped_along(field, pieces, lambda piece: piece.path)
        if all(map(_are_disjoint, groups)) and (field >= in_folder or len(groups) < len(pieces)):
            options[field] = groups
    if not options:
        raise KmcEprError(wrong_count(first.header, lattice))
    field = min(options, key=lambda n: (len(options[n]), numbers[n] == first.header.step))
    return [_dump(group, field, lattice) for group in options[field]]


def find_file_sets(paths: list[Path], lattice: Lattice) -> list[FileSet]:
    """The sets come in the natural order of their names. A file that is named twice counts once."""
    once = sorted({path.resolve(): path for path in paths}.values(), key=file_names.natural_order)
    pieces = {path: piece for path in once if (piece := _as_piece(path, lattice))}
    found = [FileSet(path, (path,)) for path in once if path not in pieces]
    for alike in grouped(pieces.values(), lambda piece: (words_in(piece.path), piece.header.step)):
        if any(piece.rows for piece in alike) or not found:  # else one rank had every site
            found += _dumps(alike, lattice)
    return sorted(found, key=lambda files: file_names.natural_order(files.name))


def _joined(pieces: tuple[Listing, ...], first_path: Path, lattice: Lattice) -> Listing:
    first = pieces[0].header
    for header in (piece.header for piece in pieces):
        for key, what in SHARED_FIELDS.items():
            if getattr(header, key) != getattr(first, key):
                raise KmcEprError(
                    f"{header.where['names']}: this and {first_path} are not pieces of one dump: "
                    f"they differ in the {what}"
                )
    tables, files, numbers = zip(*(piece.rows for piece in pieces), strict=True)
    if (rows := sum(map(len, numbers))) != lattice.sites:
        found = wrong_shape(f"{rows} sites in {len(pieces)} pieces", lattice)
        raise KmcEprError(f"{first.where['names']}: {found}")
    columns = {name: np.concatenate([table[name] for table in tables]) for name in first.names}
    return Listing(first, Rows(columns, np.concatenate(files), np.concatenate(numbers)))


def read_text_frames(files: list[Lines], lattice: Lattice) -> Iterator[Listing]:
    """Yields the frames of one text file, or those of a dump's pieces, joined."""
    are_pieces = len(files) > 1
    for pieces in zip_longest(*(spparks.read_listings(f, lattice, are_pieces) for f in files)):
        if None in pieces:
            raise EOFError
        yield _joined(pieces, files[0].path, lattice) if are_pieces else pieces[0]
