"""Opens the files of other programs, tells what they hold, and reads the numbers in their names."""

import gzip
import io
import json
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import IO, Any, TypeVar

from kmc_epr.base.errors import KmcEprError

Item = TypeVar("Item")

HEAD_LENGTH = 2**16  # characters


class Kind(StrEnum):
    DUMP = "a dump"  # or another snapshot
    LOG = "a SPPARKS log"
    TABLE = "a table"
    TEXT = "a text"  # which may yet hold a table
    OTHER = "no run"


SIGNS = {  # the first that is found decides
    re.compile(r"\A\s*ITEM:|\A.NUMPY|\A.*at time: *\d[\s\S]*\n(Sites|Values)\b"): Kind.DUMP,
    re.compile(r"^(Sites|Values)\s*$", re.M): Kind.OTHER,  # a sites file with no time is a start
    re.compile(r"^SPPARKS \(\d|^Setting up run \.\.\.(\n.*){0,3}\n *Time .*CPU", re.M): Kind.LOG,
    re.compile(r"\A[^\n]{0,200}\0|^\s*app_style\s", re.M): Kind.OTHER,  # binary, or a script
    re.compile(r"^[# \t\"]*time\b[^=:\n]*\n[ \t\"]*\d", re.M | re.I): Kind.TABLE,
}


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """Opens a file that may be gzipped. If that is cut short, reading it raises EOFError."""
    try:
        with path.open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    except (OSError, zlib.error) as error:
        raise KmcEprError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), errors="replace")


def whole_text(path: Path) -> str:
    try:
        with open_text(path) as file:
            return file.read()
    except EOFError:
        raise KmcEprError(f"{path} is truncated: its gzipped data end early") from None


def head_of(path: Path) -> str:
    head = ""
    with suppress(EOFError), open_text(path) as file:  # its reader will say that it is cut
        while len(head) < HEAD_LENGTH and (line := file.readline(HEAD_LENGTH)):
            head += line
    return head


def kind_of(path: Path) -> Kind:
    """Goes by the file's beginning, since users name their files freely."""
    head = head_of(path)
    unknown = Kind.TABLE if {".csv", ".tsv"} & set(path.suffixes) else Kind.TEXT
    return next((kind for sign, kind in SIGNS.items() if sign.search(head)), unknown)


def natural_order(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def words_in(path: Path) -> tuple[str, ...]:
    """The words round a path's numbers are the same for a gzipped file and the plain one."""
    return tuple(re.split(r"\d+", str(path).removesuffix(".gz")))


def numbers_in(path: Path) -> tuple[int, ...]:
    """Among a path's numbers are the rank and the frame, which SPPARKS puts for `%` and `*`."""
    return tuple(map(int, re.findall(r"\d+", str(path))))


def with_number(path: Path, place: int, text: str) -> Path:
    """Replaces one of a path's numbers."""
    parts = re.split(r"(\d+)", str(path))
    parts[2 * place + 1] = text
    return Path("".join(parts))


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def grouped_along(place: int, items: list[Item], path: Callable[[Item], Path]) -> list[list[Item]]:
    """Groups the items whose paths have the same numbers, but for the one at this place."""
    return grouped(items, lambda item: numbers_in(with_number(path(item), place, "%")))
