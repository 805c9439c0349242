"""What a workflow job runs: python -m kmc_epr.run_job JOB_JSON STORE LOG CORES."""

import gc
import sys
from pathlib import Path


def main(description: str, store: str, log: str, cores: str) -> None:
    gc.disable()  # imports make no garbage, and are most of a short job
    from kmc_epr.execution.any_job import run_any_job, runner_of
    from kmc_epr.execution.job_log import job_log
    from kmc_epr.execution.run_folder import with_inputs
    from kmc_epr.study.jobs import Job

    with job_log(log):
        job = with_inputs(Job.from_json(description))
        runner_of(job)
        gc.freeze()
        gc.enable()
        run_any_job(job, Path(store), int(cores))


if __name__ == "__main__":
    main(*sys.argv[1:])
