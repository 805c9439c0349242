"""The tables that another program printed, as a source of runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import nan
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import REFUSED, Estimate, Status
from kmc_epr.formats.run_table import EVENTS, RunTable
from kmc_epr.results import notes
from kmc_epr.results.matching import Matched, ReadRuns, Reference, matched
from kmc_epr.results.source import Outline, PointSummary, Row, Runs, Series, SetUp, Source
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.names import BIAS, END, LONGEST_STEP, PARTS, REFERENCE, STOPPED, Label

COUNTED_RUNS = 64  # for facts that need no interval
FEWEST_ALIKE = 3  # two runs of a tiny system may print the same by chance


class SetUpRuns(NamedTuple):
    """One set-up's runs, and its reference's."""

    name: str
    words: str  # for the reader
    coordinates: dict[str, Label]
    runs: ReadRuns | None  # None if it has not run
    reference: ReadRuns
    refusal: str = ""
    step_share: float | None = None  # the reference's own step over this one, if it has one


@dataclass(frozen=True, kw_only=True)
class MatchedSetUp(SetUp):
    given: SetUpRuns
    rows: Matched | None
    names: Sequence[str] = ()  # of the rows' columns


def _check_seeds(runs: ReadRuns) -> None:
    first, count = next(runs()), 0
    for run in runs():
        if run.content != first.content:
            return
        count += 1
    if first.has_events and count >= FEWEST_ALIKE:
        raise KmcEprError(
            f"{first.name} printed just the same as {count - 1} others, although events happen "
            "in it. The seed is not reaching the program, so the runs give no interval"
        )


def _printed_to_the_end(run: RunTable) -> set[str]:
    last = zip(run.columns, run.parts[-1][-1, 1:], strict=True)
    return {name for name, value in last if not np.isnan(value)}


def _shared_columns(every: Sequence[ReadRuns], left_out: Sequence[str]) -> list[str]:
    """The count of events goes last, as it tells least."""
    firsts = [next(runs()) for runs in every]
    shared = set.intersection(*map(_printed_to_the_end, firsts)) - set(left_out)
    names = [name for name in firsts[0].observables if name in shared]
    if not names:
        other = next((run for run in firsts if run.columns != firsts[0].columns), firsts[0])
        raise KmcEprError(
            f"there is nothing to compare: {firsts[0].name} prints {', '.join(firsts[0].columns)}, "
            f"and {other.name} {', '.join(other.columns)}"
        )
    return sorted(names, key=EVENTS.__eq__)


def _setup(given: SetUpRuns, reference: Reference) -> MatchedSetUp:
    if not (rows := given.runs and matched(given.runs, reference)):
        if given.runs:
            given = given._replace(refusal=notes.NO_SHARED_TIME)
        return MatchedSetUp(given.name, [], given.coordinates, given=given, rows=None)
    unsplit = MatchedSetUp(REFERENCE, [0], given=given, rows=rows, names=reference.names)
    return replace(
        unsplit,
        name=given.name,
        coordinates=given.coordinates,
        times=rows.times,
        reference=unsplit,
    )


def _caveats(setups: Sequence[MatchedSetUp], others: Sequence[str]) -> list[str]:
    refused: dict[str, list[str]] = {}
    for setup in setups:
        if setup.given.refusal:
            refused.setdefault(setup.given.refusal, []).append(setup.given.words)
    lines = [
        f"Not judged: {first}{f' and {len(more)} more' if more else ''}. {refusal}"
        for refusal, (first, *more) in refused.items()
    ]
    if not any(setup.rows for setup in setups):
        raise KmcEprError("\n".join(["no set-up can be compared with the reference.", *lines]))
    if others:
        lines.append(f"Not judged, as it depends on how often it is printed: {', '.join(others)}.")
    return lines


class ProgramSource(Source):
    def __init__(
        self,
        name: str,
        model: str,
        axes: Mapping[str, list[Label]],
        setups: Sequence[SetUpRuns],
        criterion: Criterion,
        by_interval: Sequence[str] = (),
    ) -> None:
        """`by_interval` are columns whose values depend on the time between rows."""
        both = (runs for setup in setups for runs in (setup.reference, setup.runs) if runs)
        for runs in (every := list(dict.fromkeys(both))):
            _check_seeds(runs)
        names = _shared_columns(every, by_interval)
        references = {runs: Reference(runs, names) for runs in {s.reference for s in setups}}
        found = [_setup(setup, references[setup.reference]) for setup in setups]
        self._program = criterion.program or OwnProgram()
        caveats = [*self._program.caveats, *_caveats(found, by_interval)]
        program = self._program.model_copy(update={"caveats": caveats})
        asked = criterion.model_copy(update={"program": program}).model_dump_json()
        self.outline = Outline(
            name, model, dict(axes), found, names, names[0], True, attributes={"criterion": asked}
        )

    def series(self, setup: SetUp, seed: int, times: Array | None) -> Series:
        assert isinstance(setup, MatchedSetUp) and setup.rows
        values = setup.rows.split if setup.reference else setup.rows.serial
        columns = {name: values[..., index] for index, name in enumerate(setup.names)}
        return columns | {"time": setup.rows.times}

    def stopped_share(self, setup: SetUp, runs: Runs) -> float:
        """Rows do not show when a run froze, so this counts those that never moved at all."""
        assert isinstance(setup, MatchedSetUp)
        read = setup.given.runs if setup.reference else setup.given.reference
        return float(np.mean([not run.has_events for run in _some(read)]))

    def complete(
        self, setup: SetUp, summary: PointSummary, split: Runs | None, serial: Runs | None
    ) -> None:
        assert isinstance(setup, MatchedSetUp)
        if not (setup.rows and setup.given.runs):
            summary.facts |= {END: nan, STOPPED: nan}
            if refusal := setup.given.refusal:
                nothing = Estimate(nan, nan, nan, flag=REFUSED, status=Status.UNDEFINED)
                summary.rows = [Row(setup.heading, self.outline.history, nothing, refusal)]
            return
        _widen(summary, setup)
        when = notes.AT_TIME.format(setup.rows.times[-1])
        words = {setup.heading: when, BIAS: f"{notes.BIAS}, {when}", REFERENCE: notes.REFERENCE}
        words |= {REFERENCE: notes.STAND_IN} if self._program.stand_in else {}
        for index, row in enumerate(summary.rows):
            if row.estimate.status == Status.FINITE:
                summary.rows[index] = row._replace(note=words[row.method])
        step = _mean_step(_some(setup.given.runs))
        summary.facts |= {"dt": setup.coordinates.get("dt", step), LONGEST_STEP: step}
        summary.facts["synchronisations_per_step"] = self._program.sectors or nan


def _some(runs: ReadRuns | None) -> list[RunTable]:
    return list(islice(runs(), COUNTED_RUNS)) if runs else []


def _mean_step(runs: list[RunTable]) -> float:
    steps = sum(run.steps_taken for run in runs)
    return sum(run.duration for run in runs) / steps if steps > 0 else nan


def _widen(summary: PointSummary, setup: MatchedSetUp) -> None:
    """Adds the margins to the biases' intervals."""
    assert setup.rows
    share = setup.given.step_share or 0.0
    curves = summary.compared["course"].values
    for name, margin in zip(setup.names, setup.rows.margin.T, strict=True):
        bias = curves[name][PARTS.index(BIAS)]
        has_noise = bias[2] > bias[1]
        # What all seeds print alike, such as a schedule, differs only by how it was read.
        bias[:, ~has_noise & (abs(bias[0]) <= margin + 1e-9 * abs(curves[name][0, 0]))] = 0
        # The error of a reference with a step falls at least as fast as that step.
        margin = np.where(has_noise, margin + abs(bias[0]) * share / (1 - share), 0)
        bias[1:] += [-margin, margin]
        for index, row in enumerate(summary.rows):
            if (row.method, row.quantity) == (BIAS, name):
                low, high = row.estimate.ci_low - margin[-1], row.estimate.ci_high + margin[-1]
                wider = replace(row.estimate, value=bias[0, -1], ci_low=low, ci_high=high)
                summary.rows[index] = row._replace(estimate=wider)
