from pathlib import Path

from kmc_epr.execution.job_log import job_log
from kmc_epr.execution.run_folder import frozen
from kmc_epr.results.output import write_summary
from kmc_epr.results.request import SummaryRequest

with job_log(snakemake.log[0]):
    results = Path(snakemake.output.store).parent
    stores = [results / store for store in snakemake.params.stores]
    request = SummaryRequest.model_validate_json(snakemake.params.request)
    write_summary(request, stores, results, frozen)
