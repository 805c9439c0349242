"""Opens a snapshot file, and reads its text as numbered lines, at which errors can point.

A file that ends inside a frame raises EOFError, as gzip does for one that is cut short.
"""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, cast

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import detect_encoding

ROWS_AT_ONCE = 2**16
HEAD_BYTES = 32


@contextmanager
def open_snapshots(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as raw:
            is_gzipped = raw.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw) if is_gzipped else raw)
    except (OSError, zlib.error) as error:
        raise KmcEprError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def _parsed(rows: list[str], columns: int, finite: list[int]) -> Array | None:
    """The rows' numbers, or None unless each has so many, with finite ones in those columns."""
    try:
        values = np.loadtxt(rows, ndmin=2)
    except ValueError:
        return None
    return values if values.shape[1] == columns and np.isfinite(values[:, finite]).all() else None


class Lines:
    """Yields the stripped lines that are neither blank nor comments, each only once."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        encoding = detect_encoding(head := file.read(HEAD_BYTES))
        if "\0" in head.decode(encoding, errors="replace"):
            raise KmcEprError(
                f"{path} is a binary file, which cannot be read. SPPARKS writes a binary dump if "
                "its name ends in .bin; for text, give `dump` a name such as run.dump or run.gz"
            )
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, errors="replace")
        self._source: Iterator[str] = iter(partial(text.readline, limits.SNAPSHOT_LINE_BYTES), "")
        self.path, self.number = path, 0
        self.unfinished: int | None = None  # the number of a last line that has no line end

    def _raw(self, count: int) -> list[str]:
        """Reads up to so many lines as they stand."""
        try:
            raw = list(islice(self._source, count))
        except (OSError, zlib.error) as error:
            raise self.error(f"cannot read further: {error}") from error
        self.number += len(raw)
        if max(map(len, raw), default=0) == limits.SNAPSHOT_LINE_BYTES:
            raise self.error("a line up to here is too long for a SPPARKS text file")
        if raw and not raw[-1].endswith("\n"):
            self.unfinished = self.number
        return raw

    def __iter__(self) -> Iterator[str]:
        while raw := self._raw(1):
            if content := _content(raw[0].replace("\0", " ")):
                yield content

    def take(self) -> str:
        for line in self:
            return line
        raise EOFError

    def peek(self) -> str:
        """The next line, which is left to be taken."""
        line = self.take()
        self._source = chain(
            [line if self.number == self.unfinished else f"{line}\n"], self._source
        )
        self.number -= 1
        return line

    def where(self, number: int | None = None) -> str:
        return f"{self.path}, line {number or self.number}"

    def error(self, problem: str, number: int | None = None) -> Exception:
        """A fault in an unfinished last line only shows that the file is cut short."""
        number = number or self.number
        if number == self.unfinished and number > 1:
            return EOFError()
        return KmcEprError(f"{self.where(number)}: {problem}")

    def numbers(self, line: str, count: int) -> list[float]:
        """Reads the first so many numbers of a line."""
        try:
            found = [float(word) for word in line.split()[:count]]
        except ValueError:
            found = []
        if len(found) < count or not np.isfinite(found).all():
            raise self.error(f"expected {count} number(s), found {line[:60]!r}")
        return found

    def table(self, rows: int, columns: int, finite: list[int]) -> tuple[Array, Array]:
        """Reads the next rows, some of whose columns must be finite, and their line numbers."""
        table, line_numbers = np.empty((rows, columns)), np.empty(rows, np.int64)
        filled = 0
        while filled < rows:
            if not (raw := self._raw(min(ROWS_AT_ONCE, rows - filled))):
                raise EOFError
            numbers = np.arange(self.number - len(raw), self.number) + 1
            if any(map(str.isspace, raw)) or "#" in "".join(raw):
                numbers = numbers[[bool(_content(line)) for line in raw]]
                raw = list(filter(_content, raw))
            if not raw:
                continue
            if (values := _parsed(raw, columns, finite)) is None:
                bad = np.argmax([_parsed([row], columns, finite) is None for row in raw])
                problem = f"expected a row of {columns} numbers, found {_content(raw[bad])[:60]!r}"
                raise self.error(problem, numbers[bad])
            place = slice(filled, filled + len(raw))
            table[place], line_numbers[place], filled = values, numbers, place.stop
        return table, line_numbers
