"""Writes what is made of a summary: its verdicts, its figures, and the page that holds them."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from kmc_epr.base.workers import share_cores
from kmc_epr.report.answers import reports_verdicts
from kmc_epr.report.figures.catalogue import FORMATS, Figure
from kmc_epr.report.figures.selection import figures_of_summary
from kmc_epr.report.page import filled_page, table_in_words
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.wording import Verdict
from kmc_epr.run.store import write_text
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import INVOCATION_FILE, VERDICTS_FILE
from kmc_epr.summary.datasets import criterion_of, load_dataset
from kmc_epr.summary.tables import convergence_warnings, estimates_table

VERDICTS_SHOWN, WARNINGS_SHOWN = 3, 6


def _first(lines: list[str], most: int, what: str) -> list[str]:
    rest = f"The report has {len(lines) - most} more {what}."
    return lines if len(lines) <= most + 1 else [*lines[:most], rest]


class Outcome(NamedTuple):
    """What a run ends with on the terminal."""

    verdicts: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        warnings = [f"warning: {warning}" for warning in self.warnings]
        parts = [
            *_first(self.verdicts, VERDICTS_SHOWN, "verdicts"),
            "\n".join(_first(warnings, WARNINGS_SHOWN, "warnings")),
        ]
        return "\n\n".join(filter(None, parts))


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


def write_verdicts(folder: Path, settings: ReportSettings, cores: int) -> Outcome:
    """Finds the verdicts, which may take a search by simulation, and keeps them for the page."""
    write_text(folder / INVOCATION_FILE, settings.invocation.model_dump_json())
    summary = load_dataset(folder)
    verdicts = reports_verdicts(summary, folder, cores)
    warnings = [*settings.warnings, *convergence_warnings(summary, table_in_words(summary))]
    outcome = Outcome(_headlines(verdicts, criterion_of(summary)), warnings)
    saved = {"stamp": settings.stamp, "text": str(outcome), "verdicts": verdicts}
    write_text(folder / VERDICTS_FILE, json.dumps(saved))
    return outcome


def figures_in(folder: Path) -> list[Figure]:
    summary = load_dataset(folder)
    return figures_of_summary(summary, criterion_of(summary))


def save_figure(drawn: Any, path: Path, dpi: int) -> None:
    """Writes a figure of Matplotlib's in each format, whose suffix is added to the path."""
    drawn.get_layout_engine().execute(drawn)
    drawn.set_layout_engine(None)  # or else each format would be drawn twice
    path.parent.mkdir(parents=True, exist_ok=True)
    for suffix in FORMATS:
        drawn.savefig(f"{path}.{suffix}", dpi=dpi)


def write_figure(folder: Path, figure: Figure, dpi: int) -> None:
    # These imports take over a second, for which the verdict need not wait.
    from kmc_epr.report.figures.draw import draw
    from kmc_epr.report.figures.panels import use_style

    use_style()
    summary = load_dataset(folder)
    drawn = draw(figure, summary, estimates_table(summary), criterion_of(summary), folder)
    save_figure(drawn, folder / "figures" / figure.name, dpi)


def _remove_outdated(folder: Path, names: list[str]) -> None:
    """Removes the figures that an earlier form of the study drew, but no file of the user's."""
    drawn = folder / ".drawn"
    earlier = drawn.read_text("utf-8").split() if drawn.exists() else []
    for path in folder.iterdir():
        if path.stem in earlier and path.stem not in names and path.suffix[1:] in FORMATS:
            path.unlink()
    drawn.write_text("\n".join(names), "utf-8")


def write_page(folder: Path, figures: list[Figure], settings: ReportSettings) -> None:
    _remove_outdated(folder / "figures", [figure.name for figure in figures])
    verdicts = [Verdict(*v) for v in json.loads((folder / VERDICTS_FILE).read_bytes())["verdicts"]]
    page = filled_page(load_dataset(folder), verdicts, figures, folder / "figures", settings)
    write_text(folder / "study.yaml", settings.resolved)
    write_text(folder / "report.html", page)


def write_report(folder: Path, settings: ReportSettings, cores: int = 1) -> Outcome:
    """Writes all three, where there is no workflow to do so."""
    outcome, figures = write_verdicts(folder, settings, cores), figures_in(folder)
    share_cores(lambda n, _: write_figure(folder, figures[n], settings.dpi), len(figures), cores)
    write_page(folder, figures, settings)
    return outcome
