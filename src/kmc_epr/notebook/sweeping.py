"""`kmc_epr.sweep`: every job of a study and its summary, without Snakemake."""

import atexit
import logging
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import share_cores
from kmc_epr.execution.any_job import run_any_job
from kmc_epr.execution.forecast import guard
from kmc_epr.execution.status import listening
from kmc_epr.present.advice.needs import needs_after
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

JOB_SECONDS = 0.1  # for its store, however short a job is


def _scratch_folder() -> Path:
    """A folder that lasts as long as the program, since the advice goes on from the traces."""
    folder = tempfile.mkdtemp(prefix="kmc-epr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class _Bar(tqdm):
    """Plain text, which needs no widgets in a notebook."""

    monitor_interval = 0  # a worker could be forked while tqdm's own thread holds a lock

    def __init__(self) -> None:
        is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        is_shown = is_notebook or bool(sys.stderr and sys.stderr.isatty())
        super().__init__(
            desc="planning",
            total=1.0,
            disable=not is_shown,
            bar_format="{percentage:3.0f}% |{bar:25}| {elapsed}<{remaining} {desc}",
            miniters=0,
            smoothing=0,
        )


def _run_missing(costs: AnyJobs, folder: Path, cores: int, bar: _Bar, title: str) -> list[Path]:
    """Runs the longest first, and returns all stores. Surveys go on from where the chains ended."""
    costs = sorted(costs, key=lambda pair: -pair[1].seconds)
    missing = [(job, cost) for job, cost in costs if not (folder / job.store).exists()]
    stores = [folder / job.store for job, _ in costs]
    if not missing:
        return stores
    seconds = np.array([cost.seconds + JOB_SECONDS for _, cost in missing])
    # Workers write how far each job is into shared memory, and only this process draws.
    shares, drawer = np.frombuffer(mmap.mmap(-1, seconds.nbytes)), os.getpid()

    def draw() -> None:
        if os.getpid() == drawer:
            bar.n = np.average(shares, weights=seconds)
            bar.desc = f"{title}{np.count_nonzero(shares == 1)}/{len(shares)} jobs"
            bar.update(0)

    def reached(index: int, share: float) -> None:
        shares[index] = share
        draw()

    def run(indices: list[int], number: int, threads: int) -> None:
        job, _ = missing[index := indices[number]]
        with listening(partial(reached, index)):
            run_any_job(job, folder / job.store, threads)
        reached(index, 1)

    bar.desc = f"{title}0/{len(missing)} jobs"
    bar.reset()
    surveys = {job.name for job, _ in simulated(costs) if job.survey}
    for are_surveys in (False, True):
        indices = [n for n, (job, _) in enumerate(missing) if (job.name in surveys) == are_surveys]
        share_cores(partial(run, indices), len(indices), cores, draw)
    draw()
    bar.refresh()
    return stores


def _run_study(plan: AnyPlan, folder: Path, cores: int, bar: _Bar) -> tuple[AnyRequest, list[Path]]:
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
    with _Bar() as bar:
        forecast = guard(plan, cores, results, "force=True")
        cores = cores if force else forecast.cores_that_fit(cores)
        request, stores = _run_study(plan, results, cores, bar)
        write_summary(request, stores, results, plan.users_inputs().__getitem__)
        bar.n, bar.desc = 1.0, "done"
    summary = load_dataset(results)
    for warning in [*plan.warnings(), *convergence_warnings(summary, estimates_table(summary))]:
        log.warning(warning)
    return summary
