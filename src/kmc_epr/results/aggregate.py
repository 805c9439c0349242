"""Reads the stores of one point at a time, and builds the study's summary dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.observables import DENSITY_PROFILE
from kmc_epr.methods.registry import BIAS_METHOD, solvers, surveyors
from kmc_epr.results.comparison import BOUNDS, PARTS, Curves, bias_rows, courses, profiles
from kmc_epr.results.findings import stored_findings
from kmc_epr.results.layout import STEPS_TAKEN
from kmc_epr.results.pools import Arrays, Pool, pooled
from kmc_epr.results.request import PointRequest, SummaryRequest
from kmc_epr.results.rows import (
    Row,
    Setting,
    observables_heading,
    sampled_rows,
    skipped_row,
    solved_rows,
    surveyed_rows,
    unsplit_rows,
)
from kmc_epr.results.store import load_arrays
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.names import CHAINS, CURVE_KINDS, END, TEXT_COLUMNS
from kmc_epr.study.point import Point
from kmc_epr.study.timing import merged_times

HISTORY_SAMPLES = 201


@dataclass
class PointSummary:
    rows: list[Row]
    burn_in: float = np.nan
    curves: dict[str, Array] = field(default_factory=dict)
    compared: dict[str, Curves] = field(default_factory=dict)  # by one of CURVE_KINDS
    chains: int = 0
    mean_step: float = 0.0  # under SPPARKS's rule


CURVE_DIMENSIONS = {
    "history": ("start", "sample"),
    "history_time": ("sample",),
    **dict.fromkeys(("profile", "profile_low", "profile_high", "profile_position"), ("bin",)),
}


def _load(path: Path, job: str) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays, attributes = load_arrays(path, skip=("final_state", "chain"))
    if attributes["job"] != job:
        raise KmcEprError(f"{path} holds another job. Delete this store and run the study again.")
    return arrays, attributes


def _setting(request: SummaryRequest, point: PointRequest) -> Setting:
    times = merged_times(point.times) if point.times else None
    return Setting(request.states, point.dt, point.facts, request.moves, times)


def _plain_curves(request: SummaryRequest, pool: Pool) -> dict[str, Array]:
    history = (
        pool.draws[request.history].reshape(-1, len(request.starts), len(pool.time)).mean(axis=0)
    )
    thinned = slice(None, None, -(-len(pool.time) // HISTORY_SAMPLES))
    curves = {"history": history[:, thinned].copy(), "history_time": pool.time[thinned].copy()}
    if DENSITY_PROFILE in pool.draws:
        value, low, high = pool.profiles[DENSITY_PROFILE]
        curves |= {"profile": value, "profile_low": low.clip(0, 1), "profile_high": high.clip(0, 1)}
        curves["profile_position"] = pool.position
    return curves


def summarise_chains(
    request: SummaryRequest,
    point: PointRequest,
    seeds: list[Arrays],
    reference: Arrays | None = None,
) -> PointSummary:
    """`seeds` holds each job's arrays, and is used up. `reference` holds the pooled serial ones."""
    setting, partition = _setting(request, point), Point.from_json(point.point).partition
    split = Pool.of(pooled(seeds), request, point, partition) if seeds else None
    serial = Pool.of(reference, request, point, partition, point.view) if reference else None
    pool = split or serial
    assert pool
    rows = sampled_rows(point.samplers, pool.draws, pool.skip, setting)
    if not split:
        heading = observables_heading(request.methods)
        rows = unsplit_rows(request.methods, setting) + [
            row._replace(method=heading) for row in rows
        ]
    summary = PointSummary(
        rows, float(pool.time[pool.skip]), _plain_curves(request, pool), chains=pool.chain_count
    )
    if STEPS_TAKEN in pool.draws:
        summary.mean_step = pool.mean_step()
    if request.is_transient:
        summary.compared["course"] = courses(split, serial, setting)
    if split and serial and BIAS_METHOD in point.samplers:
        observed = [row for row in rows if row.method == observables_heading(point.samplers)]
        unsplit = sampled_rows((), serial.draws, serial.skip, setting)
        summary.rows += bias_rows(observed, unsplit, setting, request.conserved)
        summary.compared["across"] = profiles(split, serial)
    return summary


def _summarise_point(
    request: SummaryRequest,
    point: PointRequest,
    stores: Mapping[str, Path],
    reference: Arrays | None,
) -> PointSummary:
    summary, setting = PointSummary([]), _setting(request, point)
    if point.chains or reference:
        seeds = [_load(stores[job], job)[0] for job in point.chains]
        summary = summarise_chains(request, point, seeds, reference)
    for surveyor in surveyors(point.solutions):
        job = point.solutions[surveyor.name]
        findings = stored_findings(*_load(stores[job], job))
        summary.rows += surveyed_rows(surveyor, findings, summary.rows, setting)
    for solver in solvers(point.solutions):
        job = point.solutions[solver.name]
        arrays, attributes = _load(stores[job], job)
        if reason := attributes.get("out_of_reach"):
            summary.rows.append(skipped_row(solver.name, reason, setting))
        else:
            summary.rows += solved_rows(solver, {k: float(v) for k, v in arrays.items()}, setting)
    summary.rows += [skipped_row(*skipped, setting) for skipped in point.skipped.items()]
    return summary


