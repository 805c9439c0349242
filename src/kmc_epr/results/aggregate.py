"""Builds a study's summary dataset from any source of runs, one set-up at a time."""

from math import nan
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.results.comparison import summarise_setup
from kmc_epr.results.source import PointSummary, Source
from kmc_epr.study.names import BOUNDS, CURVE_KINDS, PARTS, TEXT_COLUMNS

# What the advice and the report take these facts to be, unless the source tells them.
UNKNOWN = {"conflict": "", "keeps_stationary_law": False} | dict.fromkeys(
    ("dt", "sites", "length", "synchronisations_per_step"), nan
)
CURVE_DIMENSIONS = {
    "history": ("start", "sample"),
    "history_time": ("sample",),
    **dict.fromkeys(("profile", "profile_low", "profile_high", "profile_position"), ("bin",)),
}


def _estimate_arrays(summaries: list[PointSummary]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Arrays [point, method, quantity], and the labels of the last two axes."""
    methods = list(dict.fromkeys(row.method for s in summaries for row in s.rows))
    quantities = list(dict.fromkeys(row.quantity for s in summaries for row in s.rows))
    shape = (len(summaries), len(methods), len(quantities))
    arrays = {name: np.full(shape, nan) for name in (*BOUNDS, "ess", "r_hat")}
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
    array = np.full((len(summaries), *longest), nan)
    for index, curve in curves.items():
        array[index, ..., : curve.shape[-1]] = curve
    return array


def _compared_arrays(summaries: list[PointSummary], kind: str) -> tuple[list[str], Array, Array]:
    """The observables, x as [point, index], and values [point, observable, part, bound, index]."""
    curves = {index: s.compared[kind] for index, s in enumerate(summaries) if kind in s.compared}
    names = list(dict.fromkeys(name for curve in curves.values() for name in curve.values))
    x = np.full((len(summaries), max(len(curve.x) for curve in curves.values())), nan)
    values = np.full((len(summaries), len(names), len(PARTS), len(BOUNDS), x.shape[1]), nan)
    for index, curve in curves.items():
        x[index, : len(curve.x)] = curve.x
        for name, parts in curve.values.items():
            values[index, names.index(name), ..., : len(curve.x)] = parts
    return names, x, values


def _labels(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        # Fixed-width strings would be cut when users join summaries.
        return np.array(list(map(str, values)), object)
    return np.array(values)


def aggregate(source: Source) -> xr.Dataset:
    outline, axes = source.outline, source.outline.axes
    summaries = [summarise_setup(source, setup) for setup in outline.setups]

    def on_axes(values: Array, *more: str) -> tuple[tuple[str, ...], Array]:
        return (*axes, *more), values.reshape(*map(len, axes.values()), *values.shape[1:])

    arrays, coordinates = _estimate_arrays(summaries)
    variables = {name: on_axes(array, "method", "quantity") for name, array in arrays.items()}
    facts = [UNKNOWN | summary.facts for summary in summaries]
    for name in (name for name in facts[0] if name not in axes):
        variables[name] = on_axes(_labels([of_point[name] for of_point in facts]))
    if any(summary.curves for summary in summaries):
        coordinates["start"] = _labels(list(outline.starts))
        for name, dimensions in CURVE_DIMENSIONS.items():
            if any(name in summary.curves for summary in summaries):
                variables[name] = on_axes(_curve_array(summaries, name), *dimensions)
    for kind in CURVE_KINDS:
        if any(kind in summary.compared for summary in summaries):
            names, x, values = _compared_arrays(summaries, kind)
            labels = {f"{kind}.observable": names, "curve.part": PARTS, "curve.bound": BOUNDS}
            coordinates |= {name: _labels(list(words)) for name, words in labels.items()}
            variables[f"{kind}.x"] = on_axes(x, f"{kind}.index")
            variables[f"{kind}.value"] = on_axes(values, *labels, f"{kind}.index")

    coordinates |= {name: _labels(values) for name, values in axes.items()}
    attributes = {"name": outline.name, "model": outline.model, "axes": list(axes)}
    regime = "transient" if outline.is_transient else "stationary"
    attributes |= {"history": outline.history, "regime": regime, "states": [], **outline.attributes}
    dataset = xr.Dataset(variables, coordinates, attributes)
    return dataset.assign(
        per_length=dataset["value"] / dataset["length"],
        per_site=dataset["value"] / dataset["sites"],
    )
