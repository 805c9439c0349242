from pathlib import Path

from kmc_epr.run.job_log import job_log
from kmc_epr.run.run_folder import frozen
from kmc_epr.summary.any_study import read_request
from kmc_epr.summary.output import write_summary

with job_log(snakemake.log[0]):
    results = Path(snakemake.output.store).parent
    stores = [results / store for store in snakemake.params.stores]
    request = read_request(snakemake.params.request)
    write_summary(request, stores, results, frozen)
