from pathlib import Path

from kmc_epr.job_log import job_log
from kmc_epr.jobs import Job
from kmc_epr.traces.exact_job import run_exact_job

with job_log(snakemake.log[0]):
    run_exact_job(Job.from_json(snakemake.params.job), Path(snakemake.output[0]))
