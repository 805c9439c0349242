"""Fills the report's template. Jinja escapes all text."""

import base64
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from kmc_epr.base.version import __version__
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.advice.wording import options_table, recommendation
from kmc_epr.present.figures.catalogue import Figure
from kmc_epr.results.store import load_dataset, write_text
from kmc_epr.results.tables import (
    SPLITTING_AXES,
    convergence_warnings,
    estimates_table,
    groups,
    varying_axes,
)

LIBRARIES = ("snakemake", "numba", "numpy", "scipy", "zarr", "xarray", "arviz-stats", "seaborn")
MOST_ROWS = 300
SECTIONS = {
    "rates": ("epr", "rer", "discrepancy", "one_way_flux", "tv"),
    "coefficients": ("A", "D", "E", "W"),
}


def _cell(row: Any) -> str:
    if pd.isna(row.value):
        return row.flag
    if row.note.startswith("zero"):
        return "0"
    half_width = max(row.ci_high - row.value, 0) if row.ci_high != row.ci_low else 0
    text = f"{row.value:.5g}" + (f" ± {half_width:.2g}" if half_width else "")
    return text + " ⚠" * bool(row.flag)


def _tables(summary: xr.Dataset, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    keys = [*varying_axes(summary), *SPLITTING_AXES]
    section_of = {name: section for section, names in SECTIONS.items() for name in names}
    table = table.assign(section=table["quantity"].map(section_of).fillna("observables"))
    found = []
    for heading, rows in groups(table, ["method", "section"]):
        points: dict[tuple[Any, ...], dict[str, Any]] = {}
        for key, row in zip(rows[keys].itertuples(index=False), rows.itertuples(), strict=True):
            points.setdefault(tuple(key), dict(zip(keys, key, strict=True)))[row.quantity] = _cell(
                row
            )
        found.append((": ".join(heading.values()), pd.DataFrame(points.values()).fillna("")))
    return found


def write_report(folder: Path, figures: list[Figure], settings: Mapping[str, Any]) -> list[str]:
    """Returns the verdicts. `settings` is what `study.workflow.report_settings` gives."""
    summary = load_dataset(folder / "summary.zarr")
    table, tolerance = estimates_table(summary), settings["tolerance"]
    rankings = rank_options(summary, tolerance, settings["quantity"])
    verdicts = [(recommendation(r, tolerance), *options_table(r)) for r in rankings]
    pictures = [
        (
            figure,
            base64.b64encode((folder / "figures" / f"{figure.name}.png").read_bytes()).decode(),
        )
        for figure in figures
    ]
    notes = table.loc[table["note"] != "", ["method", "scheme", "note"]].drop_duplicates()
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("template.html").render(
        attributes=summary.attrs,
        settings=settings,
        verdicts=verdicts,
        pictures=pictures,
        tables=_tables(summary, table),
        notes=notes,
        warnings=convergence_warnings(summary, table),
        most_rows=MOST_ROWS,
        versions={"kmc-epr": __version__, "Python": platform.python_version()}
        | {library: version(library) for library in LIBRARIES},
    )
    write_text(folder / "study.yaml", settings["resolved"])
    write_text(folder / "report.html", page)
    return [sentence for sentence, _, _ in verdicts]
