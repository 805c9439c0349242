"""The numbers in file names, where SPPARKS puts a rank for `%` and a frame for `*`."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

Item = TypeVar("Item")


class NumberedName(NamedTuple):
    """A path, as the words round its numbers. A gzipped file has the name of the plain one."""

    words: tuple[str, ...]
    numbers: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> Self:
        parts = re.split(r"(\d+)", str(path).removesuffix(".gz"))
        return cls(tuple(parts[::2]), tuple(map(int, parts[1::2])))

    def without(self, field: int) -> tuple[int, ...]:
        return self.numbers[:field] + self.numbers[field + 1 :]


def with_field(path: Path, field: int, text: str) -> Path:
    """The path with one of its numbers replaced."""
    parts = re.split(r"(\d+)", str(path))
    parts[2 * field + 1] = text
    return Path("".join(parts))


def natural_order(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def grouped_but_for(
    items: list[Item], path: Callable[[Item], Path], field: int
) -> list[list[Item]]:
    """Those whose names differ in one number alone. All have the same words."""
    return grouped(items, lambda item: NumberedName.of(path(item)).without(field))
