"""`kmc-epr analyze`: each set-up's coefficients and true rates, from another code's snapshots."""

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
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.reading import read_frames
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.protocol import Samples, Section
from kmc_epr.methods.registry import DEFAULT_METHOD, samplers, surveyors
from kmc_epr.results.rows import Row, Setting, automatic_burn_in, method_rows, surveyed_rows
from kmc_epr.results.tables import notes_table
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.loading import LoadedStudy, load_study
from kmc_epr.study.plan import Plan, plan_study
from kmc_epr.study.planned_point import PlannedPoint

log = logging.getLogger(__name__)

SAMPLERS = samplers([DEFAULT_METHOD])
KEPT_BYTES = 2**27  # of frames, for a surveyor
TRANSIENT = "the study is transient, so these are means over all the snapshots, with no burn-in"
OWN_LAW = (
    "this splitting has a stationary law of its own, so its true rates hold only for snapshots "
    "that were made with the same cells, scheme and Δt"
)


class Measured(NamedTuple):
    """One frame."""

    number: int  # in the sample of frames
    time: float | None
    by_point: list[Samples]


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _measure_runs(
    files: list[Path], points: list[PlannedPoint], values: Sequence[int] | None, sample: FrameSample
) -> list[list[Measured]]:
    """A file of several frames is a run. Files of one frame together make another."""
    systems = [planned.point.system() for planned in points]
    observers = [(grid_for(system), observer_of_all(SAMPLERS, system)) for system in systems]
    lattice, states = systems[0].lattice, systems[0].rates.state_count

    def measure(time: float | None, frame: Array) -> Measured:
        found = [observe(grid.pack(frame)[None]) for grid, observe in observers]
        numbers = [{k: v for k, v in own.items() if v.ndim == 1} for own in found]
        return Measured(sample.add(frame), time, numbers)

    runs, singles = [], []
    for path in sorted(dict.fromkeys(file.resolve() for file in files), key=_natural_order):
        stream = read_frames(path, lattice, states, values, are_alike=bool(systems[0].potts))
        frames = [measure(*frame) for frame in stream]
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


def _record(planned: PlannedPoint, row: Row, with_dt: bool) -> dict[str, Any]:
    step_key = list(planned.coordinates)[-1]
    setup = {
        name: value for name, value in planned.coordinates.items() if with_dt or name != step_key
    }
    per_site = {"per_site": row.estimate.value / planned.facts.sites}
    return setup | {"method": row.method, "quantity": row.quantity} | row.fields() | per_site


def _coefficients(
    plan: Plan, points: list[PlannedPoint], kept: list[Measured]
) -> list[dict[str, Any]]:
    records, method = [], SAMPLERS[-1]
    quantities = method.quantities(plan.model.states)
    names = [own.name for own in quantities if own.section == Section.COEFFICIENTS]
    for index, planned in enumerate(points):
        setting = Setting(plan.model.states, planned.point.dt, planned.facts)
        rows = method_rows(method, _as_one_chain(kept, index), 0, setting)
        records += [_record(planned, row, with_dt=False) for row in rows if row.quantity in names]
    return records


def _true_rates(plan: Plan, states: list[Array]) -> list[dict[str, Any]]:
    """From the study's surveyors, at each of its Δt."""
    records = []
    jobs = [(planned, job) for planned in plan.points for job, _ in planned.jobs]
    for planned, job in jobs:
        if job.surveyor and job.survey:
            system = planned.point.system()
            frames = np.array([grid_for(system).pack(own) for own in states])
            findings = job.surveyor.survey(system, frames, job.survey.goal, [job.seed])
            setting = Setting(plan.model.states, planned.point.dt, planned.facts)
            rows = surveyed_rows(job.surveyor, findings, [], setting)
            records += [_record(planned, row, with_dt=True) for row in rows]
    if records and any(Symmetry.SAME_LAW not in own.facts.symmetries for own in plan.points):
        log.warning(OWN_LAW)
    return records


def _print_table(records: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(records)
    shown = table.drop(columns="note")
    print("", shown.to_string(index=False, float_format="{:.5g}".format, na_rep="–"), sep="\n")
    for scheme, quantities, note in notes_table(table, ["scheme"]).to_numpy():
        print(f"{scheme} ({quantities}): {note}")


def _for_snapshots(path: Path) -> LoadedStudy:
    """The study's splittings, with the methods that frames alone can serve."""
    study = load_study(path).study
    if not (schemes := [name for name in study.sweep.scheme if name != SERIAL.name]):
        raise KmcEprError("sweep.scheme: the serial process has no error to measure; add another")
    methods = [DEFAULT_METHOD, *(method.name for method in surveyors(study.methods))]
    report = dict.fromkeys(study.report.model_fields_set)
    overrides: dict[str, Any] = {"methods": methods, "sweep": {"scheme": schemes}, "report": report}
    if study.run.is_transient:
        log.warning(TRANSIENT)
        overrides["run"] = {"regime": "stationary", "burn_in": 0}
    return load_study(path, overrides)


def analyze(
    study: Path,
    files: list[Path],
    values: list[int] | None,
    json: bool,
    column: str | None = None,
    force: bool = False,
) -> None:
    loaded = _for_snapshots(study)
    surveying = surveyors(loaded.study.methods)
    plan, sample = plan_study(loaded), FrameSample(KEPT_BYTES if surveying else 0)
    if "shape" in plan.axes:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    points = plan.points[:: len(plan.steps)]
    if len({planned.point.rates().state_count for planned in points}) > 1:
        raise KmcEprError("model.states: snapshots have one number of states; give only theirs")
    runs = _measure_runs(files, points, values or loaded.study.run.start_values, sample)
    kept = [frame for run in runs for frame in _after_burn_in(run, loaded.study.run.burn_in)]
    if not kept:
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")

    states = [sample.by_number[frame.number] for frame in kept if frame.number in sample.by_number]
    if surveying and not states:
        raise KmcEprError("run.burn_in: it leaves too few of so many snapshots; give only the last")
    tables = [_coefficients(plan, points, kept), _true_rates(plan, states)]
    read = sum(map(len, runs))
    if json:
        rows = [{name: _for_json(value) for name, value in r.items()} for t in tables for r in t]
        print(dumps({"frames_read": read, "frames_used": len(kept), "rows": rows}, indent=2))
        return
    print(f"{read} frame(s) read, {len(kept)} used after burn-in; whole lattice, 95% intervals.")
    for records in filter(None, tables):
        _print_table(records)


def _for_json(value: Any) -> Any:
    """JSON has no inf and no NaN."""
    if not isinstance(value, float) or isfinite(value):
        return value
    return None if np.isnan(value) else str(value)
