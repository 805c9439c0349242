"""Sums up the stores of a study of the user's program."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.programs.plan import ProgramRequest, SetUpJobs, axes_of, setup_name
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.matching import ReadRuns
from kmc_epr.results.program_source import ProgramSource, SetUpRuns
from kmc_epr.results.run_stores import BY_INTERVAL, REFUSAL, stored_runs
from kmc_epr.results.store import verify
from kmc_epr.results.tables import describe


class ProgramStores:
    def __init__(self, request: ProgramRequest, paths: Sequence[Path]) -> None:
        self._request, self._paths = request, {path.stem: path for path in paths}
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

    def reference_refusal(self) -> str:
        """The program's line, if it refuses the reference of a set-up that it runs."""
        setups = [s for s in self._request.points if s.runs and not self._refusal(s.runs)]
        if not setups:
            lines = dict.fromkeys(self._refusal(s.runs) for s in self._request.points if s.runs)
            raise KmcEprError("\n".join(["the program refuses every set-up:", *lines]))
        return next(filter(None, (self._refusal(setup.reference) for setup in setups)), "")

    def _runs_of(self, setup: SetUpJobs, fallback: SetUpJobs) -> SetUpRuns:
        refusal, program = self._refusal(setup.runs), self._request.criterion.program
        has_run = bool(setup.runs and not refusal)
        stand_in = program and program.stand_in
        return SetUpRuns(
            name=setup_name(setup.coordinates),
            words=describe(setup.coordinates),
            coordinates=setup.coordinates,
            runs=self._runs(*setup.runs) if has_run else None,
            reference=self._runs(*(setup if has_run else fallback).reference),
            refusal=refusal and f"The program refuses it: {refusal}",
            step_share=stand_in / setup.splitting.step if stand_in else None,
        )

    def _summary(self, setups: Sequence[SetUpJobs]) -> xr.Dataset | None:
        if not (ran := [s for s in setups if s.runs and not self._refusal(s.runs)]):
            return None
        references = (self._attributes(job) for setup in ran for job in setup.reference)
        by_interval = {name for found in references for name in found.get(BY_INTERVAL, ())}
        request, axes = self._request, axes_of(setups)
        given = [self._runs_of(setup, ran[0]) for setup in setups]
        return aggregate(
            ProgramSource(
                request.name, request.model, axes, given, request.criterion, sorted(by_interval)
            )
        )

    def summary(self) -> xr.Dataset:
        if refusal := self.reference_refusal():
            raise KmcEprError(f"the program refuses every reference that was tried: {refusal}")
        summary = self._summary(self._request.points)
        assert summary is not None
        return summary

    def summary_of_probes(self) -> xr.Dataset | None:
        return self._summary(self._request.probes)
