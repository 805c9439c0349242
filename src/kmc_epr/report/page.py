"""Fills the report's template. Jinja escapes all text."""

import base64
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from kmc_epr.base.version import __version__
from kmc_epr.estimates.estimate import NOT_CONVERGED, Status
from kmc_epr.methods.observables import BIAS_PREFIX
from kmc_epr.methods.protocol import Role, Section
from kmc_epr.methods.registry import METHODS
from kmc_epr.report.figures.catalogue import Figure
from kmc_epr.report.figures.selection import figures_to_show
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.wording import Verdict
from kmc_epr.study.names import BIAS
from kmc_epr.summary.datasets import criterion_of
from kmc_epr.summary.tables import (
    bias_and_reference,
    convergence_warnings,
    coverage_name,
    estimates_table,
    notes_table,
    rows_of,
    splitting_axes,
    step_axis,
    those_in,
    unnamed_moves,
    varying_axes,
)

LIBRARIES = ("snakemake", "numba", "numpy", "scipy", "zarr", "xarray", "arviz-stats", "seaborn")
MOST_ROWS = 300
RATE_HEADINGS = {
    Role.TRUE_RATE: "true rates",
    Role.LEADING_TERM: "leading terms of the rates",
    Role.AS_PUBLISHED: "rates as published, not the true ones",
}


def _cell(row: dict[str, Any]) -> str:
    match row["status"]:
        case Status.UNDEFINED:
            return row["flag"]
        case Status.ZERO:
            return "0"
        case Status.UNOBSERVED:
            return row["status"]
    if row["flag"] == NOT_CONVERGED:
        return f"{row['flag']} ⚠"
    text = f"{row['value']:.5g}"
    if row["ci_high"] > row["value"]:
        text += f" ± {row['ci_high'] - row['value']:.2g}"
    return f"{text} ⚠" if row["flag"] else text


@cache
def _heading(method: str, quantity: str) -> str:
    quantities = METHODS[method].quantities() if method in METHODS else []
    section = next((q.section for q in quantities if q.name == quantity), Section.OBSERVABLES)
    name = RATE_HEADINGS.get(METHODS[method].role, section) if section == Section.RATES else section
    return f"{method}: {'split less serial' if method == BIAS else name}"


def _tables(summary: xr.Dataset, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """For each method and section, a heading and a table with a line per point."""
    keys = [*varying_axes(summary), *splitting_axes(summary)]
    tables: dict[str, dict[tuple[Any, ...], dict[str, Any]]] = {}
    first = pd.concat([bias_and_reference(table)[0], rows_of(table, Role.TRUE_RATE)])
    for row in pd.concat([first, table.drop(first.index)]).to_dict("records"):
        heading = _heading(row["method"], row["quantity"])
        point = {key: row[key] for key in keys}
        if "dt" not in keys and pd.notna(row["dt"]):
            point["dt"] = f"{row['dt']:.4g}"
        line = tables.setdefault(heading, {}).setdefault(tuple(point.values()), point)
        line[row["quantity"]] = _cell(row)
    return [(heading, pd.DataFrame(lines.values()).fillna("")) for heading, lines in tables.items()]


def _notes(table: pd.DataFrame, step: str) -> pd.DataFrame:
    """Each note once for a method and scheme, with the steps at which it occurs."""

    def listed(steps: pd.Series) -> str:
        is_all = len(steps) == table[step].nunique()
        texts = (step if isinstance(step, str) else f"{step:g}" for step in sorted(steps))
        return "all" if is_all else ", ".join(texts)

    keys = those_in(table, "method", "scheme")
    notes = notes_table(table, [*keys, step])
    steps = notes.groupby([*keys, "quantity", "note"], sort=False)[step].agg(listed)
    return steps.reset_index()[notes.columns].sort_values(keys)


def _cells(table: pd.DataFrame) -> list[list[Any]]:
    return [list(table.columns), *map(list, table.itertuples(index=False))]


def table_in_words(summary: xr.Dataset) -> pd.DataFrame:
    """The estimates, with quantities under the names that their reader knows."""
    table, unnamed = estimates_table(summary), unnamed_moves(summary)
    words = {name: text.removeprefix("the ") for name, text in unnamed.items()}
    words |= {BIAS_PREFIX + name: f"bias in {text}" for name, text in unnamed.items()}
    words["coverage"] = coverage_name(summary, "coverage")
    return table.assign(quantity=table["quantity"].replace(words))


def filled_page(
    summary: xr.Dataset,
    verdicts: list[Verdict],
    figures: list[Figure],
    drawn_in: Path,
    settings: ReportSettings,
) -> str:
    table = table_in_words(summary)
    pictures = [
        (figure, base64.b64encode((drawn_in / f"{figure.name}.png").read_bytes()).decode())
        for figure in figures_to_show(figures, summary, table)
    ]
    template = Path(__file__).with_name("template.html").read_text("utf-8")
    return jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        attributes=summary.attrs,
        settings=settings,
        criterion=criterion_of(summary),
        verdicts=verdicts,
        pictures=pictures,
        tables=[(heading, _cells(own)) for heading, own in _tables(summary, table)],
        notes=_cells(_notes(table, step_axis(summary))),
        warnings=convergence_warnings(summary, table),
        most_rows=MOST_ROWS,
        versions={"kmc-epr": __version__, "Python": platform.python_version()}
        | {library: version(library) for library in LIBRARIES},
    )
