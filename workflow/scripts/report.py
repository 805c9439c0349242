import json
from pathlib import Path

from kmc_epr.execution.job_log import job_log
from kmc_epr.present.figures.catalogue import Figure
from kmc_epr.present.report.page import write_report
from kmc_epr.present.report.settings import ReportSettings

with job_log(snakemake.log[0]):
    figures = [Figure(*fields) for fields in json.loads(snakemake.params.figures)]
    page = Path(snakemake.output.page)
    settings = ReportSettings.model_validate_json(snakemake.params.settings)
    outcome = write_report(page.parent, figures, settings, snakemake.threads)
    outcome.save(page.parent, snakemake.params.stamp)
    print(outcome.text(page.parent))
