"""Finds the files that ranks wrote of one dump, and joins their frames."""

from collections.abc import Iterator
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.file_names import (
    NumberedName,
    grouped,
    grouped_but_for,
    natural_order,
    with_field,
)
from kmc_epr.formats.lines import CutShort, Lines
from kmc_epr.formats.listing import LOCATING, Header, Listing, Rows
from kmc_epr.formats.opening import is_array, open_snapshots
from kmc_epr.formats.placement import wrong_shape
from kmc_epr.formats.spparks import dump_header, is_dump, wrong_count
from kmc_epr.geometry.lattice import Lattice


class Source(NamedTuple):
    """A file, or the pieces of one dump."""

    name: Path  # with `%` for the rank
    paths: tuple[Path, ...]


class _Piece(NamedTuple):
    header: Header  # of the first frame
    rows: int
    first_site: tuple[str, ...]  # its id and coordinates


def _as_piece(path: Path, lattice: Lattice) -> _Piece | None:
    """None, unless it is a dump of only some of the sites."""
    try:
        with open_snapshots(path) as file:
            if is_array(file) or not is_dump(first := (lines := Lines(path, file)).take()):
                return None
            header = dump_header(lines, first, Header(path))
            if header.count is None or header.count >= lattice.sites:
                return None
            row = zip(header.names, lines.take().split() if header.count else (), strict=False)
            return _Piece(header, header.count, tuple(x for name, x in row if name in LOCATING))
    except CutShort:
        return None


def _are_disjoint(pieces: list[_Piece]) -> bool:
    firsts = [piece.first_site for piece in pieces if piece.rows]
    return len(set(firsts)) == len(firsts)


def _incomplete(pieces: list[_Piece], field: int | None, lattice: Lattice) -> KmcEprError:
    header, rows = pieces[0].header, sum(piece.rows for piece in pieces)
    problem = wrong_count(header, lattice)
    if field is None:
        return KmcEprError(problem)
    if len(pieces) > 1:
        found = wrong_shape(f"{rows} sites in {len(pieces)} pieces", lattice)
        problem = f"{with_field(header.path, field, '%')}: {found}"
    if rows < lattice.sites:
        ranks = {NumberedName.of(piece.header.path).numbers[field] for piece in pieces}
        missing = with_field(header.path, field, str(next(n for n in count() if n not in ranks)))
        problem += f"; if each rank wrote a piece, {missing} is missing"
    return KmcEprError(problem)


def _dumps(pieces: list[_Piece], lattice: Lattice) -> Iterator[Source]:
    """From pieces that begin at one time, and whose names differ in their numbers alone.

    The rank is the number along which they hold other sites, and together most nearly all.
    """
    path, step = pieces[0].header.path, pieces[0].header.step
    names = [NumberedName.of(piece.header.path) for piece in pieces]
    in_folder = len(NumberedName.of(path.parent).numbers)
    options = {
        field: groups
        for field in reversed(range(len(names[0].numbers)))
        if all(map(_are_disjoint, groups := grouped_but_for(pieces, _path_of, field)))
        and (field >= in_folder or len(groups) < len(pieces))
    }
    if not options:
        raise _incomplete(pieces[:1], None, lattice)
    field = min(options, key=lambda own: (len(options[own]), names[0].numbers[own] == step))
    for group in options[field]:
        if sum(piece.rows for piece in group) != lattice.sites:
            raise _incomplete(group, field, lattice)
        yield Source(with_field(_path_of(group[0]), field, "%"), tuple(map(_path_of, group)))


def _path_of(piece: _Piece) -> Path:
    return piece.header.path


def find_sources(paths: list[Path], lattice: Lattice) -> list[Source]:
    """In the natural order of their names. A file that is named twice counts once."""
    once = sorted({path.resolve(): path for path in paths}.values(), key=natural_order)
    pieces = {path: _as_piece(path, lattice) for path in once}
    sources = [Source(path, (path,)) for path, piece in pieces.items() if not piece]
    for alike in grouped(
        filter(None, pieces.values()),
        lambda piece: (NumberedName.of(_path_of(piece)).words, piece.header.step),
    ):
        if any(piece.rows for piece in alike) or not sources:  # else one rank had every site
            sources += _dumps(alike, lattice)
    return sorted(sources, key=lambda source: natural_order(source.name))


def _joined(pieces: tuple[Listing, ...], lattice: Lattice) -> Listing:
    first = pieces[0].header
    for header in (piece.header for piece in pieces):
        for key, what in (
            ("step", "frame"),
            ("time", "time"),
            ("box", "box"),
            ("names", "columns"),
        ):
            if getattr(header, key) != getattr(first, key):
                raise KmcEprError(
                    f"{header.where('names')}: this and {first.path} are not pieces of one dump: "
                    f"they differ in the {what}"
                )
    every = [piece.rows for piece in pieces]
    if (rows := sum(map(len, every))) != lattice.sites:
        found = wrong_shape(f"{rows} sites in {len(pieces)} pieces", lattice)
        raise KmcEprError(f"{first.where('names')}: {found}")
    columns = {name: np.concatenate([own.columns[name] for own in every]) for name in first.names}
    numbers = np.concatenate([own.numbers for own in every])
    return Listing(first, Rows(columns, numbers, [file for own in every for file in own.files]))


def join_pieces(streams: list[Iterator[Listing]], lattice: Lattice) -> Iterator[Listing]:
    for pieces in zip_longest(*streams):
        if not all(pieces):
            raise CutShort
        yield _joined(pieces, lattice)
