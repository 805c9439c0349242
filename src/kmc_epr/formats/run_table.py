"""What one run of a program printed: named columns against time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError

EVENTS = "Naccept"
STEPS_TAKEN = "Nsweeps"  # it is kept, for the mean step, but is no observable
LEFT_OUT = ("CPU", "Nreject")  # they tell of the algorithm, and not of the physics
LONG_WAIT = 5  # times the longest between two rows
MOST_ROWS = 1000  # of a part; more are thinned


def evenly(count: int, most: int) -> Array:
    """At most so many of `count` indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _distinct(names: Sequence[str]) -> list[str]:
    """Numbers the names that come again."""
    return [
        f"{name}.{earlier}" if (earlier := names[:index].count(name)) else name
        for index, name in enumerate(names)
    ]


@dataclass(frozen=True)
class RunTable:
    name: str  # for messages: its file, or its seed
    columns: tuple[str, ...]  # without the time
    # One for each `run` command, or each stretch over which the time does not go back. Each is
    # [row, (time, *columns)] in rising time, with NaN in the columns that it did not print.
    parts: list[Array]

    @classmethod
    def of(cls, name: str, tables: Sequence[tuple[Sequence[str], Array]]) -> Self:
        """Each table is its headings and its rows, with the time first."""
        headings = [_distinct(names[1:]) for names, _ in tables]
        columns = list(dict.fromkeys(n for names in headings for n in names if n not in LEFT_OUT))
        if not set(columns) - {STEPS_TAKEN}:
            raise KmcEprError(f"{name}: its table has no quantity besides the time")
        parts = []
        for names, (_, rows) in zip(headings, tables, strict=True):
            kept = {"the time": 0} | {n: i for i, n in enumerate(names, 1) if n in columns}
            values = rows[:, list(kept.values())]
            for row, column in np.argwhere(~np.isfinite(values))[:1]:
                raise KmcEprError(
                    f"{name}: {list(kept)[column]} is {values[row, column]} at time "
                    f"{values[row, 0]:g}, so it has no mean"
                )
            wide = np.full((len(rows), 1 + len(columns)), np.nan)
            wide[:, [0, *(1 + columns.index(n) for n in list(kept)[1:])]] = values
            for part in np.split(wide, 1 + np.flatnonzero(np.diff(wide[:, 0]) < 0)):
                part = part[np.diff(part[:, 0], append=np.inf) > 0]  # the last row of each time
                parts.append(part[evenly(len(part), MOST_ROWS)])
        return cls(name, tuple(columns), parts)

    @property
    def observables(self) -> list[str]:
        return [name for name in self.columns if name != STEPS_TAKEN]

    @property
    def duration(self) -> float:
        return float(sum(part[-1, 0] - part[0, 0] for part in self.parts))

    @property
    def offsets(self) -> Array:
        """What is added to each part's times, so that after a `reset_time` they go on."""
        first, last = np.array([part[[0, -1], 0] for part in self.parts]).T
        return np.cumsum([0, *np.maximum(last[:-1] - first[1:], 0)])

    @property
    def has_events(self) -> bool:
        """Whether an observable changes. A lone row is an outcome, unless it is all 0."""
        rows = np.concatenate(self.parts)[:, [1 + self.columns.index(n) for n in self.observables]]
        if len(rows) == 1:
            return bool(rows.any())
        return bool((np.nanmax(rows, axis=0) > np.nanmin(rows, axis=0)).any())

    @property
    def steps_taken(self) -> float:
        """The count goes on from part to part, unless the simulation is cleared. NaN if unknown."""
        if STEPS_TAKEN not in self.columns:
            return np.nan
        column = 1 + self.columns.index(STEPS_TAKEN)
        return float(sum(part[-1, column] - part[0, column] for part in self.parts))

    @property
    def content(self) -> bytes:
        """Two runs have the same if they printed the same."""
        return b"".join(part.tobytes() for part in self.parts)

    def ends_before(self, other: "RunTable") -> bool:
        """Whether it lacks the other's last rows, or is shorter than chance can explain."""
        ours, theirs = (np.concatenate(run.parts)[:, 0] for run in (self, other))
        if len(ours) < len(theirs) and np.array_equal(ours, theirs[: len(ours)]):
            return True
        longest_gap = max(np.diff(times).max(initial=0) for times in (ours, theirs))
        return bool(other.duration - self.duration > LONG_WAIT * longest_gap)

    def shortfall(self, other: "RunTable") -> str:
        ours, theirs = (run.parts[-1][-1, 0] for run in (self, other))
        return (
            f"the table of {self.name} seems truncated: it ends at time {ours:g}, and that of "
            f"{other.name} at {theirs:g}. A run that comes to rest must still print its last row"
        )
