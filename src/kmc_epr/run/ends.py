"""The states in which stored chains ended."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.run.store import read_array, verify
from kmc_epr.simulator.frames import MOST_BYTES, Ends
from kmc_epr.study.names import TRACES_FOLDER

if TYPE_CHECKING:
    import xarray as xr

MOST_STORES = 32


def load_ends(traces: Sequence[Path]) -> Ends:
    """Loads the ends of as many of one point's stores as there is a use for."""
    states = []
    for path in traces[:MOST_STORES]:
        attributes = verify(path)
        states.append(read_array(path / "final_state"))
        if len(states) * states[0].nbytes >= MOST_BYTES:
            break
    duration = attributes.get("duration", attributes["steps"] * attributes["dt"])
    return Ends(np.concatenate(states), duration)


def traces_by_point(
    folder: Path, summary: xr.Dataset, of_reference: bool = False
) -> dict[str, list[Path]]:
    """Finds the trace stores that are left. jobs.csv lists the points in the summary's order."""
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

    def is_wanted(store: Path) -> bool:
        is_serial = store.name.startswith(SERIAL.name)
        return store.parent.name == TRACES_FOLDER and is_serial == of_reference

    return {
        point: [folder / s for s in stores if is_wanted(s) and (folder / s).is_dir()]
        for point, stores in zip(points, by_point, strict=True)
    }
