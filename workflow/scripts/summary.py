import json
from pathlib import Path

from kmc_epr.execution.job_log import job_log
from kmc_epr.results.output import write_summary

with job_log(snakemake.log[0]):
    stores = [Path(store) for store in snakemake.input]
    write_summary(json.loads(snakemake.params.request), stores, Path(snakemake.output.store).parent)
