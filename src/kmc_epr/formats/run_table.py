"""What one run of a program printed: named columns against time."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import log
from typing import Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError

EVENTS, CLUSTERS = "Naccept", "Nclust"
STEPS_TAKEN, REJECTED = "Nsweeps", "Nreject"
LATE = "(one event late)"  # 1 in a row that holds the first event past its time, and else 0
OF_THE_ALGORITHM = {name.casefold() for name in (STEPS_TAKEN, REJECTED, LATE)}  # no observables
UNIT = r"([ _]?[(\[/].*|_(s|[munpf]s|sec|seconds|min|h|hours|mcs))?"  # after a heading
# Columns of the computer's time. They are dropped, since they differ between copies of one run.
TIMING = re.compile(
    rf"(cpu|elapsed|(cpu|wall|elapsed|run|real)[ _-]?(time|clock|clock[ _-]?time)){UNIT}", re.I
)
MOST_ROWS = 1000  # of a part; more are thinned
SAME_CHANGE_BY_CHANCE = 1 / 8  # that two independent runs both make one of many changes, at most
FALSE_ALARMS = 0.01  # of copies among a set-up's runs, if the chance were as high as that


def evenly(count: int, most: int) -> Array:
    """At most so many of `count` indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def telling_variety(runs: int) -> float:
    """Among so many runs, two that are alike and have this variety are copies."""
    return log(2 * FALSE_ALARMS / runs**2) / log(SAME_CHANGE_BY_CHANCE)


def one_of_each(warnings: Iterable[str]) -> list[str]:
    """Keeps the first of those that differ only in their numbers."""
    kinds: dict[str, str] = {}
    for line in warnings:
        kinds.setdefault(re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", line), line)
    return list(kinds.values())


def _distinct(names: Sequence[str]) -> list[str]:
    """Numbers the names that come again."""
    return [
        f"{name}.{earlier}" if (earlier := names[:index].count(name)) else name
        for index, name in enumerate(names)
    ]


def _parts(rows: Array) -> list[Array]:
    parts = []
    for part in np.split(rows, 1 + np.flatnonzero(np.diff(rows[:, 0]) < 0)):
        last_of_each_time = np.flatnonzero(np.diff(part[:, 0], append=np.inf) > 0)
        parts.append(part[last_of_each_time[evenly(len(last_of_each_time), MOST_ROWS)]])
    return parts


@dataclass(frozen=True)
class RunTable:
    name: str  # for messages: its file, or its seed
    columns: tuple[str, ...]  # without the time
    # One for each stretch over which the clock does not go back. Each is [row, (time, *columns)] in
    # rising time, with NaN in the columns that it did not print.
    parts: list[Array]
    length: int  # its rows, before they were thinned
    time_name: str = ""  # the heading of the time, where that had to be found
    warnings: Sequence[str] = ()  # the program's own lines

    @classmethod
    def of(cls, name: str, tables: Sequence[tuple[Sequence[str], Array]]) -> Self:
        """Each table is its headings and its rows, with the time first."""
        headings = [_distinct(names[1:]) for names, _ in tables]
        every = (heading for names in headings for heading in names)
        columns = [heading for heading in dict.fromkeys(every) if not TIMING.fullmatch(heading)]
        if OF_THE_ALGORITHM.issuperset(map(str.casefold, columns)):
            raise KmcEprError(f"{name}: its table has no quantity besides the time")
        whole, filled = np.full((sum(len(rows) for _, rows in tables), 1 + len(columns)), np.nan), 0
        for names, (_, rows) in zip(headings, tables, strict=True):
            if filled and len(rows) > 1 and rows[0, 0] == whole[filled - 1, 0]:
                rows = rows[1:]  # it repeats the end of the table before
            kept = {"the time": 0} | {n: i for i, n in enumerate(names, 1) if n in columns}
            values = rows if len(kept) == rows.shape[1] else rows[:, list(kept.values())]
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise KmcEprError(
                    f"{name}: {list(kept)[column]} is {values[row, column]} at time "
                    f"{values[row, 0]:g}, so it has no mean"
                )
            places = [0, *(1 + columns.index(heading) for heading in list(kept)[1:])]
            whole[filled : filled + len(rows), places] = values
            filled += len(rows)
        return cls(name, tuple(columns), _parts(whole[:filled]), filled)

    @property
    def observables(self) -> list[str]:
        return [name for name in self.columns if name.casefold() not in OF_THE_ALGORITHM]

    def values(self, names: Sequence[str], part: int | None = None) -> Array:
        """One part's rows or all, as [row, name], with NaN for a column that it lacks."""
        rows = np.concatenate(self.parts) if part is None else self.parts[part]
        padded = np.column_stack([rows[:, 1:], np.full(len(rows), np.nan)])
        return padded[:, [self.columns.index(n) if n in self.columns else -1 for n in names]]

    @property
    def end(self) -> float:
        return float(self.parts[-1][-1, 0])

    @property
    def duration(self) -> float:
        return float(sum(part[-1, 0] - part[0, 0] for part in self.parts))

    @property
    def has_events(self) -> bool:
        """Whether an observable changes. A lone row is an outcome, unless it is all 0."""
        if len(rows := self.values(self.observables)) == 1:
            return bool(rows.any())
        return bool((np.nanmax(rows, axis=0) > np.nanmin(rows, axis=0)).any())

    @property
    def variety(self) -> int:
        """How many different changes its most varied observable makes. A mere count has none."""
        changes = np.diff(self.values(self.observables), axis=0).astype(np.float32)
        varied = [own for own in changes.T if len(own) == 1 or (own != own[:1]).any()]
        return max((len(np.unique(own[abs(own) > 0])) for own in varied), default=0)

    def count(self, name: str) -> float:
        """What a counter rose by, although `clear` may have reset it. NaN if it is not printed."""
        return float(np.diff(self.values([name])[:, 0], prepend=0).clip(min=0).sum())

    @property
    def mean_step(self) -> float:
        """NaN if it is not known, and for a process without steps."""
        steps = self.count(STEPS_TAKEN)
        return self.duration / steps if steps > 0 else np.nan

    @property
    def content(self) -> bytes:
        """Two runs have the same if they printed the same."""
        times = b"".join(part[:, 0].tobytes() for part in self.parts)
        return times + self.values(sorted(self.observables)).tobytes()
