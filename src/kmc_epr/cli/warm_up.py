"""Compiles the surveyor's kernels on a spare core, while the pilot compiles those of the chains."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from kmc_epr.base.workers import die_at_ctrl_c, when_orphaned
from kmc_epr.methods.protocol import Goal, Role
from kmc_epr.methods.registry import surveyors, with_role
from kmc_epr.study.jobs import Job
from kmc_epr.summary.forecast import gives_stationary_rates

BRIEF = Goal(accuracy=1.0, seconds=1e-3)


def _survey_briefly(job: Job, parent: int) -> None:
    die_at_ctrl_c()
    when_orphaned(parent, lambda: os._exit(1))
    with suppress(Exception):  # the job that meets the same fault will report it
        from kmc_epr.run.pilot import shrunk
        from kmc_epr.simulator.kernels.grid import grid_for

        small = shrunk(replace(job, methods=()))
        system = small.point.system()
        frame = grid_for(system).pack(small.starts[0].states(small.point))
        surveyors(with_role(Role.TRUE_RATE))[0].survey(system, frame[None], BRIEF, [0])


@contextmanager
def warming_up(jobs: list[Job]) -> Iterator[None]:
    """Compiles meanwhile, if one of these jobs or the advice on them is likely to survey."""
    surveyed = [job for job in jobs if job.surveyor]
    if not any(job.solver for job in jobs):  # the advice would prefer that
        surveyed += filter(gives_stationary_rates, jobs)
    if not surveyed:
        yield
        return
    fork = multiprocessing.get_context("fork")
    process = fork.Process(target=_survey_briefly, args=(surveyed[0], os.getpid()))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
