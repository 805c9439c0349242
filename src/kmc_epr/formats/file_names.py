"""The numbers in file names, where SPPARKS puts a rank for `%` and a frame for `*`."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")


def natural_order(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def words_in(path: Path) -> tuple[str, ...]:
    """The words round a path's numbers are the same for a gzipped file and the plain one."""
    return tuple(re.split(r"\d+", str(path).removesuffix(".gz")))


def numbers_in(path: Path) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", str(path))))


def with_field(path: Path, field: int, text: str) -> Path:
    """Replaces one of a path's numbers."""
    parts = re.split(r"(\d+)", str(path))
    parts[2 * field + 1] = text
    return Path("".join(parts))


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def grouped_along(field: int, items: list[Item], path: Callable[[Item], Path]) -> list[list[Item]]:
    """Groups the items whose paths have the same numbers, but for one."""
    return grouped(items, lambda item: numbers_in(with_field(path(item), field, "%")))
