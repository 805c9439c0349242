"""Streams the frames of snapshot files of any supported kind, as states on the study's lattice."""

import logging
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.lines import Lines, open_snapshots
from kmc_epr.formats.npy import array_frames, is_array
from kmc_epr.formats.pieces import FileSet, read_text_frames
from kmc_epr.formats.placement import Placed, place_rows, sites_of_section
from kmc_epr.formats.spparks import DERIVED, LOCATING, Header, Listing
from kmc_epr.formats.stated_geometry import check_geometry
from kmc_epr.lattice.geometry import Lattice

log = logging.getLogger(__name__)

SITE_NAMES = ("type", "site")  # SPPARKS's one column, as dumps and sites files head it
LIST_THE_VALUES = "list the value of each state with --values (analyze) or run.start_values"


@dataclass(frozen=True)
class Snapshot:
    states: Array
    where: str  # its file, and its line or frame
    step: float | None = None
    time: float | None = None
    column: str | None = None  # the one that held the values
    derived: Mapping[str, Array] = field(default_factory=dict)  # energy and propensity, by site
    where_site: Callable[[int], str] = str  # the file and line of a site, in a text file


def to_states(values: Array, known: Sequence[int]) -> tuple[Array, str | None]:
    """Returns each value's state, one past the last if unknown, and a complaint about the first."""
    states = np.full(values.shape, len(known), np.min_scalar_type(len(known)))
    if isinstance(known, range) and len(known) > limits.STATES:
        is_known = (values >= known.start) & (values < known.stop) & (values % 1 == 0)
        states[is_known] = values[is_known] - known.start
        allowed = f"in {known.start} to {known.stop - 1}; is model.states right?"
    else:
        for state, value in enumerate(known):
            states[values == value] = state
        allowed = f"one of {', '.join(map(str, known))}; {LIST_THE_VALUES}"
    if states.max() < len(known):
        return states, None
    return states, f"site value {values.flat[states.argmax()]:.10g} is not {allowed}"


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
    state_count: int
    values: Sequence[int] | None = None  # the file's value for each state
    has_labels: bool = False  # so it does not matter which state is which
    column: str | None = None
    is_start: bool = False  # a start file, whose column nothing can name

    def __post_init__(self) -> None:
        if self.values and not len(set(self.values)) == len(self.values) == self.state_count:
            raise KmcEprError(
                f"the model has {self.state_count} states, so it needs {self.state_count} "
                f"different site values, not {list(self.values)}"
            )

    def _first_value(self, path: Path, file: IO[bytes]) -> int:
        """Arrays number their states from 0 or from 1; only a 0 or the top value tells which."""
        for frame in array_frames(path, file, self.lattice):
            if frame.dtype == bool or (frame == 0).any():
                return 0
            if not ((frame >= 1) & (frame < self.state_count) & (frame % 1 == 0)).all():
                return 1
        if self.has_labels:
            return 1
        problem = "its values could count the states from 0 or from 1"
        raise KmcEprError(f"{path}: {problem}; {LIST_THE_VALUES}")

    def _of_array(self, path: Path, file: IO[bytes]) -> Iterator[Snapshot]:
        if not (known := self.values):
            first = self._first_value(path, file)
            known = range(first, first + self.state_count)
        for number, values in enumerate(array_frames(path, file, self.lattice)):
            states, complaint = to_states(values, known)
            if complaint:
                raise KmcEprError(f"{path}, frame {number}: {complaint}")
            yield Snapshot(states, f"{path}, frame {number}")

    def _value_column(self, header: Header, path: Path) -> str:
        names, asked = header.names, self.column
        # A start file is read as by `read_sites`, whose first value is always the state.
        if not (asked or header.has_names or self.is_start) and len(names) > 2:
            raise KmcEprError(
                f"{path} has several values for a site, and does not name them; choose "
                f"`{'` or `'.join(names[1:])}` with --column"
            )
        if asked == "i1" and not header.has_names:
            return "site"
        if asked and asked in names:
            return asked
        if asked in (None, *SITE_NAMES) and (found := [n for n in SITE_NAMES if n in names]):
            return found[0]
        others = [name for name in names if name not in (*LOCATING, *DERIVED)]
        integers = [name for name in others if re.fullmatch(r"i\d+", name)]
        options = integers or [name for name in others if not re.fullmatch(r"d\d+|i[xyz]", name)]
        if asked:
            mend = suggestion(asked, others or names)
            problem = f"--column: there is no column '{asked}'; {mend}"
        elif len(options) == 1:
            return options[0]
        elif self.is_start and "i1" in options:  # SPPARKS's other name for `site`
            return "i1"
        elif options:
            mend = "head that one `type`" if self.is_start else "choose one with --column"
            problem = f"the site values could be in `{'` or `'.join(options)}`; {mend}"
        else:
            problem = f"none of the columns ({' '.join(names)}) holds site values; dump `site` too"
        raise KmcEprError(f"{header.where['names']}: {problem}")

    def _of_listing(self, listing: Listing, placed: Placed, evidence: Evidence) -> Snapshot:
        header, rows = listing.header, listing.rows
        sites = sites_of_section(rows, listing.sites, placed) if listing.sites else placed.sites
        column = self._value_column(header, rows.files[0].path)
        known = self.values or range(1, self.state_count + 1)
        states, complaint = to_states(rows.columns[column], known)
        if complaint:
            raise rows.error(f"{complaint} (it was read from `{column}`)", states.argmax())
        if column == header.names[-1] and self.state_count > 9 and rows.is_unfinished(-1):
            problem = "it has no line end, so its value may have lost digits"
            evidence.doubts["cut"] = f"{rows.where(-1)}: {problem}"
        row_of = np.empty_like(sites)
        row_of[sites] = np.arange(len(sites))
        return Snapshot(
            states[row_of].reshape(self.lattice.state_shape),
            rows.where(0) if rows.files[0] is rows.files[-1] else header.where["names"],
            header.step,
            header.time,
            column,
            {name: rows.columns[name][row_of] for name in DERIVED if name in rows.columns},
            lambda site: rows.where(row_of[site]),
        )

    def _of_text(self, files: list[Lines], evidence: Evidence) -> Iterator[Snapshot]:
        earlier = None
        for listing in read_text_frames(files, self.lattice):
            if not (earlier and _same_places(listing, earlier)):
                located = listing.sites or listing.rows
                placed = place_rows(listing.header, located, self.lattice, evidence)
            check_geometry(earlier := listing, placed, self.lattice, evidence)
            yield self._of_listing(listing, placed, evidence)

    def snapshots(self, file_set: FileSet, evidence: Evidence) -> Iterator[Snapshot]:
        """Yields each whole frame. `evidence` learns what the files state of their geometry."""
        try:
            with ExitStack() as stack:
                files = [(p, stack.enter_context(open_snapshots(p))) for p in file_set.paths]
                if is_array(files[0][1]):
                    yield from self._of_array(*files[0])
                else:
                    yield from self._of_text([Lines(*file) for file in files], evidence)
        except EOFError:
            log.warning("%s: its last frame is cut short, and is skipped", file_set.name)


def last_frame(
    path: Path,
    lattice: Lattice,
    states: int,
    values: Sequence[int] | None,
    are_alike: bool = False,
    force: bool = False,
) -> Array:
    """Reads a start file.

    `values` holds the file's value for each of the model's states, which may all be alike. With
    `force`, a geometry that contradicts the lattice gives a warning instead of an error.
    """
    reader = Reader(lattice, states, values, are_alike, is_start=True)
    last = deque(reader.snapshots(FileSet(path, (path,)), evidence := Evidence(force)), maxlen=1)
    for problem in (*evidence.contradictions.values(), *evidence.doubts.values()):
        log.warning(problem)
    if not last:
        raise KmcEprError(f"{path} holds no whole frame")
    return last[0].states
