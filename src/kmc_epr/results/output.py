"""Writes summary.zarr and the CSV files."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from kmc_epr.rates.protocol import Rates
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.datasets import SUMMARY
from kmc_epr.results.layout import versions
from kmc_epr.results.rate_tables import save_tables
from kmc_epr.results.request import SummaryRequest
from kmc_epr.results.spares import drop_spares
from kmc_epr.results.store import new_store, write_text
from kmc_epr.results.tables import (
    axis_columns,
    curves_table,
    estimates_table,
    profile_table,
)
from kmc_epr.study.names import CURVE_KINDS, ESTIMATE_COLUMNS, TEXT_COLUMNS
from kmc_epr.study.point import Point


def write_summary(
    request: SummaryRequest, paths: list[Path], folder: Path, custom_rates: Callable[[str], Rates]
) -> None:
    """`custom_rates` gives a custom model's for a point's `rates_key`."""
    stores = {path.stem: path for path in paths}
    summary = aggregate(request, stores)
    if request.model == "custom":
        points = (Point.from_json(own.point) for own in request.points)
        for point in {point.content: point for point in points}.values():
            rates = custom_rates(point.rates_key)
            save_tables(folder, replace(point, planned_rates=rates), request.conserved)
    with new_store(folder / SUMMARY, versions()) as staged:
        encoding = {name: {"chunks": array.shape} for name, array in summary.variables.items()}
        summary.to_zarr(
            staged, zarr_format=2, consolidated=False, write_empty_chunks=True, encoding=encoding
        )

    axes, table = axis_columns(summary), estimates_table(summary)
    columns = [*axes, "method", "quantity", *ESTIMATE_COLUMNS, *TEXT_COLUMNS]
    write_text(folder / "summary.csv", table[columns].to_csv(index=False))
    columns = [*axes, "profile_position", "value", "ci_low", "ci_high"]
    profile = profile_table(summary) if "profile" in summary else pd.DataFrame(columns=columns)
    profile = profile[columns]
    if "position" not in axes:  # a swept parameter may have the plain name
        profile = profile.rename(columns={"profile_position": "position"})
    write_text(folder / "profile.csv", profile.to_csv(index=False))
    for kind, (x, file) in CURVE_KINDS.items():
        (folder / file).unlink(missing_ok=True)
        if f"{kind}.value" in summary:
            own = ["quantity", "curve.part", "curve.x", "value", "ci_low", "ci_high"]
            plain = {
                old: new for old, new in (("curve.part", "part"), ("curve.x", x)) if new not in axes
            }
            curves = curves_table(summary, kind)[[*axes, *own]].rename(columns=plain)
            write_text(folder / file, curves.to_csv(index=False))
    jobs = [
        point.coordinates | {"store": stores[job].relative_to(folder).as_posix()}
        for point in request.points
        for job in [*point.chains, *point.solutions.values(), *point.reference]
    ]
    write_text(folder / "jobs.csv", pd.DataFrame(jobs).to_csv(index=False))
    drop_spares(folder)
