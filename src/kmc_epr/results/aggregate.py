"""Reads the stores of one point at a time, and builds the study's summary dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.statistics import estimate_mean
from kmc_epr.results.quantities import Row, exact_rows, find_burn_in, sampled_rows, skipped_row
from kmc_epr.results.store import load_arrays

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


def history_observable(request: Mapping[str, Any]) -> str:
    return "unlike_neighbours" if request["conserved"] else "coverage"


def _load(path: Path, job: str) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays, attributes = load_arrays(path, skip=("final_state", "chain"))
    if attributes["job"] != job:
        raise KmcEprError(f"{path} holds another job. Delete this store and run the study again.")
    return arrays, attributes


def _summarise_chains(
    request: Mapping[str, Any], point: Mapping[str, Any], stores: Mapping[str, Path]
) -> PointSummary:
    seeds = [_load(stores[job], job)[0] for job in point["traces"]]
    time, position = seeds[0].pop("time"), seeds[0].pop("position")
    draws = {name: np.concatenate([seed.pop(name) for seed in seeds]) for name in list(seeds[0])}
    if request["burn_in"] is None:
        skip = max(find_burn_in(draws, request["starts"] * len(seeds)), 1)
    else:
        skip = min(int(np.searchsorted(time, request["burn_in"] * (1 - 1e-12))), len(time) - 1)
    rows = sampled_rows(draws, skip, point["facts"], point["coordinates"]["dt"], request["states"])

    bins = np.moveaxis(draws["profile"][:, skip:], 2, 0)
    profile = [estimate_mean(series.astype(float), diagnose=False) for series in bins]
    history = draws[history_observable(request)].reshape(len(seeds), -1, len(time)).mean(axis=0)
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
    request: Mapping[str, Any], point: Mapping[str, Any], stores: Mapping[str, Path]
) -> PointSummary:
    summary = _summarise_chains(request, point, stores) if point["traces"] else PointSummary([])
    for job in point["exact"]:
        values, attributes = _load(stores[job], job)
        reason = attributes.get("out_of_reach")
        summary.rows += (
            [skipped_row("exact", reason)] if reason else exact_rows(values, point["facts"])
        )
    summary.rows += [skipped_row(*skipped) for skipped in point["skipped"].items()]
    return summary


def _estimate_arrays(summaries: list[PointSummary]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Arrays [point, method, quantity], and the labels of the last two axes."""
    methods = list(dict.fromkeys(row.method for s in summaries for row in s.rows))
    quantities = list(dict.fromkeys(row.quantity for s in summaries for row in s.rows))
    shape = (len(summaries), len(methods), len(quantities))
    arrays = {
        name: np.full(shape, np.nan) for name in ("value", "ci_low", "ci_high", "ess", "r_hat")
    }
    arrays |= {name: np.full(shape, "", object) for name in ("flag", "note")}
    for index, summary in enumerate(summaries):
        for row in summary.rows:
            place = (index, methods.index(row.method), quantities.index(row.quantity))
            for name, value in (vars(row.estimate) | {"note": row.note}).items():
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
    # Fixed-width strings would be cut when users join summaries.
    return np.array(values, object if isinstance(values[0], str) else None)


def aggregate(request: Mapping[str, Any], stores: Mapping[str, Path]) -> xr.Dataset:
    """`stores` maps each job's name to its store. The points run through the axes in C order."""
    points, axes = request["points"], request["axes"]
    summaries = [_summarise_point(request, point, stores) for point in points]

    def on_axes(values: Array, *more: str) -> tuple[tuple[str, ...], Array]:
        return (*axes, *more), values.reshape(*map(len, axes.values()), *values.shape[1:])

    arrays, coordinates = _estimate_arrays(summaries)
    variables = {name: on_axes(array, "method", "quantity") for name, array in arrays.items()}
    for name in points[0]["facts"]:
        variables[name] = on_axes(_labels([point["facts"][name] for point in points]))
    variables["burn_in"] = on_axes(np.array([summary.burn_in for summary in summaries]))
    if any(summary.curves for summary in summaries):
        coordinates["start"] = _labels(request["starts"])
        for name, dimensions in CURVE_DIMENSIONS.items():
            variables[name] = on_axes(_curve_array(summaries, name), *dimensions)

    coordinates |= {name: _labels(values) for name, values in axes.items()}
    attributes = {"name": request["name"], "model": request["model"], "axes": list(axes)}
    dataset = xr.Dataset(
        variables, coordinates, attributes | {"history": history_observable(request)}
    )
    return dataset.assign(
        per_length=dataset["value"] / dataset["length"],
        per_site=dataset["value"] / dataset["sites"],
    )
