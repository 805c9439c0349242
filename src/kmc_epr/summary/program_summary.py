"""Sums up the stores of a study of the user's program, and tells whether its reference serves."""

from collections.abc import Sequence
from functools import cache, partial
from math import isclose
from pathlib import Path

import numpy as np
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import EVENTS, REJECTED, STEPS_TAKEN, RunTable
from kmc_epr.programs.plan import ProgramRequest, SetUpJobs, axes_of, setup_name
from kmc_epr.programs.program import Splitting
from kmc_epr.run.run_stores import BY_INTERVAL, REFUSAL, stored_runs
from kmc_epr.run.store import verify
from kmc_epr.study.criterion import Objection, OwnProgram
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
    def __init__(self, request: ProgramRequest, paths: Sequence[Path]) -> None:
        self._request, self._paths = request, {path.stem: path for path in paths}
        self._program = request.criterion.program or OwnProgram()
        self._attributes = cache(lambda job: verify(self._paths[job]))
        self._runs = cache(self._reader)

    def _reader(self, *jobs: str) -> ReadRuns:
        return partial(stored_runs, [self._paths[job] for job in jobs])

    def _refusal(self, jobs: Sequence[str]) -> str:
        refused = {job: line for job in jobs if (line := self._attributes(job).get(REFUSAL))}
        for job, line in refused.items():
            if len(refused) < len(jobs):  # to leave those seeds out would bias the others
                raise KmcEprError(
                    f"the program runs a set-up with some seeds, but stops with others: {line}\n"
                    f"If that will not happen again, delete {self._paths[job]}."
                )
            return line
        return ""

    def _that_ran(self, setups: Sequence[SetUpJobs]) -> list[SetUpJobs]:
        return [setup for setup in setups if setup.runs and not self._refusal(setup.runs)]

    def _are_fair(self, jobs: Sequence[str], how: Splitting) -> bool:
        """The first job decides, so that later rounds do not change the answer."""
        runs = self._runs(jobs[0])() if how.is_split and self._program.sectors else ()
        return all(_is_fair(run, how, self._program.sectors) for run in runs)

    def objection(self) -> Objection:
        """To the reference, if the program refuses it or does not run it fairly."""
        if not (setups := self._that_ran(self._request.points)):
            lines = dict.fromkeys(self._refusal(s.runs) for s in self._request.points if s.runs)
            raise KmcEprError("\n".join(["the program refuses every set-up:", *lines]))
        for jobs, how in {tuple(s.reference): s.reference_splitting for s in setups}.items():
            if refusal := self._refusal(jobs):
                return {"refusal": refusal}
            if not self._are_fair(jobs, how):
                return {"unfair": True}
        return None

    def overshoot(self) -> float:
        """How much longer the reference must run to cover each set-up's last row, or 0."""
        longest = 0.0
        for setup in self._that_ran(self._request.points):
            unsplit = next(iter(self._runs(setup.reference[0])()))
            beyond = max(run.end for run in self._runs(setup.runs[0])()) - unsplit.end
            if beyond > SMALL_OVERSHOOT * unsplit.duration:
                # A sweep makes a whole step's attempts even in a shorter run.
                longest = max(longest, beyond, np.nan_to_num(unsplit.mean_step))
        return float(f"{longest:.6g}")

    def _runs_of(self, setup: SetUpJobs, fallback: SetUpJobs) -> SetUpRuns:
        refusal, stand_in = self._refusal(setup.runs), self._program.stand_in
        has_run = bool(setup.runs and not refusal)
        return SetUpRuns(
            name=setup_name(setup.coordinates),
            words=describe(setup.coordinates),
            coordinates=setup.coordinates,
            runs=self._runs(*setup.runs) if has_run else None,
            reference=self._runs(*(setup if has_run else fallback).reference),
            refusal=refusal and f"The program refuses it: {refusal}",
            step_share=stand_in / setup.splitting.step if stand_in else None,
        )

    def _summary(self, setups: Sequence[SetUpJobs]) -> xr.Dataset:
        ran, request = self._that_ran(setups), self._request
        references = (self._attributes(job) for setup in ran for job in setup.reference)
        by_interval = sorted({name for found in references for name in found.get(BY_INTERVAL, ())})
        given, asked = [self._runs_of(setup, ran[0]) for setup in setups], request.criterion
        source = ProgramSource(
            request.name,
            request.model,
            axes_of(setups),
            given,
            asked,
            by_interval,
            request.overshoot,
        )
        return aggregate(source)

    def summary(self) -> xr.Dataset:
        if objection := self.objection():
            why = objection.get("refusal") or (
                "no step shorter than those studied runs fairly: `sweep` rounds its attempts away, "
                "or it lasts too long. Study longer steps, or use an unsplit reference"
            )
            raise KmcEprError(f"none of the references that were tried serves: {why}")
        return self._summary(self._request.points)

    def summary_of_probes(self) -> xr.Dataset | None:
        """None unless they have all run, and fairly."""
        probes = self._request.probes
        if not probes or self._that_ran(probes) != probes:
            return None
        are_fair = all(self._are_fair(probe.runs, probe.splitting) for probe in probes)
        return self._summary(probes) if are_fair else None
