import json
from pathlib import Path

from kmc_epr.execution.job_log import job_log
from kmc_epr.present.figures.catalogue import Figure
from kmc_epr.present.figures.drawing import write_figures

with job_log(snakemake.log[0]):
    figures = [Figure(*fields) for fields in json.loads(snakemake.params.figures)]
    folder = Path(snakemake.output[0]).parent
    write_figures(
        Path(snakemake.input[0]), figures, folder, snakemake.params.dpi, snakemake.threads
    )
