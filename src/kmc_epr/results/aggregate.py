"""Builds the study's summary dataset, one point at a time."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.registry import BIAS_METHOD
from kmc_epr.results.comparison import BOUNDS, PARTS
from kmc_epr.results.point_summary import PointSummary, load_job, summarise_point
from kmc_epr.results.pools import Arrays, pooled
from kmc_epr.results.request import PointRequest, SummaryRequest
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.names import CHAINS, CURVE_KINDS, END, TEXT_COLUMNS

CURVE_DIMENSIONS = {
    "history": ("start", "sample"),
    "history_time": ("sample",),
    **dict.fromkeys(("profile", "profile_low", "profile_high", "profile_position"), ("bin",)),
}


def _point_variables(
    request: SummaryRequest, point: PointRequest, summary: PointSummary
) -> dict[str, Any]:
    """Of the symmetries, the statuses tell the rest. A solution may have refuted one."""
    variables = vars(point.facts) | {"point": point.point}
    symmetries = variables.pop("symmetries")
    variables["may_hide_one_way"] = Symmetry.TWO_WAY not in symmetries
    variables["keeps_stationary_law"] = Symmetry.SAME_LAW in symmetries and not any(
        row.estimate.status == Status.FINITE
        for row in summary.rows
        if row.quantity == "tv" or (row.method == BIAS_METHOD and not request.is_transient)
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
        return pooled([load_job(stores[job], job)[0] for job in jobs]) if jobs else None

    summaries = [
        summarise_point(request, own, stores, reference(tuple(own.reference))) for own in points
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
