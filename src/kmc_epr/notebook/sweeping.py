"""`kmc_epr.sweep`: every job of a study and its summary, without Snakemake."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import share_cores
from kmc_epr.execution.any_job import run_any_job
from kmc_epr.execution.forecast import guard
from kmc_epr.present.advice.needs import needs_after
from kmc_epr.programs.jobs import AnyJob
from kmc_epr.programs.loading import AnyPlan, plan_any
from kmc_epr.results.any_study import (
    AnyJobs,
    AnyRequest,
    request_of,
    rounds_of,
    simulated,
    stage_at,
)
from kmc_epr.results.datasets import load_dataset
from kmc_epr.results.output import write_summary
from kmc_epr.results.tables import convergence_warnings, estimates_table
from kmc_epr.study.rounds import Tally

log = logging.getLogger(__name__)


def _scratch_folder() -> Path:
    """A folder that lasts as long as the program, since the advice goes on from the traces."""
    folder = tempfile.mkdtemp(prefix="kmc-epr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _run_jobs(jobs: list[AnyJob], folder: Path, cores: int) -> None:
    def run(number: int, threads: int) -> None:
        run_any_job(jobs[number], folder / jobs[number].store, threads)

    share_cores(run, len(jobs), cores)


def _run_missing(costs: AnyJobs, folder: Path, cores: int) -> list[Path]:
    """Runs the longest first, and returns all stores. Surveys go on from where the chains ended."""
    jobs = [job for job, _ in sorted(costs, key=lambda pair: -pair[1].seconds)]
    missing = [job for job in jobs if not (folder / job.store).exists()]
    surveys = {job.name for job, _ in simulated(costs) if job.survey}
    _run_jobs([job for job in missing if job.name not in surveys], folder, cores)
    _run_jobs([job for job in missing if job.name in surveys], folder, cores)
    return [folder / job.store for job in jobs]


def _run_study(plan: AnyPlan, folder: Path, cores: int) -> tuple[AnyRequest, list[Path]]:
    request, stores = request_of(plan), _run_missing(list(plan.jobs()), folder, cores)
    if rounds := rounds_of(plan):
        tally: Tally = rounds.start
        while later := rounds.after(tally, needs_after(request, stores)):
            tally, (jobs, request, _) = later, stage_at(rounds, later, request)
            stores = _run_missing(jobs, folder, cores)
    return request, stores


def sweep_study(
    source: Mapping[str, Any] | str | os.PathLike[str],
    cores: int | None,
    folder: str | os.PathLike[str] | None,
    force: bool,
) -> xr.Dataset:
    if cores is not None and cores < 1:
        raise KmcEprError(f"cores: {cores} is not allowed; it must be 1 or more")
    plan = plan_any(source, force=force)
    cores = cores or core_count()
    results = Path(folder) if folder else _scratch_folder()
    forecast = guard(plan, cores, results, "force=True")
    cores = cores if force else forecast.cores_that_fit(cores)
    write_summary(*_run_study(plan, results, cores), results, plan.users_inputs().__getitem__)
    summary = load_dataset(results)
    for warning in [*plan.warnings(), *convergence_warnings(summary, estimates_table(summary))]:
        log.warning(warning)
    return summary
