"""Sums up the stores of a study of the user's program, and tells whether its reference serves."""

from collections.abc import Sequence
from functools import cache, partial
from math import isclose
from pathlib import Path

import numpy as np
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import EVENTS, REJECTED, STEPS_TAKEN, RunTable
from kmc_epr.run.program_job import BY_INTERVAL, REFUSAL, stored_runs
from kmc_epr.run.store import verify
from kmc_epr.study.criterion import Objection, OwnProgram
from kmc_epr.study.plan import Stage, axes_of
from kmc_epr.study.programs.plan import ProgramJob, ProgramPoint
from kmc_epr.study.programs.program import Splitting
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.program_source import ProgramSource, ReadRuns, SetUpRuns
from kmc_epr.summary.tables import describe

FEWEST_ATTEMPTS = 100  # in a sector and step, so that rounding them down loses at most 1%
LONGEST_SHORT_STEP = 0.01  # as a share of the run
SMALL_OVERSHOOT = 1e-3  # likewise


def _is_fair(run: RunTable, how: Splitting, sectors: int) -> bool:
    """Whether SPPARKS has run a short step with its true rates, and in a short time."""
    if STEPS_TAKEN not in run.columns or not (steps := run.count(STEPS_TAKEN)):
        return True
    if rejected := np.nan_to_num(run.count(REJECTED)):  # it sweeps
        attempts = (run.count(EVENTS) + rejected) / (steps * sectors * how.ranks)
        return attempts >= FEWEST_ATTEMPTS or (how.key == "nstop" and isclose(how.step % 1, 0))
    time, taken = np.concatenate(run.parts)[:, 0], run.values([STEPS_TAKEN])[:, 0]
    longest = (np.diff(time) / np.diff(taken).clip(min=1)).max(initial=0)
    return how.key == "dt" or longest <= LONGEST_SHORT_STEP * run.duration


class ProgramStores:
    def __init__(self, stage: Stage[ProgramPoint], results: Path) -> None:
        self._stage, self._results = stage, results
        self._program = stage.criterion.program or OwnProgram()
        self._attributes = cache(lambda store: verify(results / store))
        # Points that share a reference get the same reader, and so it is read once.
        self._reader = cache(lambda *stores: partial(stored_runs, [results / s for s in stores]))

    def _runs(self, jobs: Sequence[ProgramJob]) -> ReadRuns:
        return self._reader(*(job.store for job in jobs))

    def _refusal(self, jobs: Sequence[ProgramJob]) -> str:
        lines = {job.store: self._attributes(job.store).get(REFUSAL, "") for job in jobs}
        for store in filter(lines.get, lines):
            if not all(lines.values()):  # to leave those seeds out would bias the others
                path = self._results / store
                raise KmcEprError(
                    "the program runs a set-up with some seeds, but stops with others: "
                    f"{lines[store]}\nIf that will not happen again, delete {path}."
                )
            return lines[store]
        return ""

    def _that_ran(self, points: Sequence[ProgramPoint]) -> list[ProgramPoint]:
        return [point for point in points if point.jobs and not self._refusal(point.jobs)]

    def _are_fair(self, jobs: Sequence[ProgramJob]) -> bool:
        """The first job decides, so that later rounds do not change the answer."""
        how, sectors = jobs[0].splitting, self._program.sectors
        runs = self._runs(jobs[:1])() if how.is_split and sectors else ()
        return all(_is_fair(run, how, sectors) for run in runs)

    def objection(self) -> Objection:
        """To the reference, if the program refuses it or does not run it fairly."""
        if not (points := self._that_ran(self._stage.points)):
            lines = dict.fromkeys(self._refusal(p.jobs) for p in self._stage.points if p.jobs)
            raise KmcEprError("\n".join(["the program refuses every set-up:", *lines]))
        for jobs in {point.reference[0].store: point.reference for point in points}.values():
            if refusal := self._refusal(jobs):
                return {"refusal": refusal}
            if not self._are_fair(jobs):
                return {"unfair": True}
        return None

    def overshoot(self) -> float:
        """How much longer the reference must run to cover each set-up's last row, or 0."""
        longest = 0.0
        for point in self._that_ran(self._stage.points):
            unsplit = next(iter(self._runs(point.reference[:1])()))
            beyond = max(run.end for run in self._runs(point.jobs[:1])()) - unsplit.end
            if beyond > SMALL_OVERSHOOT * unsplit.duration:
                # A sweep makes a whole step's attempts even in a shorter run.
                longest = max(longest, beyond, np.nan_to_num(unsplit.mean_step))
        return float(f"{longest:.6g}")

    def _runs_of(self, point: ProgramPoint, fallback: ProgramPoint) -> SetUpRuns:
        refusal, stand_in = self._refusal(point.jobs), self._program.stand_in
        has_run = bool(point.jobs and not refusal)
        return SetUpRuns(
            name=point.name,
            words=describe(point.coordinates),
            coordinates=point.coordinates,
            runs=self._runs(point.jobs) if has_run else None,
            reference=self._runs((point if has_run else fallback).reference),
            refusal=refusal and f"The program refuses it: {refusal}",
            step_share=stand_in / point.splitting.step if stand_in else None,
        )

    def _summary(self, points: Sequence[ProgramPoint]) -> xr.Dataset:
        ran, stage, study = self._that_ran(points), self._stage, self._stage.plan.loaded.study
        references = (self._attributes(job.store) for point in ran for job in point.reference)
        source = ProgramSource(
            study.name,
            study.model.kind,
            axes_of(points),
            [self._runs_of(point, ran[0]) for point in points],
            stage.criterion,
            sorted({name for found in references for name in found.get(BY_INTERVAL, ())}),
            stage.round.overshoot,
            is_paired=True,
        )
        return aggregate(source)

    def summary(self) -> xr.Dataset:
        if objection := self.objection():
            why = objection.get("refusal") or (
                "no step shorter than those studied runs fairly: `sweep` rounds its attempts away, "
                "or it lasts too long. Study longer steps, or use an unsplit reference"
            )
            raise KmcEprError(f"none of the references that were tried serves: {why}")
        return self._summary(self._stage.points)

    def summary_of_probes(self) -> xr.Dataset | None:
        """None unless they have all run, and fairly."""
        probes = self._stage.probes
        if not probes or len(self._that_ran(probes)) < len(probes):
            return None
        return self._summary(probes) if all(self._are_fair(p.jobs) for p in probes) else None
