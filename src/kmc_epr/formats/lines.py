"""A text file as a stream of numbered lines, and errors that point at one."""

import io
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import detect_encoding

ROWS_AT_ONCE = 2**16
HEAD_BYTES = 32


class CutShort(Exception):
    """The file ends inside a frame."""


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


class Lines:
    """Yields the stripped lines that are neither blank nor comments."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        encoding = detect_encoding(head := file.read(HEAD_BYTES))
        if "\0" in head.decode(encoding, errors="replace"):
            raise KmcEprError(
                f"{path} is a binary file, which cannot be read. SPPARKS writes a binary dump if "
                "its name ends in .bin; for text, give `dump` a name such as run.dump or run.gz"
            )
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, errors="replace")
        self._source = iter(partial(text.readline, limits.SNAPSHOT_LINE_BYTES), "")
        self.path, self.number = path, 0
        self.unfinished: int | None = None  # the number of a last line that has no line end
        self._lines = self._read()

    def _raw(self, count: int) -> list[str]:
        """Up to so many lines as they stand."""
        try:
            raw = list(islice(self._source, count))
        except EOFError:
            raise CutShort from None
        except (OSError, zlib.error) as error:
            raise self.error(f"cannot read further: {error}") from error
        self.number += len(raw)
        if max(map(len, raw), default=0) == limits.SNAPSHOT_LINE_BYTES:
            raise self.error("a line up to here is too long for a SPPARKS text file")
        if raw and not raw[-1].endswith("\n"):
            self.unfinished = self.number
        return raw

    def _read(self) -> Iterator[str]:
        while raw := self._raw(1):
            if content := _content(raw[0].replace("\0", " ")):
                yield content

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def take(self) -> str:
        for line in self._lines:
            return line
        raise CutShort

    def error(self, problem: str, number: int | None = None) -> Exception:
        number = number or self.number
        if number == self.unfinished and number > 1:
            return CutShort()
        return KmcEprError(f"{self.path}, line {number}: {problem}")

    def numbers(self, line: str, count: int) -> list[float]:
        """The first so many numbers of a line."""
        try:
            found = [float(word) for word in line.split()[:count]]
        except ValueError:
            found = []
        if len(found) < count or not np.isfinite(found).all():
            raise self.error(f"expected {count} number(s), found {line[:60]!r}")
        return found

    def table(self, rows: int, columns: int, finite: list[int]) -> tuple[Array, Array]:
        """The next rows, some of whose columns must be finite, and each row's line number."""
        table, numbers = np.empty((rows, columns)), np.empty(rows, np.int64)
        filled = 0
        while filled < rows:
            if not (raw := self._raw(min(ROWS_AT_ONCE, rows - filled))):
                raise CutShort
            own = np.arange(self.number - len(raw), self.number) + 1
            if any(map(str.isspace, raw)) or "#" in "".join(raw):
                own = own[[bool(_content(line)) for line in raw]]
                raw = list(filter(_content, raw))
            if not raw:
                continue
            try:
                values = np.loadtxt(raw, ndmin=2)
            except ValueError:
                values = np.empty((0, 0))
            if values.shape[1] != columns or not np.isfinite(values[:, finite]).all():
                raise self._bad_row(zip(map(_content, raw), own, strict=True), columns, finite)
            place = slice(filled, filled := filled + len(raw))
            table[place], numbers[place] = values, own
        return table, numbers

    def _bad_row(
        self, block: Iterable[tuple[str, int]], columns: int, finite: list[int]
    ) -> Exception:
        for text, number in block:
            try:
                row = np.loadtxt([text], ndmin=1)
            except ValueError:
                row = np.empty(0)
            if len(row) != columns or not np.isfinite(row[finite]).all():
                return self.error(
                    f"expected a row of {columns} numbers, found {text[:60]!r}", number
                )
        return self.error("cannot read the rows before this line")
