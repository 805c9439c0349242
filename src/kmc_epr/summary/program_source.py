"""The tables that another program printed, as a source of runs."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import nan
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import NO_DATA, REFUSED, Estimate, Status
from kmc_epr.formats.run_table import EVENTS, RunTable, one_of_each, telling_variety
from kmc_epr.formats.text_table import HOW_TO_NAME, clock_of
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.names import BIAS, END, LONGEST_STEP, REFERENCE, STOPPED, Label
from kmc_epr.summary import notes
from kmc_epr.summary.matching import Matched, Reference, end_by_count, end_early, matched
from kmc_epr.summary.source import Outline, PointSummary, Row, Runs, Series, SetUp, Source

ReadRuns = Callable[[], Iterable[RunTable]]  # so that only one set-up's need be in memory

FEWEST_ALIKE = 3  # two runs of a tiny system may print the same by chance
MOST_WARNINGS = 3
# A shorter step makes more of them, which is no bias.
OF_THE_STEPS = re.compile(r"(n|num_?|time_?)?steps?|iter(ation)?s?|sweeps?|dt", re.I)


class SetUpRuns(NamedTuple):
    """One set-up's runs, and its reference's."""

    name: str
    words: str  # for the reader
    coordinates: dict[str, Label]
    runs: ReadRuns | None  # None if it has not run
    reference: ReadRuns
    refusal: str = ""
    step_share: float | None = None  # the reference's own step over this one, if it has one


class _Found(NamedTuple):
    """What is kept of a set-up's runs."""

    rows: Matched
    names: list[str]  # of those rows' columns
    first: RunTable
    warnings: list[str]
    ends_by_count: bool
    stopped: tuple[float, float]  # the shares of its own runs, and of the reference's
    step: float  # the mean
    step_share: float


@dataclass(frozen=True, kw_only=True)
class MatchedSetUp(SetUp):
    given: SetUpRuns
    found: _Found | None


def _check_seeds(runs: Sequence[RunTable]) -> None:
    copies = Counter(run.content for run in runs)
    if not (repeated := [run for run in runs if copies[run.content] > 1]):
        return
    varieties = [run.variety for run in repeated]
    are_all = len(repeated) == len(runs) >= FEWEST_ALIKE
    is_one = len(copies) == 1 and runs[0].has_events
    if max(varieties) >= telling_variety(len(runs)) or (
        are_all and (is_one or min(varieties) >= FEWEST_ALIKE)
    ):
        run = repeated[np.argmax(varieties)]
        raise KmcEprError(
            f"{run.name} printed just the same as {copies[run.content] - 1} other(s), although "
            f"events happen in it: {len(copies)} of {len(runs)} runs differ. The seed is not "
            "reaching the program, or the files are copies, so the runs give no interval"
        )


def _check_columns(run: RunTable, of_reference: RunTable) -> None:
    if clock_of(run.time_name) != clock_of(of_reference.time_name):
        raise KmcEprError(
            f"the time is `{of_reference.time_name or 'Time'}` in {of_reference.name}, but "
            f"`{run.time_name or 'Time'}` in {run.name}; give them one heading, or {HOW_TO_NAME}"
        )
    if set(run.observables).isdisjoint(of_reference.observables):
        raise KmcEprError(
            f"there is nothing to compare: {run.name} prints {', '.join(run.observables)}, and "
            f"{of_reference.name} {', '.join(of_reference.observables)}"
        )


def _mean_step(runs: Sequence[RunTable]) -> float:
    return float(1 / np.mean([1 / run.mean_step for run in runs]))


def _found(runs: Sequence[RunTable], reference: Reference, step_share: float | None) -> _Found:
    _check_seeds(runs)
    _check_columns(runs[0], reference.runs[0])
    by_count, step = end_by_count(runs, reference), _mean_step(runs)

    def stopped(own: Sequence[RunTable]) -> float:
        """Rows do not show when a run froze, only that it never moved or that it ended."""
        never_moved = np.array([not run.has_events for run in own])
        return float(np.mean(never_moved | (False if by_count else end_early(own, reference))))

    if step_share and np.isfinite(measured := _mean_step(reference.runs) / step):
        step_share = min(measured, 0.9)
    warnings = one_of_each(line for run in (*runs, *reference.runs) for line in run.warnings)
    rows, shares = matched(runs, reference, by_count), (stopped(runs), stopped(reference.runs))
    return _Found(rows, reference.names, runs[0], warnings, by_count, shares, step, step_share or 0)


def _setup(given: SetUpRuns, reference: Reference) -> MatchedSetUp:
    if not given.runs:
        return MatchedSetUp(given.name, [], given.coordinates, given=given, found=None)
    found = _found(list(given.runs()), reference, given.step_share)
    unsplit = MatchedSetUp(REFERENCE, [0], given=given, found=found)
    return MatchedSetUp(
        given.name, [0], given.coordinates, found.rows.times, unsplit, given=given, found=found
    )


def _refusals(setups: Sequence[SetUpRuns]) -> list[str]:
    refused: dict[str, list[str]] = {}
    for setup in (setup for setup in setups if setup.refusal):
        refused.setdefault(setup.refusal, []).append(setup.words)
    return [
        f"Not judged: {first}{f' and {len(more)} more' if more else ''}. {refusal}"
        for refusal, (first, *more) in refused.items()
    ]


