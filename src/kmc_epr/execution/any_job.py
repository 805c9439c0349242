"""Runs a job of any kind into its store, unless that work has been done."""

import logging
from collections.abc import Callable
from pathlib import Path

from kmc_epr.base.locks import locked
from kmc_epr.results.spares import keep_spare, restore_from_spare
from kmc_epr.results.store import staging_path
from kmc_epr.study.jobs import Job

log = logging.getLogger(__name__)


def runner_of(job: Job) -> Callable[[Job, Path, int], None]:
    """Imports only what this kind of job needs."""
    if job.solver:
        from kmc_epr.execution.solving_job import run_solving_job as run
    elif job.surveyor:
        from kmc_epr.execution.surveying_job import run_surveying_job as run
    else:
        from kmc_epr.execution.sampling_job import run_sampling_job as run
    return run


def run_any_job(job: Job, store: Path, cores: int) -> None:
    # A job can outlive the Snakemake that was killed; its successor waits for it.
    with locked(staging_path(store).with_suffix(".lock")):
        if restore_from_spare(store):
            log.info("done before: its store is put back")
            return
        runner_of(job)(job, store, cores)
        keep_spare(store)
