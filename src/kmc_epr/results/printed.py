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
from kmc_epr.formats.run_table import EVENTS
from kmc_epr.results import notes
from kmc_epr.results.matching import Matched, ReadRuns, Reference, matched
from kmc_epr.results.source import Outline, PointSummary, Row, Runs, Series, SetUp, Source
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.names import BIAS, END, LONGEST_STEP, PARTS, REFERENCE, STOPPED, Label

ALIKE_RUNS, COUNTED_RUNS = 8, 64
FEWEST_ALIKE = 3  # two runs of a tiny system may print the same by chance
LAST_STRETCH = 0.25  # as a share of the run


class Printed(NamedTuple):
    """One set-up's runs, and its reference's."""

    name: str
    words: str  # for the reader
    coordinates: dict[str, Label]
    runs: ReadRuns | None  # None if it has not run
    reference: ReadRuns
    refusal: str = ""
    step_share: float | None = None  # the reference's own step over this one, if it has one


@dataclass(frozen=True, kw_only=True)
class PrintedSetUp(SetUp):
    printed: Printed
    rows: Matched | None
    names: Sequence[str] = ()  # of the rows' columns


def _check_seeds(runs: ReadRuns) -> None:
    first, *others = islice(runs(), ALIKE_RUNS)
    is_alike = all(run.content == first.content for run in others)
    if first.has_events and is_alike and 1 + len(others) >= FEWEST_ALIKE:
        raise KmcEprError(
            f"{first.name} printed just the same as {len(others)} others, although events happen "
            "in it. The seed is not reaching the program, so the runs give no interval"
        )


def _shared_columns(setups: Sequence[Printed], left_out: Sequence[str]) -> list[str]:
    """Those that all print to their end. The count of events goes last, as it tells least."""
    every = {runs for setup in setups for runs in (setup.runs, setup.reference) if runs}
    firsts = [next(runs()) for runs in (setups[0].reference, *every)]
    printed = [
        {
            n
            for n, value in zip(run.columns, run.parts[-1][-1, 1:], strict=True)
            if not np.isnan(value)
        }
        for run in firsts
    ]
    names = [n for n in firsts[0].observables if n not in left_out and all(n in p for p in printed)]
    if not names:
        other = next((run for run in firsts if run.columns != firsts[0].columns), firsts[0])
        raise KmcEprError(
            f"there is nothing to compare: {firsts[0].name} prints {', '.join(firsts[0].columns)}, "
            f"and {other.name} {', '.join(other.columns)}"
        )
    return sorted(names, key=EVENTS.__eq__)


def _setup(printed: Printed, reference: Reference) -> PrintedSetUp:
    if not (rows := printed.runs and matched(printed.runs, reference)):
        if printed.runs:
            printed = printed._replace(refusal=notes.NO_SHARED_TIME)
        return PrintedSetUp(printed.name, [], printed.coordinates, printed=printed, rows=None)
    unsplit = PrintedSetUp(REFERENCE, [0], printed=printed, rows=rows, names=reference.names)
    return replace(
        unsplit,
        name=printed.name,
        coordinates=printed.coordinates,
        times=rows.times,
        reference=unsplit,
    )


def _caveats(setups: Sequence[PrintedSetUp], others: Sequence[str]) -> list[str]:
    refused: dict[str, list[str]] = {}
    for setup in setups:
        if setup.printed.refusal:
            refused.setdefault(setup.printed.refusal, []).append(setup.printed.words)
    lines = [
        f"Not judged: {first}{f' and {len(more)} more' if more else ''}. {refusal}"
        for refusal, (first, *more) in refused.items()
    ]
    if not any(setup.rows for setup in setups):
        raise KmcEprError("\n".join(["no set-up can be compared with the reference.", *lines]))
    if others:
        lines.append(f"Not judged, as it depends on how often it is printed: {', '.join(others)}.")
    return lines


class PrintedRuns(Source):
    def __init__(
        self,
        name: str,
        model: str,
        axes: Mapping[str, list[Label]],
        setups: Sequence[Printed],
        criterion: Criterion,
        by_interval: Sequence[str] = (),
    ) -> None:
        """`by_interval` are columns whose values depend on the time between rows."""
        for runs in {runs for setup in setups for runs in (setup.runs, setup.reference) if runs}:
            _check_seeds(runs)
        names = _shared_columns(setups, by_interval)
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
        assert isinstance(setup, PrintedSetUp) and setup.rows
        values = setup.rows.split if setup.reference else setup.rows.serial
        columns = {name: values[..., index] for index, name in enumerate(setup.names)}
        return columns | {"time": setup.rows.times}

    def stopped_share(self, setup: SetUp, runs: Runs) -> float:
        """Without a count of events, only a run that never changed is known to have stopped."""
        assert isinstance(setup, PrintedSetUp) and setup.rows
        values, time = setup.rows.split if setup.reference else setup.rows.serial, setup.rows.times
        if EVENTS in setup.names and len(time) > 2:
            first = np.searchsorted(time, time[-1] - LAST_STRETCH * np.ptp(time), side="right") - 1
            values = runs.series[EVENTS][:, first:, None]
        return float((np.ptp(values, axis=1) == 0).all(axis=1).mean()) if len(time) > 1 else 0.0

    def complete(
        self, setup: SetUp, summary: PointSummary, split: Runs | None, serial: Runs | None
    ) -> None:
        assert isinstance(setup, PrintedSetUp)
        if not (setup.rows and setup.printed.runs):
            summary.facts |= {END: nan, STOPPED: nan}
            if refusal := setup.printed.refusal:
                nothing = Estimate(nan, nan, nan, flag=REFUSED, status=Status.UNDEFINED)
                summary.rows = [Row(setup.heading, self.outline.history, nothing, refusal)]
            return
        _widen(summary, setup)
        reference = notes.STAND_IN if self._program.stand_in else notes.REFERENCE
        when = notes.AT_TIME.format(setup.rows.times[-1])
        by_method = {REFERENCE: reference, BIAS: f"{notes.BIAS}, {when}", setup.heading: when}
        summary.rows = [
            row._replace(note=by_method[row.method])
            if row.estimate.status == Status.FINITE
            else row
            for row in summary.rows
        ]
        runs = list(islice(setup.printed.runs(), COUNTED_RUNS))
        if (steps := sum(run.steps_taken for run in runs)) > 0:
            summary.facts["dt"] = summary.facts[LONGEST_STEP] = (
                sum(r.duration for r in runs) / steps
            )
        summary.facts["synchronisations_per_step"] = self._program.sectors or nan
        if "dt" in setup.coordinates:
            summary.facts["dt"] = setup.coordinates["dt"]


def _widen(summary: PointSummary, setup: PrintedSetUp) -> None:
    """Adds the margins to the biases' intervals."""
    assert setup.rows
    share = setup.printed.step_share or 0.0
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
