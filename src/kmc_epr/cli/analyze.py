"""`kmc-epr analyze`: the coefficients of each set-up, from another code's snapshots."""

import logging
import re
from collections.abc import Sequence
from json import dumps
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.statistics import FEWEST_DRAWS
from kmc_epr.execution.sampling import join, observer_of_all
from kmc_epr.formats.reading import read_frames
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.protocol import Samples, Section
from kmc_epr.methods.registry import DEFAULT_METHOD, samplers
from kmc_epr.results.rows import Setting, automatic_burn_in, method_rows
from kmc_epr.results.tables import notes_table
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import PlannedPoint, plan_study

log = logging.getLogger(__name__)

SAMPLERS = samplers([DEFAULT_METHOD])


class Measured(NamedTuple):
    """One frame."""

    time: float | None
    by_point: list[Samples]


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _measure_runs(
    files: list[Path], points: list[PlannedPoint], values: Sequence[int] | None
) -> list[list[Measured]]:
    """A file of several frames is a run. Files of one frame together make another."""
    systems = [planned.point.system() for planned in points]
    observers = [(grid_for(system), observer_of_all(SAMPLERS, system)) for system in systems]
    lattice, states = systems[0].lattice, len(systems[0].tables.states)

    def measure(time: float | None, frame: Array) -> Measured:
        found = [observe(grid.pack(frame)[None]) for grid, observe in observers]
        return Measured(time, [{k: v for k, v in own.items() if v.ndim == 1} for own in found])

    runs, singles = [], []
    for path in sorted(dict.fromkeys(file.resolve() for file in files), key=_natural_order):
        frames = [measure(*frame) for frame in read_frames(path, lattice, states, values)]
        if len(frames) > 1:
            runs.append(frames)
        else:
            singles += frames
    if not runs and not singles:
        raise KmcEprError("the files hold no whole frame")
    return [*runs, singles] if singles else runs


def _as_one_chain(frames: list[Measured], point: int) -> Samples:
    return {k: v[None] for k, v in join([frame.by_point[point] for frame in frames]).items()}


def _after_burn_in(run: list[Measured], burn_in: float | None) -> list[Measured]:
    if burn_in is not None and all(frame.time is not None for frame in run):
        return [frame for frame in run if (frame.time or 0) >= burn_in]
    if burn_in:
        log.warning("some snapshots carry no time, so their burn-in is found automatically")
    if burn_in == 0 or len(run) < FEWEST_DRAWS:
        return run
    return run[automatic_burn_in(_as_one_chain(run, 0), [DEFAULT_METHOD], ["run"]) :]


def analyze(study: Path, files: list[Path], values: list[int] | None, json: bool) -> None:
    loaded = load_study(study, {"methods": [DEFAULT_METHOD]})
    plan = plan_study(loaded)
    if "shape" in plan.axes:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    points = [p for p in plan.points if p.point.dt == plan.axes["dt"][0]]
    runs = _measure_runs(files, points, values or loaded.study.run.start_values)
    kept = [frame for run in runs for frame in _after_burn_in(run, loaded.study.run.burn_in)]
    if not kept:
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")

    records, method = [], SAMPLERS[-1]
    quantities = method.quantities(plan.model.states)
    coefficients = [own.name for own in quantities if own.section == Section.COEFFICIENTS]
    for index, planned in enumerate(points):
        setup = {name: value for name, value in planned.coordinates.items() if name != "dt"}
        setting = Setting(plan.model.states, planned.point.dt, planned.facts)
        for row in method_rows(method, _as_one_chain(kept, index), 0, setting):
            if row.quantity in coefficients:
                per_site = {"per_site": row.estimate.value / planned.facts.sites}
                records.append(setup | {"quantity": row.quantity} | row.fields() | per_site)
    read = sum(map(len, runs))
    if json:
        records = [{name: _for_json(value) for name, value in r.items()} for r in records]
        print(dumps({"frames_read": read, "frames_used": len(kept), "rows": records}, indent=2))
        return
    table = pd.DataFrame(records)
    print(f"{read} frame(s) read, {len(kept)} used after burn-in; whole lattice, 95% intervals.\n")
    print(
        table.drop(columns="note").to_string(index=False, float_format="{:.5g}".format, na_rep="–")
    )
    for scheme, quantities, note in notes_table(table, ["scheme"]).to_numpy():
        print(f"{scheme} ({quantities}): {note}")


def _for_json(value: Any) -> Any:
    """JSON has no inf and no NaN."""
    if not isinstance(value, float) or isfinite(value):
        return value
    return None if np.isnan(value) else str(value)
