"""What Snakemake runs for a batch of jobs: python -m kmc_epr.run_job BATCH LOG CORES."""

import sys
from contextlib import suppress
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import die_at_ctrl_c, share_cores
from kmc_epr.run.any_job import is_sound, run_any_job, runner_of
from kmc_epr.run.job_log import job_log
from kmc_epr.run.run_folder import frozen, with_inputs
from kmc_epr.study.jobs import Job


def run_batch(batch: str, logs: Path, cores: int) -> list[Job]:
    """Runs those of its jobs that have no sound store, and returns those that failed."""
    results = logs.parent
    every = (Job.from_json(job) if isinstance(job, str) else job for job in frozen(batch))
    jobs = [job for job in every if not is_sound(results / job.store)]
    for job in jobs:
        runner_of(job)  # imported here, once for all workers

    def succeeds(number: int, threads: int) -> bool:
        job = jobs[number]
        try:
            with job_log(str(logs / f"{job.name}.log")):
                ready = with_inputs(job) if isinstance(job, Job) else job
                run_any_job(ready, results / job.store, threads)
        except SystemExit:
            return False
        return True

    successes = share_cores(succeeds, len(jobs), cores)
    return [job for job, success in zip(jobs, successes, strict=True) if not success]


def main(batch: str, log: Path, cores: int) -> None:
    die_at_ctrl_c()
    try:
        failed = run_batch(batch, log.parent, cores)
    except (KmcEprError, OSError) as error:
        sys.exit(f"ERROR: {error}")
    if failed:
        with suppress(OSError), log.open("a") as file:
            file.writelines(f"a job failed; see {job.name}.log\n" for job in failed)
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
