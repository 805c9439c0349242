"""Builds a study's summary dataset from any source of runs, one set-up at a time."""

from math import nan
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.run.labels import labelled
from kmc_epr.study.names import (
    BOUNDS,
    CURVE_KINDS,
    LONGEST_STEP,
    MOVE_RATE,
    PARTS,
    REFERENCE_CHAINS,
    REFERENCE_STOPPED,
    STOPPED,
    TEXT_COLUMNS,
)
from kmc_epr.summary.comparison import summarise_setup
from kmc_epr.summary.source import PointSummary, Source

# What the advice and the report take these facts to be, unless the source tells them.
UNKNOWN = {
    **{"conflict": "", "keeps_stationary_law": False, REFERENCE_CHAINS: 0},
    **dict.fromkeys((STOPPED, REFERENCE_STOPPED), 0.0),
    **dict.fromkeys(("dt", "sites", "length", "synchronisations_per_step"), nan),
    **dict.fromkeys((LONGEST_STEP, MOVE_RATE), nan),
}
CURVE_DIMENSIONS = {
    "history": ("start", "sample"),
    "history_time": ("sample",),
    **dict.fromkeys(("profile", "profile_low", "profile_high", "profile_position"), ("bin",)),
}


def _estimate_arrays(summaries: list[PointSummary]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Returns arrays [point, method, quantity], and the labels of the last two axes."""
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


def _padded(curves: list[Array | None], absent: float | str = nan) -> Array:
    """Stacks curves of any lengths along their last axis."""
    present = {index: curve for index, curve in enumerate(curves) if curve is not None}
    longest = np.max([curve.shape for curve in present.values()], axis=0)
    array = np.full((len(curves), *longest), absent, object if absent == "" else float)
    for index, curve in present.items():
        array[index, ..., : curve.shape[-1]] = curve
    return array


def _by_name(curves: list[dict[str, Array]], names: list[str], absent: float | str = nan) -> Array:
    """Stacks each point's curves as [point, name, ...]."""
    array = _padded([own.get(name) for own in curves for name in names], absent)
    return array.reshape(len(curves), len(names), *array.shape[1:])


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
            variables[name] = on_axes(_padded([s.curves.get(name) for s in summaries]), *dimensions)
    for kind in CURVE_KINDS:
        compared = [summary.compared.get(kind) for summary in summaries]
        if not (names := list(dict.fromkeys(name for c in compared if c for name in c.values))):
            continue
        labels = {f"{kind}.observable": names, "curve.part": PARTS, "curve.bound": BOUNDS}
        coordinates |= {name: _labels(list(words)) for name, words in labels.items()}
        index = f"{kind}.index"
        variables[f"{kind}.x"] = on_axes(_padded([c.x if c else None for c in compared]), index)
        values = _by_name([c.values if c else {} for c in compared], names)
        variables[f"{kind}.value"] = on_axes(values, *labels, index)
        if kind == "course":
            variances = _by_name([c.variances if c else {} for c in compared], names)
            flags = _by_name([c.flags if c else {} for c in compared], names, absent="")
            variables["course.variance"] = on_axes(variances, *labels, index)
            variables["course.flag"] = on_axes(flags, "course.observable", index)
        if any(c and c.margins for c in compared):
            margins = _by_name([c.margins if c else {} for c in compared], names)
            variables["course.margin"] = on_axes(margins, f"{kind}.observable", index)

    coordinates |= {name: _labels(values) for name, values in axes.items()}
    attributes = {"name": outline.name, "model": outline.model, "axes": list(axes)}
    regime = "transient" if outline.is_transient else "stationary"
    attributes |= {"history": outline.history, "regime": regime, "states": [], **outline.attributes}
    dataset = xr.Dataset(variables, coordinates, attributes)
    dataset = dataset.assign(
        per_length=dataset["value"] / dataset["length"],
        per_site=dataset["value"] / dataset["sites"],
    )
    return labelled(dataset)
