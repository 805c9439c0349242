"""`kmc_epr.sweep`: every job of a study and its summary, without Snakemake."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import share_cores
from kmc_epr.notebook.bar import SweepBar
from kmc_epr.programs.loading import AnyPlan, plan_any
from kmc_epr.run.any_job import run_any_job
from kmc_epr.run.status import listening
from kmc_epr.study.rounds import Tally
from kmc_epr.summary.any_study import (
    AnyJobs,
    AnyRequest,
    request_of,
    rounds_of,
    simulated,
    stage_at,
)
from kmc_epr.summary.datasets import load_dataset
from kmc_epr.summary.forecast import guard
from kmc_epr.summary.output import write_summary
from kmc_epr.summary.ownership import check_studys_folder
from kmc_epr.summary.tables import convergence_warnings, estimates_table
from kmc_epr.verdict.needs import needs_after

log = logging.getLogger(__name__)


def _scratch_folder() -> Path:
    """A folder that lasts as long as the program, since the advice goes on from the traces."""
    folder = tempfile.mkdtemp(prefix="kmc-epr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _run_missing(costs: AnyJobs, folder: Path, cores: int, bar: SweepBar, title: str) -> list[Path]:
    """Runs the longest first, and returns all stores. Surveys go on from where the chains ended."""
    costs = sorted(costs, key=lambda pair: -pair[1].seconds)
    missing = [(job, cost) for job, cost in costs if not (folder / job.store).exists()]
    stores = [folder / job.store for job, _ in costs]
    if not missing:
        return stores
    bar.begin(title, [cost.seconds for _, cost in missing])

    def run(indices: list[int], number: int, threads: int) -> None:
        job, _ = missing[index := indices[number]]
        with listening(partial(bar.reached, index)):
            run_any_job(job, folder / job.store, threads)
        bar.reached(index, 1)

    surveys = {job.name for job, _ in simulated(costs) if job.survey}
    for are_surveys in (False, True):
        indices = [n for n, (job, _) in enumerate(missing) if (job.name in surveys) == are_surveys]
        share_cores(partial(run, indices), len(indices), cores, bar.draw)
    bar.draw()
    bar.refresh()
    return stores


def _run_study(
    plan: AnyPlan, folder: Path, cores: int, bar: SweepBar
) -> tuple[AnyRequest, list[Path]]:
    request, stores = request_of(plan), _run_missing(list(plan.jobs()), folder, cores, bar, "")
    if rounds := rounds_of(plan):
        tally: Tally = rounds.start
        titles = (f"round {number}: " for number in count(2))
        while later := rounds.after(tally, needs_after(request, stores)):
            tally, (jobs, request, _) = later, stage_at(rounds, later, request)
            stores = _run_missing(jobs, folder, cores, bar, next(titles))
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
    check_studys_folder(results, plan.loaded.path, has_report=False)
    with SweepBar() as bar:
        forecast = guard(plan, cores, results, "force=True")
        cores = cores if force else forecast.cores_that_fit(cores)
        request, stores = _run_study(plan, results, cores, bar)
        write_summary(request, stores, results, plan.users_inputs().__getitem__)
        bar.n, bar.desc = 1.0, "done"
    summary = load_dataset(results)
    for warning in [*plan.warnings(), *convergence_warnings(summary, estimates_table(summary))]:
        log.warning(warning)
    return summary
