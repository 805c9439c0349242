"""The states in which stored chains ended."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kmc_epr.results.store import load_array
from kmc_epr.simulator.frames import MOST_BYTES, Ends
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.study.names import TRACES_FOLDER

if TYPE_CHECKING:
    import xarray as xr

MOST_STORES = 32


def load_ends(traces: Sequence[Path]) -> Ends:
    """The ends of as many of one point's stores as there is a use for."""
    states = []
    for path in traces[:MOST_STORES]:
        final_states, attributes = load_array(path, "final_state")
        states.append(final_states)
        if len(states) * final_states.nbytes >= MOST_BYTES:
            break
    return Ends(
        np.concatenate(states), attributes.get("duration", attributes["steps"] * attributes["dt"])
    )


def traces_by_point(folder: Path, summary: xr.Dataset) -> dict[str, list[Path]]:
    """The trace stores that are still there. jobs.csv lists the points in the summary's order."""
    if not (folder / "jobs.csv").exists():
        return {}
    with (folder / "jobs.csv").open(encoding="utf-8", newline="") as file:
        jobs = [row for row in csv.reader(file) if row][1:]
    by_point = [[Path(row[-1]) for row in rows] for _, rows in groupby(jobs, lambda row: row[:-1])]
    points = summary["point"].to_numpy().ravel()
    if len(by_point) != len(points):  # a point that no method could serve has no job
        served = (summary["value"].notnull()).any(["method", "quantity"]).to_numpy().ravel()
        points = points[served]
    if len(by_point) != len(points):
        return {}

    def is_split_trace(store: Path) -> bool:
        return store.parent.name == TRACES_FOLDER and not store.name.startswith(SERIAL.name)

    return {
        point: [folder / s for s in stores if is_split_trace(s) and (folder / s).is_dir()]
        for point, stores in zip(points, by_point, strict=True)
    }
