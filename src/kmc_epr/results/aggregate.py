"""Reads the stores of one point at a time, and builds the study's summary dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import Status
from kmc_epr.estimates.statistics import estimate_mean
from kmc_epr.methods.registry import solvers, surveyors
from kmc_epr.results.findings import stored_findings
from kmc_epr.results.request import PointRequest, SummaryRequest
from kmc_epr.results.rows import (
    Row,
    Setting,
    automatic_burn_in,
    sampled_rows,
    skipped_row,
    solved_rows,
    surveyed_rows,
)
from kmc_epr.results.store import load_arrays
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.names import TEXT_COLUMNS

HISTORY_SAMPLES = 201


@dataclass
class PointSummary:
    rows: list[Row]
    burn_in: float = np.nan
    curves: dict[str, Array] = field(default_factory=dict)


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


def summarise_chains(
    request: SummaryRequest, point: PointRequest, seeds: list[dict[str, Array]]
) -> PointSummary:
    """Pools the chains of one point. `seeds` holds each job's arrays, and is used up."""
    time, position = seeds[0].pop("time"), seeds[0].pop("position")
    draws = {name: np.concatenate([seed.pop(name) for seed in seeds]) for name in list(seeds[0])}
    if request.burn_in is None:
        skip = max(automatic_burn_in(draws, point.samplers, request.starts * len(seeds)), 1)
    else:
        skip = min(int(np.searchsorted(time, request.burn_in * (1 - 1e-12))), len(time) - 1)
    rows = sampled_rows(point.samplers, draws, skip, Setting(request.states, point.dt, point.facts))

    bins = np.moveaxis(draws["profile"][:, skip:], 2, 0)
    profile = [estimate_mean(series.astype(float), diagnose=False) for series in bins]
    history = draws[request.history].reshape(len(seeds), -1, len(time)).mean(axis=0)
    thinned = slice(None, None, -(-len(time) // HISTORY_SAMPLES))
    curves = {
        "history": history[:, thinned].copy(),
        "history_time": time[thinned].copy(),
        "profile": np.array([estimate.value for estimate in profile]),
        "profile_low": np.clip([estimate.ci_low for estimate in profile], 0, 1),
        "profile_high": np.clip([estimate.ci_high for estimate in profile], 0, 1),
        "profile_position": position,
    }
    return PointSummary(rows, float(time[skip]), curves)


def _summarise_point(
    request: SummaryRequest, point: PointRequest, stores: Mapping[str, Path]
) -> PointSummary:
    summary, setting = PointSummary([]), Setting(request.states, point.dt, point.facts)
    if point.chains:
        summary = summarise_chains(request, point, [_load(stores[j], j)[0] for j in point.chains])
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


def _point_variables(point: PointRequest, summary: PointSummary) -> dict[str, Any]:
    """Of the symmetries, the statuses tell the rest. A solution may have refuted one."""
    variables = vars(point.facts) | {"point": point.point}
    symmetries = variables.pop("symmetries")
    variables["may_hide_one_way"] = Symmetry.TWO_WAY not in symmetries
    variables["keeps_stationary_law"] = Symmetry.SAME_LAW in symmetries and not any(
        row.quantity == "tv" and row.estimate.status == Status.FINITE for row in summary.rows
    )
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
    curves = {index: s.curves[name] for index, s in enumerate(summaries) if s.curves}
    longest = np.max([curve.shape for curve in curves.values()], axis=0)
    array = np.full((len(summaries), *longest), np.nan)
    for index, curve in curves.items():
        array[index, ..., : curve.shape[-1]] = curve
    return array


def _labels(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        # Fixed-width strings would be cut when users join summaries.
        return np.array(list(map(str, values)), object)
    return np.array(values)


def aggregate(request: SummaryRequest, stores: Mapping[str, Path]) -> xr.Dataset:
    """The summary. `stores` maps each job's name to its store."""
    points, axes = request.points, request.axes
    summaries = [_summarise_point(request, point, stores) for point in points]

    def on_axes(values: Array, *more: str) -> tuple[tuple[str, ...], Array]:
        return (*axes, *more), values.reshape(*map(len, axes.values()), *values.shape[1:])

    arrays, coordinates = _estimate_arrays(summaries)
    variables = {name: on_axes(array, "method", "quantity") for name, array in arrays.items()}
    by_point = list(map(_point_variables, points, summaries))
    for name in by_point[0]:
        variables[name] = on_axes(_labels([own[name] for own in by_point]))
    variables["burn_in"] = on_axes(np.array([summary.burn_in for summary in summaries]))
    if any(summary.curves for summary in summaries):
        coordinates["start"] = _labels(request.starts)
        for name, dimensions in CURVE_DIMENSIONS.items():
            variables[name] = on_axes(_curve_array(summaries, name), *dimensions)

    coordinates |= {name: _labels(values) for name, values in axes.items()}
    attributes: dict[str, Any] = {"name": request.name, "model": request.model, "axes": list(axes)}
    attributes |= {
        "history": request.history,
        "states": list(request.states),
        "budget": request.budget,
    }
    dataset = xr.Dataset(variables, coordinates, attributes)
    return dataset.assign(
        per_length=dataset["value"] / dataset["length"],
        per_site=dataset["value"] / dataset["sites"],
    )
