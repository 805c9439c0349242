"""What a workflow job runs: python -m kmc_epr.run_job JOB_JSON STORE LOG CORES."""

import gc
import sys
from pathlib import Path

from kmc_epr.execution.handover import hand_over, take_over_later_jobs


def run(description: str, store: str, log: str, cores: str) -> int:
    """Returns the exit status."""
    gc.disable()  # imports make no garbage, and are most of a short job
    from kmc_epr.execution.any_job import run_any_job, runner_of
    from kmc_epr.execution.job_log import job_log
    from kmc_epr.execution.run_folder import with_inputs
    from kmc_epr.study.jobs import Job

    try:
        with job_log(log):
            job = with_inputs(Job.from_json(description))
            runner_of(job)
            gc.freeze()
            gc.enable()
            run_any_job(job, Path(store), int(cores))
    except SystemExit:
        return 1
    return 0


def main(description: str, store: str, log: str, cores: str) -> int:
    arguments = [description, store, log, cores]
    if int(cores) > 1:  # libraries fix their number of threads when they are imported
        return run(*arguments)
    if (others_status := hand_over(arguments)) is not None:
        return others_status
    if not (status := run(*arguments)):
        take_over_later_jobs(run)
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
