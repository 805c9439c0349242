"""Makes a summary's verdicts, then its figures, and then the page that holds them."""

from collections.abc import Callable
from pathlib import Path

from kmc_epr.report.advice.answers import reports_verdicts
from kmc_epr.report.advice.wording import Verdict
from kmc_epr.report.figures.catalogue import Figure
from kmc_epr.report.outcome import Outcome
from kmc_epr.report.page import filled_page, table_in_words
from kmc_epr.report.settings import ReportSettings
from kmc_epr.run.store import write_text
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.criteria import INVOCATION_FILE, criterion_of
from kmc_epr.summary.datasets import SUMMARY, load_dataset
from kmc_epr.summary.tables import convergence_warnings


def _headlines(verdicts: list[Verdict], criterion: Criterion) -> list[str]:
    """Beside a verdict on the bias, one by the rates is printed only if its limit was set."""
    has_rate_limit = bool(criterion.tolerance or criterion.per_event)
    return [
        verdict.headline
        if verdict.is_about_bias == verdicts[0].is_about_bias
        else f"By the entropy rates: {verdict.headline}"
        for verdict in verdicts
        if verdict.is_about_bias == verdicts[0].is_about_bias or has_rate_limit
    ]


def write_report(
    folder: Path,
    figures: list[Figure],
    settings: ReportSettings,
    cores: int = 1,
    announce: Callable[[Outcome], None] = lambda outcome: None,
) -> Outcome:
    """`announce` gets the outcome before anything is drawn."""
    write_text(folder / INVOCATION_FILE, settings.invocation.model_dump_json())
    summary = load_dataset(folder / SUMMARY)
    verdicts = reports_verdicts(summary, folder, cores)
    warnings = [*settings.warnings, *convergence_warnings(summary, table_in_words(summary))]
    announce(outcome := Outcome(_headlines(verdicts, criterion_of(summary)), warnings))

    from kmc_epr.report.figures.drawing import write_figures  # this import alone takes a second

    write_figures(folder / SUMMARY, figures, folder / "figures", settings.dpi, cores)
    page = filled_page(summary, verdicts, figures, folder / "figures", settings)
    write_text(folder / "study.yaml", settings.resolved)
    write_text(folder / "report.html", page)
    return outcome
