import json
from pathlib import Path

from kmc_epr.report.figures.catalogue import Figure
from kmc_epr.report.outcome import Outcome
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.writing import write_report
from kmc_epr.run.job_log import job_log

results = Path(snakemake.output.page).parent


def announce(outcome: Outcome) -> None:
    outcome.save(results, snakemake.params.stamp)
    print(outcome.text(), flush=True)


with job_log(snakemake.log[0]):
    figures = [Figure(*fields) for fields in json.loads(snakemake.params.figures)]
    settings = ReportSettings.model_validate_json(snakemake.params.settings)
    write_report(results, figures, settings, snakemake.threads, announce)
    print(f"\nThe report is {snakemake.output.page}")
