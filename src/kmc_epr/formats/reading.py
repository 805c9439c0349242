"""Streams the frames of snapshot files of any supported kind, on the study's lattice."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.lines import CutShort, Lines
from kmc_epr.formats.listing import DERIVED, LOCATING, Listing, value_column
from kmc_epr.formats.npy import read_npy
from kmc_epr.formats.opening import is_array, open_snapshots
from kmc_epr.formats.pieces import Source, join_pieces
from kmc_epr.formats.placement import Placed, place_rows, sites_of_section
from kmc_epr.formats.site_values import StateValues, to_states
from kmc_epr.formats.spparks import is_dump, read_dump, read_sites
from kmc_epr.formats.stated_geometry import check_geometry
from kmc_epr.geometry.lattice import Lattice

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Snapshot:
    states: Array
    where: str  # its file, and its line or frame
    step: float | None = None
    time: float | None = None
    column: str | None = None  # the one that held the values
    derived: Mapping[str, Array] = field(default_factory=dict)  # energy and propensity, by site
    where_site: Callable[[int], str] = str  # the file and line of a site, in a text file


def _same_places(listing: Listing, earlier: Listing) -> bool:
    now, then = listing.rows.columns, earlier.rows.columns
    return (
        listing.header.box == earlier.header.box
        and now.keys() == then.keys()
        and all(np.array_equal(now[name], then[name]) for name in LOCATING if name in now)
    )


@dataclass(frozen=True)
class Reader:
    lattice: Lattice
    states: StateValues
    column: str | None = None
    may_guess_column: bool = False  # for a start file, whose column nothing can name

    def _listings(self, path: Path, file: IO[bytes], is_piece: bool) -> Iterator[Listing]:
        first = (lines := Lines(path, file)).take()
        if is_dump(first):
            return read_dump(lines, first, self.lattice, is_piece)
        return read_sites(lines, first, self.lattice)

    def _snapshot(self, listing: Listing, placed: Placed, evidence: Evidence) -> Snapshot:
        header, rows, sites = listing.header, listing.rows, placed.sites
        if listing.sites:
            sites = sites_of_section(rows, listing.sites, placed)
        column = value_column(header, self.column, self.may_guess_column, evidence)
        known = self.states.given or range(1, self.states.number + 1)
        states, complaint = to_states(rows.columns[column], known)
        if complaint:
            raise rows.error(f"{complaint} (it was read from `{column}`)", states.argmax())
        last = len(rows) - 1
        if column == header.names[-1] and self.states.number > 9 and rows.is_unfinished(last):
            problem = "it has no line end, so its value may have lost digits"
            evidence.doubts["cut"] = f"{rows.where(last)}: {problem}"
        row_of = np.empty_like(sites)
        row_of[sites] = np.arange(len(sites))
        return Snapshot(
            states[row_of].reshape(self.lattice.state_shape),
            rows.where(0) if len(rows.files) == 1 else header.where("names"),
            header.step,
            header.time,
            column,
            {name: rows.columns[name][row_of] for name in DERIVED if name in rows.columns},
            lambda site: rows.where(row_of[site]),
        )

    def _placed(self, listings: Iterator[Listing], evidence: Evidence) -> Iterator[Snapshot]:
        earlier = None
        for listing in listings:
            if not (earlier and _same_places(listing, earlier)):
                located = listing.sites or listing.rows
                placed = place_rows(listing.header, located, self.lattice, evidence)
            check_geometry(earlier := listing, placed, self.lattice, evidence)
            yield self._snapshot(listing, placed, evidence)

    def snapshots(self, source: Source, evidence: Evidence) -> Iterator[Snapshot]:
        """`evidence` learns what the files state of their geometry."""
        try:
            with ExitStack() as stack:
                files = {path: stack.enter_context(open_snapshots(path)) for path in source.paths}
                path, file = next(iter(files.items()))
                if len(files) > 1:
                    pieces = [self._listings(*own, is_piece=True) for own in files.items()]
                    yield from self._placed(join_pieces(pieces, self.lattice), evidence)
                elif is_array(file):
                    for number, states in enumerate(
                        read_npy(path, file, self.lattice, self.states)
                    ):
                        yield Snapshot(states, f"{path}, frame {number}")
                else:
                    yield from self._placed(self._listings(path, file, is_piece=False), evidence)
        except CutShort:
            log.warning("%s: its last frame is cut short, and is skipped", source.name)


def read_frames(
    path: Path,
    lattice: Lattice,
    states: int,
    values: Sequence[int] | None = None,
    are_alike: bool = False,
    force: bool = False,
) -> Iterator[tuple[float | None, Array]]:
    """The times and states of a start file.

    `values` holds the file's value for each of the model's states, which may all be alike. With
    `force`, a geometry that contradicts the lattice gives a warning instead of an error.
    """
    reader = Reader(lattice, StateValues(states, values, are_alike), may_guess_column=True)
    for snapshot in reader.snapshots(Source(path, (path,)), evidence := Evidence(force)):
        yield snapshot.time, snapshot.states
    for problem in (*evidence.contradictions.values(), *evidence.doubts.values()):
        log.warning(problem)


def last_frame(
    path: Path,
    lattice: Lattice,
    states: int,
    values: Sequence[int] | None,
    are_alike: bool = False,
    force: bool = False,
) -> Array:
    for _, frame in deque(read_frames(path, lattice, states, values, are_alike, force), maxlen=1):
        return frame
    raise KmcEprError(f"{path} holds no whole frame")
