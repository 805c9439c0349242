from pathlib import Path

from kmc_epr.job_log import job_log
from kmc_epr.jobs import Job
from kmc_epr.traces.sampling_job import run_sampling_job

with job_log(snakemake.log[0]):
    job = Job.from_json(snakemake.params.job)
    run_sampling_job(job, Path(snakemake.output[0]), snakemake.threads)
