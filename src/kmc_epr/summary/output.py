"""Writes summary.zarr and the CSV files."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.run.layout import FRAMES, versions
from kmc_epr.run.store import load_arrays, new_store, write_text
from kmc_epr.study.lattice_plan import LatticePlan
from kmc_epr.study.names import (
    BOUNDS,
    CURVE_KINDS,
    ESTIMATE_COLUMNS,
    SO_FAR,
    SUMMARY_OF,
    TEXT_COLUMNS,
)
from kmc_epr.study.plan import Job, Stage
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.costs import with_costs
from kmc_epr.summary.datasets import SUMMARY
from kmc_epr.summary.program_summary import ProgramStores
from kmc_epr.summary.rate_tables import save_tables
from kmc_epr.summary.simulated import Simulator
from kmc_epr.summary.tables import (
    axis_columns,
    curves_table,
    estimates_table,
    measures_rates,
    profile_table,
)


def _no_formula(cell: object) -> object:
    """A spreadsheet would run a column's or a folder's name that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell


def _write_csv(path: Path, table: pd.DataFrame, plain_names: dict[str, str]) -> None:
    """A column gets its plain name unless a swept parameter has that."""
    names = {old: new for old, new in plain_names.items() if new not in table}
    texts = {name: table[name].map(_no_formula) for name in table.select_dtypes(exclude="number")}
    write_text(path, table.assign(**texts).rename(columns=names).to_csv(index=False))


def save_summary(summary: xr.Dataset, folder: Path) -> None:
    with new_store(folder / SUMMARY, versions()) as staged:
        encoding = {name: {"chunks": array.shape} for name, array in summary.variables.items()}
        summary.to_zarr(
            staged, zarr_format=2, consolidated=False, write_empty_chunks=True, encoding=encoding
        )
    axes = axis_columns(summary)
    columns = [*axes, "method", "quantity", *ESTIMATE_COLUMNS, *TEXT_COLUMNS]
    _write_csv(folder / "summary.csv", estimates_table(summary)[columns], {})
    columns = [*axes, "profile_position", *BOUNDS]
    profile = profile_table(summary) if "profile" in summary else pd.DataFrame(columns=columns)
    _write_csv(folder / "profile.csv", profile[columns], {"profile_position": "position"})
    columns = [*axes, "quantity", "curve.part", "curve.x", *BOUNDS]
    for kind, (x, file) in CURVE_KINDS.items():
        (folder / file).unlink(missing_ok=True)
        if f"{kind}.value" in summary:
            curves = curves_table(summary, kind)[columns]
            _write_csv(folder / file, curves, {"curve.part": "part", "curve.x": x})


def summary_of(stage: Stage, results: Path) -> xr.Dataset:
    stage = with_costs(stage, results)
    if stage.criterion.program:
        return ProgramStores(stage, results).summary()

    def load(job: Job) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, attributes = load_arrays(results / job.store, ("final_state", FRAMES, "chain"))
        if attributes["job"] != job.name:
            raise KmcEprError(
                f"{results / job.store} holds the job {attributes['job']}; give it that name "
                "again, or move it away, and run the study again"
            )
        return arrays, attributes

    return aggregate(Simulator(stage, load))


def write_summary(stage: Stage, results: Path, so_far: xr.Dataset | None = None) -> None:
    """`so_far` is the stage's summary, if more rounds are to come."""
    summary, plan = summary_of(stage, results) if so_far is None else so_far, stage.plan
    for earlier in results.glob(f"{SUMMARY_OF}*"):
        earlier.unlink()
    if isinstance(plan, LatticePlan):
        for point in plan.custom_points:
            save_tables(results, point, plan.model.conserved)
    jobs = [
        point.coordinates | {"store": job.store}
        for point in stage.points
        for job in (*point.jobs, *point.reference)
    ]
    _write_csv(results / "jobs.csv", pd.DataFrame(jobs), {})
    if so_far is None and stage.criterion.rate_limit.is_per_event and measures_rates(summary):
        from kmc_epr.summary.move_rates import with_move_rates  # it loads the simulator

        summary = with_move_rates(summary, results)
    save_summary(summary, results)
    (results / f"{SUMMARY_OF}{plan.stamp}{'' if so_far is None else SO_FAR}").touch()
