"""Brings what an earlier format stored up to the present one, in memory.

Each step describes its format as it was released, so it names methods and schemes of its own.

    Format 1 → 2   A summary gains `status`, `keeps_stationary_law` and the attribute `regime`.
                   Trace stores only gain attributes.
    Format 2 → 3   A summary gains facts about its points, and attributes for its verdict. A trace
                   store's chains need not be numbered from 0. Both gain what labels.py adds.
    Format 3 → 4   A transient's summary gains `course.variance` and `course.flag`, and a program's
                   `course.margin`. Traces gain the attribute `core_seconds`. A program's trace
                   gains `rows`, and its `part` counts resets of the clock, not runs.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.estimates.estimate import OUT_OF_REACH, TOO_SHORT, Status
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.reading import read_study_file
from kmc_epr.summary import notes

ERRORS = ["A", "D", "E", "W", "epr", "rer", "discrepancy"]
ROUNDING = 1e-12  # an EPR below this share of the RER
NOISE = 1e-28  # per site, in units of the largest rate: all that rounding leaves of a zero A


def _rename_axes(summary: xr.Dataset) -> xr.Dataset:
    """A swept parameter gives way to a name that summaries have gained since."""
    gained = ("status", "keeps_stationary_law", "estimator")
    axes = {axis: f"model.{axis}" if axis in gained else axis for axis in summary.attrs["axes"]}
    renamed = {old: new for old, new in axes.items() if old != new and old in summary.coords}
    return summary.rename(renamed).assign_attrs(axes=list(axes.values()))


def _same_law(summary: xr.Dataset) -> xr.DataArray:
    by_bond = np.vectorize(lambda point: json.loads(point)["hop_owner"] == "bond")
    one_owner = ~summary["may_hide_one_way"] | xr.apply_ufunc(by_bond, summary["point"])
    return (summary["violation"] == "") & one_owner


def _proved_zero(summary: xr.Dataset) -> xr.DataArray:
    quantity, reversible = summary["quantity"], summary["violation"] == ""
    two_way = reversible & ~summary["may_hide_one_way"]
    balanced = two_way & summary["scheme"].isin(["strang", "random_lie"])
    value = abs(summary["value"])
    rer = value.where(quantity.isin(["A", "rer"])).max("quantity")
    return (summary["method"] != "printed") & (
        balanced & quantity.isin(["E", "epr"]) & (value <= ROUNDING * rer + NOISE)
        | two_way & quantity.isin(["W", "one_way_flux"]) & (value == 0)
        | _same_law(summary) & (quantity == "tv") & (value <= ROUNDING**0.5)
    )


def _unobserved(summary: xr.Dataset) -> xr.DataArray:
    value, is_error = summary["value"], summary["quantity"].isin(ERRORS)
    varies = summary["ci_high"] > summary["ci_low"]
    saw_nothing = ~xr.where(
        is_error, (varies & is_error).any("quantity"), varies.any(["method", "quantity"])
    )
    noise = NOISE * summary["sites"] * summary["largest_rate"] ** summary["order"]
    only_noise = ((summary["quantity"] == "A") & (value <= noise)).any("quantity")
    return xr.where(
        summary["method"] == "exact",
        ~(abs(value) > 0).any("quantity"),
        saw_nothing | is_error & (only_noise | (value == 0)),
    )


def _add_status(summary: xr.Dataset) -> xr.Dataset:
    """Derives each status from the numbers and facts. The numbers and each true note stay."""
    value = summary["value"]
    status = xr.full_like(summary["note"], "", object)
    for name, applies in (  # the last that applies holds
        (Status.FINITE, value.notnull()),
        (Status.UNOBSERVED, value.notnull() & _unobserved(summary)),
        (Status.ZERO, _proved_zero(summary)),
        (Status.INFINITE, np.isinf(value)),
        (Status.UNDEFINED, summary["flag"] == OUT_OF_REACH),
    ):
        status = status.where(~applies, name.value)
    # Format 1 said "keeps detailed balance" of any EPR that came out as 0.
    is_entropy = summary["quantity"].isin(["E", "epr"]) & (summary["method"] != "printed")
    rer = value.where(summary["quantity"] == "rer").max("quantity")
    unproved = is_entropy & (status == Status.FINITE.value) & (value <= ROUNDING * rer)
    note = summary["note"].astype(object).where(~unproved, "")
    reason = xr.where(summary["method"] == "exact", notes.UNOBSERVED_STUCK, notes.UNOBSERVED)
    note = note.where(status != Status.UNOBSERVED.value, reason)
    refuted = ((summary["quantity"] == "tv") & (status == Status.FINITE.value)).any(
        ["method", "quantity"]
    )
    return summary.assign(
        status=status, note=note, keeps_stationary_law=_same_law(summary) & ~refuted
    )


def _add_facts(summary: xr.Dataset) -> xr.Dataset:
    """A reference had as many chains as its points. The other facts were not measured."""
    unknown = xr.full_like(summary["sites"], np.nan, float)
    facts = dict.fromkeys(
        ("run.stopped", "reference.stopped", "run.longest_step", "reference.move_rate"), unknown
    )
    return summary.assign(facts | {"reference.chains": summary.get("run.chains", unknown)})


def _add_to_course(summary: xr.Dataset) -> xr.Dataset:
    """Of the flags, only that for under four chains can be told from the numbers."""
    value = summary["course.value"]
    is_few = np.minimum(summary["run.chains"], summary["reference.chains"]) < 4
    is_short = value.isel({"curve.part": -1, "curve.bound": 0}, drop=True).notnull() & is_few
    flag = xr.where(is_short, TOO_SHORT, "").astype(object)
    variance = (value.dims, np.full(value.shape, np.nan))
    return summary.assign({"course.variance": variance, "course.flag": (flag.dims, flag.data)})


def _old_criterion(path: Path) -> str:
    """Before format 3, only the report's copy of the study had it."""
    with suppress(ValueError):  # a copy that is gone or spoilt must not keep the summary shut
        if path.suffix == ".zarr":
            report = read_study_file(path.with_name("study.yaml"))[0].get("report", {})
            return Criterion.model_validate(report).model_dump_json()
    return Criterion().model_dump_json()


def without_json_text(attributes: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, a netCDF file held its lists as JSON text, and named those."""
    attributes = dict(attributes)
    in_json = json.loads(attributes.pop("attributes_in_json", "[]"))
    return attributes | {name: json.loads(attributes[name]) for name in in_json}


def migrate(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The attribute `format_version` still tells which format was stored."""
    if "axes" not in dataset.attrs:  # it is no summary
        return dataset
    # Format 1 kept no names of states, and its figures spoke of coverage.
    dataset.attrs = {"regime": "stationary", "states": ["empty", "occupied"]} | dataset.attrs
    if "criterion" not in dataset.attrs:
        dataset.attrs["criterion"] = _old_criterion(path)
    dataset = _rename_axes(dataset)
    # One that was opened and saved as netCDF has the additions already, and may have lost an axis.
    if dataset.attrs["format_version"] < 2 and "status" not in dataset:
        dataset = _add_status(dataset)
    is_of_format_3 = dataset.attrs["format_version"] >= 3 or "reference.chains" in dataset
    if not is_of_format_3 and "sites" in dataset:
        dataset = _add_facts(dataset)
    has_course = {"course.value", "run.chains", "reference.chains"} <= dataset.keys()
    if has_course and "course.flag" not in dataset and "curve.part" in dataset.dims:
        dataset = _add_to_course(dataset)
    return dataset