def _point_variables(
    request: SummaryRequest, point: PointRequest, summary: PointSummary
) -> dict[str, Any]:
    """Of the symmetries, the statuses tell the rest. A solution may have refuted one."""
    variables = vars(point.facts) | {"point": point.point}
    symmetries = variables.pop("symmetries")
    variables["may_hide_one_way"] = Symmetry.TWO_WAY not in symmetries
    variables["keeps_stationary_law"] = Symmetry.SAME_LAW in symmetries and not any(
        row.quantity == "tv" and row.estimate.status == Status.FINITE for row in summary.rows
    )
    variables[CHAINS] = summary.chains
    if "dt" not in request.axes:
        variables["dt"] = summary.mean_step
    if point.times:
        variables[END] = point.times[0].end
    return variables


def _estimate_arrays(summaries: list[PointSummary]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Arrays [point, method, quantity], and the labels of the last two axes."""
    methods = list(dict.fromkeys(row.method for s in summaries for row in s.rows))
    quantities = list(dict.fromkeys(row.quantity for s in summaries for row in s.rows))
    shape = (len(summaries), len(methods), len(quantities))
    arrays = {
        name: np.full(shape, np.nan) for name in ("value", "ci_low", "ci_high", "ess", "r_hat")
    }
    arrays |= {name: np.full(shape, "", object) for name in TEXT_COLUMNS}
    for index, summary in enumerate(summaries):
        for row in summary.rows:
            place = (index, methods.index(row.method), quantities.index(row.quantity))
            for name, value in row.fields().items():
                arrays[name][place] = value
    return arrays, {"method": _labels(methods), "quantity": _labels(quantities)}


def _curve_array(summaries: list[PointSummary], name: str) -> Array:
    """Curves differ in length between points, so the shorter ones are padded."""
    curves = {index: s.curves[name] for index, s in enumerate(summaries) if name in s.curves}
    longest = np.max([curve.shape for curve in curves.values()], axis=0)
    array = np.full((len(summaries), *longest), np.nan)
    for index, curve in curves.items():
        array[index, ..., : curve.shape[-1]] = curve
    return array


def _compared_arrays(summaries: list[PointSummary], kind: str) -> tuple[list[str], Array, Array]:
    """The observables, x as [point, index], and values [point, observable, part, bound, index]."""
    curves = {index: s.compared[kind] for index, s in enumerate(summaries) if kind in s.compared}
    names = list(dict.fromkeys(name for own in curves.values() for name in own.values))
    x = np.full((len(summaries), max(len(own.x) for own in curves.values())), np.nan)
    values = np.full((len(summaries), len(names), len(PARTS), len(BOUNDS), x.shape[1]), np.nan)
    for index, own in curves.items():
        x[index, : len(own.x)] = own.x
        for name, curve in own.values.items():
            values[index, names.index(name), ..., : len(own.x)] = curve
    return names, x, values


def _labels(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        # Fixed-width strings would be cut when users join summaries.
        return np.array(list(map(str, values)), object)
    return np.array(values)


def aggregate(request: SummaryRequest, stores: Mapping[str, Path]) -> xr.Dataset:
    """The summary. `stores` maps each job's name to its store."""
    points, axes = request.points, request.axes

    @lru_cache(maxsize=1)
    def reference(jobs: tuple[str, ...]) -> Arrays | None:
        return pooled([_load(stores[job], job)[0] for job in jobs]) if jobs else None

    summaries = [
        _summarise_point(request, own, stores, reference(tuple(own.reference))) for own in points
    ]

    def on_axes(values: Array, *more: str) -> tuple[tuple[str, ...], Array]:
        return (*axes, *more), values.reshape(*map(len, axes.values()), *values.shape[1:])

    arrays, coordinates = _estimate_arrays(summaries)
    variables = {name: on_axes(array, "method", "quantity") for name, array in arrays.items()}
    by_point = [_point_variables(request, *own) for own in zip(points, summaries, strict=True)]
    for name in by_point[0]:
        variables[name] = on_axes(_labels([own[name] for own in by_point]))
    variables["burn_in"] = on_axes(np.array([summary.burn_in for summary in summaries]))
    if any(summary.curves for summary in summaries):
        coordinates["start"] = _labels(request.starts)
        for name, dimensions in CURVE_DIMENSIONS.items():
            if any(name in summary.curves for summary in summaries):
                variables[name] = on_axes(_curve_array(summaries, name), *dimensions)
    for kind in CURVE_KINDS:
        if any(kind in summary.compared for summary in summaries):
            names, x, values = _compared_arrays(summaries, kind)
            labels = {f"{kind}.observable": names, "curve.part": PARTS, "curve.bound": BOUNDS}
            coordinates |= {name: _labels(list(own)) for name, own in labels.items()}
            variables[f"{kind}.x"] = on_axes(x, f"{kind}.index")
            variables[f"{kind}.value"] = on_axes(values, *labels, f"{kind}.index")

    coordinates |= {name: _labels(values) for name, values in axes.items()}
    attributes: dict[str, Any] = {"name": request.name, "model": request.model, "axes": list(axes)}
    attributes |= {
        "history": request.history,
        "states": list(request.states),
        "budget": request.budget,
        "regime": "transient" if request.is_transient else "stationary",
    }
    dataset = xr.Dataset(variables, coordinates, attributes)
    return dataset.assign(
        per_length=dataset["value"] / dataset["length"],
        per_site=dataset["value"] / dataset["sites"],
    )
