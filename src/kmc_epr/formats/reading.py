"""Opens a snapshot file of any supported kind, and streams its frames."""

import gzip
import logging
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, cast

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.lines import CutShort, Lines
from kmc_epr.formats.npy import read_npy
from kmc_epr.formats.placement import StateValues
from kmc_epr.formats.spparks import Frame, read_dump, read_sites
from kmc_epr.geometry.lattice import Lattice

log = logging.getLogger(__name__)


def _frames_of(
    path: Path, file: IO[bytes], lattice: Lattice, states: StateValues
) -> Iterator[Frame]:
    is_array = file.read(6) == b"\x93NUMPY"
    file.seek(0)
    if is_array:
        return read_npy(path, file, lattice, states)
    lines = Lines(path, file)
    first = lines.take()
    read = read_dump if first.startswith("ITEM:") else read_sites
    return read(lines, first, lattice, states.given or range(1, states.number + 1))


def read_frames(
    path: Path,
    lattice: Lattice,
    states: int,
    values: Sequence[int] | None = None,
    are_alike: bool = False,
) -> Iterator[Frame]:
    """`values` holds the file's value for each of the model's states, which may all be alike."""
    if values and not len(set(values)) == len(values) == states:
        raise KmcEprError(
            f"the model has {states} states, so it needs {states} different site values, "
            f"not {list(values)}"
        )
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            yield from _frames_of(
                path, cast(IO[bytes], file), lattice, StateValues(states, values, are_alike)
            )
    except (CutShort, EOFError):
        log.warning("%s: its last frame is cut short, and is skipped", path)
    except (OSError, zlib.error) as error:
        raise KmcEprError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def last_frame(
    path: Path,
    lattice: Lattice,
    states: int,
    values: Sequence[int] | None,
    are_alike: bool = False,
    force: bool = False,
) -> Array:
    for _, frame in deque(read_frames(path, lattice, states, values, are_alike), maxlen=1):
        return frame
    raise KmcEprError(f"{path} holds no whole frame")
