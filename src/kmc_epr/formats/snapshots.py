"""Streams the frames of dumps, sites files and arrays, as states on the study's lattice."""

import logging
import re
import shutil
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from gzip import GzipFile
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats import dumps
from kmc_epr.formats.dumps import DERIVED, LOCATING, FileSet, Header, Listing
from kmc_epr.formats.files import head_of, open_bytes
from kmc_epr.formats.placement import Evidence, other_lattice, place_rows
from kmc_epr.lattice.geometry import Lattice, shape_label, unpadded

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


def _mapped_array(path: Path) -> Array:
    """Maps a .npy file into memory, since it may be larger than that."""
    try:
        with open_bytes(path) as file:
            if not isinstance(file, GzipFile):
                return np.load(path, mmap_mode="r")
            with NamedTemporaryFile() as plain:
                shutil.copyfileobj(file, plain)
                plain.flush()
                return np.load(plain.name, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise KmcEprError(f"{path} is truncated, or is no array of numbers ({error})") from error


def value_column(header: Header, asked: str | None, is_start: bool = False) -> str:
    """Finds the column of the site values. Nothing can name that of a start file."""
    names = header.names
    if asked and asked in names:
        return asked
    if not (asked or header.has_names or is_start) and len(names) > 2:
        options = list(names[1:])  # only `read_sites` knows the first to be the state
    elif asked in (None, "i1", *SITE_NAMES) and set(SITE_NAMES) & set(names):
        return next(name for name in SITE_NAMES if name in names)
    else:
        others = [name for name in names if name not in (*LOCATING, *DERIVED)]
        integers = [name for name in others if re.fullmatch(r"i\d+", name)]
        options = integers or [n for n in others if not re.fullmatch(r"d\d+|i[xyz]", n)]
    if asked:
        problem = f"--column: there is no column '{asked}'; {suggestion(asked, options or names)}"
    elif len(options) == 1:
        return options[0]
    elif is_start and "i1" in options:  # SPPARKS's other name for `site`
        return "i1"
    elif options:
        mend = "head that one `type`" if is_start else "choose one with --column"
        problem = f"the site values could be in `{'` or `'.join(options)}`; {mend}"
    else:
        problem = f"none of the columns ({' '.join(names)}) holds site values; dump `site` too"
    raise KmcEprError(f"{header.where}: {problem}")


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

    def _values_in(self, frames: Array, path: Path) -> range:
        """Arrays number their states from 0 or from 1; only a 0 or the top value tells which."""
        if frames.dtype == bool or frames.min() == 0:
            return range(self.state_count)
        if frames.min() >= 1 and frames.max() < self.state_count and not self.has_labels:
            problem = "its values could count the states from 0 or from 1"
            raise KmcEprError(f"{path}: {problem}; {LIST_THE_VALUES}")
        return range(1, self.state_count + 1)

    def _of_array(self, path: Path) -> Iterator[Snapshot]:
        frames, shape = _mapped_array(path), self.lattice.state_shape
        if frames.dtype.kind not in "biuf" or not frames.size:
            raise KmcEprError(f"{path} is no array of numbers")
        if frames.shape[1:] != shape and unpadded(frames.shape) != unpadded(shape):
            problem = other_lattice(f"shape {shape_label(frames.shape)}", self.lattice)
            raise KmcEprError(f"{path}: {problem}")
        known = self.values or self._values_in(frames, path)
        for number, values in enumerate(frames.reshape(-1, *shape)):
            states, complaint = to_states(values, known)
            if complaint:
                raise KmcEprError(f"{path}, frame {number}: {complaint}")
            yield Snapshot(states, f"{path}, frame {number}")

    def _of_listing(self, listing: Listing, evidence: Evidence) -> Snapshot:
        if (header := listing.header).count not in (None, self.lattice.sites):
            problem = other_lattice(f"{header.count} sites", self.lattice)
            raise KmcEprError(f"{header.where}: {problem}")
        rows = dumps.joined(listing.blocks)
        column = value_column(header, self.column, self.is_start)
        row_of = place_rows(listing, rows, self.lattice, evidence)
        known = self.values or range(1, self.state_count + 1)
        states, complaint = to_states(rows.columns[column], known)
        if complaint:
            raise rows.error(f"{complaint} (it was read from `{column}`)", states.argmax())
        return Snapshot(
            states[row_of].reshape(self.lattice.state_shape),
            header.where,
            header.step,
            header.time,
            column,
            {name: rows.columns[name][row_of] for name in DERIVED if name in rows.columns},
            lambda site: rows.where(row_of[site]),
        )

    def snapshots(self, file_set: FileSet, evidence: Evidence) -> Iterator[Snapshot]:
        """Yields each whole frame. `evidence` learns what the files state of their geometry."""
        head = head_of(path := file_set.paths[0])
        try:
            if head[1:].startswith("NUMPY"):
                yield from self._of_array(path)
            elif dumps.is_dump(head):
                for listing in dumps.read_dump(file_set):
                    yield self._of_listing(listing, evidence)
            elif "\0" in head:
                raise KmcEprError(
                    f"{path} is a binary file, which cannot be read. SPPARKS writes a binary dump "
                    "if its name ends in .bin; for text, give `dump` a name such as run.dump"
                )
            else:
                yield self._of_listing(dumps.read_sites(path, self.lattice.sites), evidence)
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
