"""What a workflow job runs: python -m kmc_epr.run_job JOB_JSON STORE LOG CORES."""

import gc
import sys
from pathlib import Path


def main(description: str, store: str, log: str, cores: str) -> None:
    gc.disable()  # imports make no garbage, and are most of a short job
    from kmc_epr.execution.job_log import job_log
    from kmc_epr.study.jobs import Job

    with job_log(log):
        job = Job.from_json(description)
        if job.solver:
            from kmc_epr.execution.solving_job import run_solving_job as run
        elif job.surveyor:
            from kmc_epr.execution.surveying_job import run_surveying_job as run
        else:
            from kmc_epr.execution.sampling_job import run_sampling_job as run
        gc.freeze()
        gc.enable()
        run(job, Path(store), int(cores))


if __name__ == "__main__":
    main(*sys.argv[1:])