class ProgramSource(Source):
    def __init__(
        self,
        name: str,
        model: str,
        axes: Mapping[str, list[Label]],
        setups: Sequence[SetUpRuns],
        criterion: Criterion,
        by_interval: Sequence[str] = (),
        overshoot: float = 0.0,
        is_paired: bool = False,
    ) -> None:
        """`by_interval` are columns whose values depend on the time between rows.

        The references have gone on for `overshoot` after their script's end.
        """

        @cache
        def reference(read: ReadRuns) -> Reference:
            _check_seeds(runs := list(read()))
            return Reference(runs, overshoot)

        every = [_setup(setup, reference(setup.reference)) for setup in setups]
        found = [setup.found for setup in every if setup.found]
        names = [*dict.fromkeys(n for own in found for n in (*own.names, *own.first.observables))]
        set_aside = [n for n in names if n in by_interval or OF_THE_STEPS.fullmatch(n)]
        names.sort(key=lambda name: (name in set_aside, name == EVENTS))  # those tell least
        warnings = one_of_each(line for own in found for line in own.warnings)[:MOST_WARNINGS]
        self._by_interval, self._program = by_interval, criterion.program or OwnProgram()
        seen = {
            "caveats": [*self._program.caveats, *_refusals(setups), *warnings],
            "time_name": found[0].first.time_name,
            "ends_by_count": any(own.ends_by_count for own in found),
            "set_aside": set_aside,
        }
        asked = criterion.model_copy(update={"program": self._program.model_copy(update=seen)})
        told = {"criterion": asked.model_dump_json()}
        outline = Outline(name, model, dict(axes), every, names, names[0], is_transient=True)
        self.outline = replace(outline, is_paired=is_paired, most_times=None, attributes=told)

    def _column(self, found: _Found, values: Array, name: str) -> Array:
        if name in found.names and name not in self._by_interval:
            return values[..., found.names.index(name)]
        return np.full(values.shape[:-1], nan)

    def series(self, setup: SetUp, seed: int, times: Array | None) -> Series:
        assert isinstance(setup, MatchedSetUp) and setup.found
        found = setup.found
        values = found.rows.split if setup.reference else found.rows.serial
        columns = {name: self._column(found, values, name) for name in self.outline.observables}
        return columns | {"time": found.rows.times}

    def stopped_share(self, setup: SetUp, runs: Runs) -> float:
        assert isinstance(setup, MatchedSetUp) and setup.found
        return setup.found.stopped[0 if setup.reference else 1]

    def complete(
        self, setup: SetUp, summary: PointSummary, split: Runs | None, serial: Runs | None
    ) -> None:
        assert isinstance(setup, MatchedSetUp)
        if not (found := setup.found):
            summary.facts |= {END: nan, STOPPED: nan}
            if refusal := setup.given.refusal:
                nothing = Estimate(nan, nan, nan, flag=REFUSED, status=Status.UNDEFINED)
                summary.rows = [Row(setup.heading, self.outline.history, nothing, refusal)]
            return
        for name in self.outline.observables:
            _widen(summary, name, self._column(found, found.rows.margin, name), found.step_share)
        when = notes.AT_TIME.format(found.rows.times[-1])
        words = {setup.heading: when, BIAS: f"{notes.BIAS}, {when}", REFERENCE: notes.REFERENCE}
        words |= {REFERENCE: notes.STAND_IN} if self._program.stand_in else {}
        for index, row in enumerate(summary.rows):
            if np.isnan(row.estimate.value):
                nothing = Estimate(nan, nan, nan, flag=NO_DATA, status=Status.UNDEFINED)
                summary.rows[index] = row._replace(estimate=nothing, note=f"{NO_DATA} {when}")
            elif row.estimate.status == Status.FINITE:
                summary.rows[index] = row._replace(note=words[row.method])
        summary.facts |= {"dt": setup.coordinates.get("dt", found.step), LONGEST_STEP: found.step}
        summary.facts["synchronisations_per_step"] = self._program.sectors or nan


def _widen(summary: PointSummary, name: str, margin: Array, step_share: float) -> None:
    """Adds the margin to a bias's intervals, and flags the times at which it has no data."""
    course = summary.compared["course"]
    split, _, bias = course.values[name]
    has_noise = bias[2] > bias[1]
    # What all seeds print alike, such as a schedule, differs only by how it was read.
    is_alike = ~has_noise & (abs(bias[0]) <= margin + 1e-9 * abs(split[0]))
    bias[:, is_alike] = 0
    # The error of a reference with a step falls at least as fast as that step.
    margin = np.where(is_alike, 0, margin + abs(bias[0]) * step_share / (1 - step_share))
    bias[1:] += [-margin, margin]
    course.margins[name] = margin
    bias[:, np.isnan(margin)] = nan
    course.flags[name][np.isnan(bias[0])] = NO_DATA
    for index, row in enumerate(summary.rows):
        if (row.method, row.quantity) == (BIAS, name):
            low, high = row.estimate.ci_low - margin[-1], row.estimate.ci_high + margin[-1]
            wider = replace(row.estimate, value=bias[0, -1], ci_low=low, ci_high=high)
            summary.rows[index] = row._replace(estimate=wider)
