"""Runs a job of any kind into its store, unless that work has been done."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.locks import locked
from kmc_epr.run.store import staging_path, verify
from kmc_epr.study.jobs import Job

if TYPE_CHECKING:  # a job of the simulator is spared the import
    from kmc_epr.programs.jobs import AnyJob


def runner_of(job: AnyJob) -> Callable[[Any, Path, int], None]:
    """The function that runs this kind of job. Only what that needs is imported."""
    if not isinstance(job, Job):
        from kmc_epr.run.program_job import run_program_job

        return run_program_job
    if job.solver:
        from kmc_epr.run.solving_job import run_solving_job as run
    elif job.surveyor:
        from kmc_epr.run.surveying_job import run_surveying_job as run
    else:
        from kmc_epr.run.sampling_job import run_sampling_job as run
    return run


def is_sound(store: Path) -> bool:
    try:
        verify(store)
    except KmcEprError:
        return False
    return True


def run_any_job(job: AnyJob, store: Path, cores: int) -> None:
    # A job can outlive the Snakemake that was killed; its successor waits for it.
    with locked(staging_path(store).with_suffix(".lock")):
        if not is_sound(store):
            runner_of(job)(job, store, cores)
