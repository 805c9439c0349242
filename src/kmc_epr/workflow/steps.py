"""The work of each rule. Its imports wait until it runs, so that Snakemake is spared them."""

import json
from pathlib import Path

from kmc_epr.report.figures.catalogue import Figure
from kmc_epr.report.settings import ReportSettings
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.plan import Job, Stage


def run_job(job: Job, results: Path, cores: int, is_on_cluster: bool) -> None:
    from kmc_epr.run import jobs

    jobs.run_job(job, results, cores, keeps_spare=is_on_cluster)


def compile_surveyor(job: LatticeJob) -> None:
    from kmc_epr.run import jobs

    jobs.compile_surveyor(job)


def decide(stage: Stage, results: Path, decision: str) -> None:
    from kmc_epr.report.rounds import end_round
    from kmc_epr.run.store import write_text

    write_text(Path(decision), json.dumps(end_round(stage, results)._asdict()))


def summarise(stage: Stage, results: Path) -> None:
    from kmc_epr.run.jobs import remove_spares
    from kmc_epr.summary.output import write_summary

    write_summary(stage, results)
    remove_spares(results)


def advise(results: Path, settings: ReportSettings, cores: int) -> None:
    from kmc_epr.report.writing import write_verdicts

    write_verdicts(results, settings, cores)


def draw(results: Path, figure: Figure, dpi: int) -> None:
    from kmc_epr.report.writing import write_figure

    write_figure(results, figure, dpi)


def write_page(results: Path, figures: list[Figure], settings: ReportSettings) -> None:
    from kmc_epr.report import writing

    writing.write_page(results, figures, settings)
