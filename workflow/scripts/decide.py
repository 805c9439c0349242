from pathlib import Path

from kmc_epr.cli.decisions import Decisions
from kmc_epr.run.job_log import job_log
from kmc_epr.run.run_folder import frozen

with job_log(snakemake.log[0]):
    results = Path(snakemake.output[0]).parent.parent
    Decisions(frozen(snakemake.params.study), results).decide(int(snakemake.wildcards.round))
