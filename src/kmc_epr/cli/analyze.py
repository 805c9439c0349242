"""`kmc-epr analyze`: the coefficients of each set-up, from another code's snapshots."""

import logging
import re
from collections.abc import Sequence
from json import dumps
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.statistics import FEWEST_DRAWS
from kmc_epr.formats.reading import read_frames
from kmc_epr.methods.measure import Measure
from kmc_epr.results.quantities import coefficient_rows, find_burn_in
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import PlannedPoint, plan_study

log = logging.getLogger(__name__)

KEPT = ("coverage", "unlike_neighbours", "A", "D", "E", "W")


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _measure_runs(
    files: list[Path], points: list[PlannedPoint], values: Sequence[int] | None
) -> list[tuple[Array, Array]]:
    """Each run's times, and its values [frame, point, KEPT].

    A file of several frames is a run. Files of one frame together make another.
    """
    systems = [planned.point.system() for planned in points]
    measures = [
        Measure(system, ("expansion",), planned.point.reversible)
        for system, planned in zip(systems, points, strict=True)
    ]
    shape, states = systems[0].lattice.shape, len(systems[0].tables.states)

    def measure_all(frame: Array) -> Array:
        found = [measure(measure.grid.pack(frame)[None]) for measure in measures]
        return np.array([[terms.get(name, [0.0])[0] for name in KEPT] for terms in found])

    runs, singles = [], []
    for path in sorted(dict.fromkeys(file.resolve() for file in files), key=_natural_order):
        frames = [(t, measure_all(frame)) for t, frame in read_frames(path, shape, states, values)]
        if len(frames) > 1:
            runs.append(frames)
        else:
            singles += frames
    if not runs and not singles:
        raise KmcEprError("the files hold no whole frame")
    return [
        (np.array([time for time, _ in run], float), np.array([found for _, found in run]))
        for run in (*runs, singles)
        if run
    ]


def _after_burn_in(times: Array, values: Array, burn_in: float | None) -> Array:
    if burn_in is not None and not np.isnan(times).any():
        return values[times >= burn_in]
    if burn_in:
        log.warning("some snapshots carry no time, so their burn-in is found automatically")
    if burn_in == 0 or len(values) < FEWEST_DRAWS:
        return values
    series = {name: values[None, :, 0, KEPT.index(name)] for name in KEPT[:3]}
    return values[find_burn_in(series, ["run"]) :]


def analyze(study: Path, files: list[Path], values: list[int] | None, json: bool) -> None:
    loaded = load_study(study, {"methods": ["expansion"]})
    plan = plan_study(loaded)
    if "shape" in plan.axes:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    points = [p for p in plan.points if p.point.dt == plan.axes["dt"][0]]
    runs = _measure_runs(files, points, values or loaded.study.run.start_values)
    kept = np.concatenate([_after_burn_in(*run, loaded.study.run.burn_in) for run in runs])
    if not len(kept):
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")

    records = []
    for index, planned in enumerate(points):
        draws = {name: kept[None, :, index, column] for column, name in enumerate(KEPT)}
        setup = {name: value for name, value in planned.coordinates.items() if name != "dt"}
        for row in coefficient_rows(draws, 0, planned.facts):
            per_site = row.estimate.value / planned.facts["sites"]
            extra = {"per_site": per_site, "note": row.note}
            records.append(setup | {"quantity": row.quantity} | vars(row.estimate) | extra)
    read = sum(len(times) for times, _ in runs)
    if json:
        records = [{name: _for_json(value) for name, value in r.items()} for r in records]
        print(dumps({"frames_read": read, "frames_used": len(kept), "rows": records}, indent=2))
        return
    table = pd.DataFrame(records)
    print(f"{read} frame(s) read, {len(kept)} used after burn-in; whole lattice, 95% intervals.\n")
    print(
        table.drop(columns="note").to_string(index=False, float_format="{:.5g}".format, na_rep="–")
    )
    for scheme, note in (
        table.loc[table["note"] != "", ["scheme", "note"]].drop_duplicates().to_numpy()
    ):
        print(f"{scheme}: {note}")


def _for_json(value: Any) -> Any:
    """JSON has no inf and no NaN."""
    if not isinstance(value, float) or isfinite(value):
        return value
    return None if np.isnan(value) else str(value)
