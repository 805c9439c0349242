"""Refuses runs that are not independent runs of one set-up, as far as their files show it."""

import logging
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import MOST_ROWS, STEPS_TAKEN, RunTable, telling_variety
from kmc_epr.formats.text_table import clock_of
from kmc_epr.snapshots.steps import MOST_TIMES, different_steps

log = logging.getLogger(__name__)

ONE_SET_UP = "Give each set-up a folder of its own"
DIGEST_BYTES = 4
SAME_STEP = 1e-4  # relative, as times have six digits

Facts = dict[str, tuple[str, ...]]  # of a run's set-up, by what they are; empty if unknown


def _fixed_step(table: RunTable) -> float | None:
    if STEPS_TAKEN not in table.columns:
        return None
    rows = table.parts[0]
    times, steps = (rows[1:] - rows[0])[:, [0, 1 + table.columns.index(STEPS_TAKEN)]].T
    if len(steps) < 3 or not (steps > 0).all():
        return None
    means = times / steps
    return float(means[-1]) if np.ptp(means) < SAME_STEP * means[-1] else None


@dataclass
class RunSketch:
    """The little that is kept of a run, to hold it against the others."""

    name: str
    times: Array  # its first ones
    step: float | None  # if its count of steps shows a fixed one
    rows: bytes  # a digest of each row or frame
    variety: int  # the more it has, the less likely is the same run by chance
    facts: Facts
    marks: dict[str, Hashable] = field(default_factory=dict)  # only a copy shares one of these

    @classmethod
    def of(cls, table: RunTable) -> Self:
        rows, first = np.concatenate(table.parts), table.parts[0]
        by_name = rows[:, [0, *(1 + np.argsort(table.columns))]]
        digests = np.array([zlib.crc32(row.tobytes()) for row in by_name], np.uint32)
        is_thinned = len(first) == MOST_ROWS
        times = first[: 0 if is_thinned else MOST_TIMES, 0].copy()
        facts: Facts = {"columns": (", ".join(sorted(table.observables)),)}
        facts["time"] = (clock_of(table.time_name) or "time",)
        return cls(table.name, times, _fixed_step(table), digests.tobytes(), table.variety, facts)


def _check_facts(runs: list[RunSketch]) -> None:
    first_with: dict[str, RunSketch] = {}
    for run in runs:
        for what in (what for what, fact in run.facts.items() if fact):
            first = first_with.setdefault(what, run)
            for theirs, ours in zip_longest(first.facts[what], run.facts[what]):
                if theirs != ours:
                    one, other = (f"`{x}`" if x else "no more" for x in (theirs, ours))
                    raise KmcEprError(
                        f"two runs of one folder differ in their {what}: {first.name} has {one}, "
                        f"but {run.name} has {other}. {ONE_SET_UP}."
                    )


def _check_steps(runs: list[RunSketch]) -> None:
    steps = {run.name: run.step for run in runs if run.step}
    if len(steps) == len(runs):
        fine, coarse = min(steps, key=steps.__getitem__), max(steps, key=steps.__getitem__)
        if steps[coarse] > steps[fine] * (1 + 2 * SAME_STEP):
            raise KmcEprError(
                f"the runs were made with different steps: by `{STEPS_TAKEN}`, {fine} has "
                f"{steps[fine]:.4g}, but {coarse} has {steps[coarse]:.4g}. {ONE_SET_UP}."
            )
    elif found := different_steps({run.name: run.times for run in runs}):
        if found.is_certain:
            raise KmcEprError(f"{found.problem}. {ONE_SET_UP}.")
        log.warning("%s. %s.", found.problem, ONE_SET_UP)


def same_run(one: object, other: object, why: str) -> KmcEprError:
    return KmcEprError(
        f"{one} and {other} are the same run: {why}. Counting it twice would make the intervals "
        "too narrow; remove one, and give every run a seed of its own."
    )


def _check_marks(runs: list[RunSketch]) -> None:
    first_with: dict[tuple[str, Hashable], RunSketch] = {}
    for run in runs:
        for why, mark in run.marks.items():
            if (first := first_with.setdefault((why, mark), run)) is not run:
                raise same_run(first.name, run.name, why)


def _check_rows(runs: list[RunSketch]) -> None:
    """In sorted order, a run lies beside those that begin like it."""
    telling, doubts = telling_variety(len(runs)), []
    for pair in pairwise(sorted(runs, key=lambda run: run.rows)):
        short, long = sorted(pair, key=lambda run: len(run.rows))
        if short.rows == long.rows:
            if short.variety >= telling:
                raise same_run(short.name, long.name, "they hold the same numbers")
            if short.variety:
                doubts.append(f"{short.name} and {long.name}")
        # The last row of the shorter one may have been cut to the run's end.
        elif (
            len(short.rows) < len(long.rows)
            and long.rows.startswith(short.rows[:-DIGEST_BYTES])
            and short.variety * (1 - DIGEST_BYTES / len(short.rows)) >= telling
        ):
            raise same_run(short.name, long.name, "the first is the beginning of the second")
    if doubts:
        log.warning(
            "%s hold the same numbers (%d such pair(s) in all). In runs so short that may be "
            "chance; if they are copies, the intervals are too narrow",
            doubts[0],
            len(doubts),
        )


def check_runs(runs: list[RunSketch]) -> None:
    _check_facts(runs)
    if not all(run.facts.get("sector") for run in runs):  # or else each has stated its step
        _check_steps(runs)
    _check_marks(runs)
    _check_rows(runs)
