"""Finds each set-up's Δt, cost and caveats, and ranks the set-ups."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.statistics import NOT_EQUILIBRATED, TOO_SHORT
from kmc_epr.present.advice.largest_step import (
    exact_solutions,
    from_exact,
    from_summary,
    round_down,
)
from kmc_epr.results.tables import entropy_status, estimates_table, groups, varying_axes
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.study.jobs import Point

SOLVED_STATES = 1024
SOLVING_BUDGET = 2**23  # set-ups × states²
SETUP_AXES = ("hop_owner", "width", "cells")
WHY_RER = {
    "zero": "its EPR is zero, since it keeps detailed balance",
    "infinite": "its EPR is infinite, since some steps have no reverse",
    "undefined": "the model itself breaks detailed balance",
}


@dataclass
class Option:
    setup: dict[str, Any]
    quantity: str
    reason: str  # why the RER decides although the EPR was asked for
    parallel: bool
    dt: float | None = None
    basis: str | None = None
    extrapolated: bool = False
    synchronisations_per_time: float | None = None
    sites_exchanged_per_time: float | None = None
    spparks: str | None = None
    marks: list[str] = field(default_factory=list)


@dataclass
class Ranking:
    """The options for one physical system, best first."""

    system: dict[str, Any]
    options: list[Option]


def _range_marks(option: Option, dt: float, rows: pd.DataFrame, longest: float) -> list[str]:
    first, marks = rows.iloc[0], []
    if dt >= longest:
        marks.append("the tolerance would allow more; Δt stops at the largest studied, or 1/rate")
    if option.basis == "solved":
        return marks
    if not rows["dt"].min() <= dt <= rows["dt"].max():
        marks.append("Δt is outside the range that was studied")
        option.extrapolated = True
    small_step = SCHEMES[first["scheme"]].small_step
    if option.basis == "expansion" and dt * first["largest_rate"] > small_step:
        marks.append(
            f"Δt × the largest rate is above {small_step}, where the leading term "
            "is unchecked: the true error can be several times larger or smaller"
        )
        option.extrapolated = True
    return marks


def _option(
    setup: dict[str, Any], rows: pd.DataFrame, tolerance: float, wanted: str, solving_budget: float
) -> Option:
    first, point = rows.iloc[0], Point.from_json(rows["point"].iloc[0])
    limit, longest = tolerance * first["sites"], max(rows["dt"].max(), 1 / first["largest_rate"])
    solve = exact_solutions(point, min(SOLVED_STATES, solving_budget**0.5))
    status = entropy_status(rows)
    if solve and status == "finite" and solve(longest)["epr"] == inf:
        status = "infinite"
    reason = WHY_RER.get(status, "") if wanted == "epr" else ""
    option = Option(setup, "rer" if reason else wanted, reason, parallel=not first["conflict"])
    if first["conflict"]:
        option.marks.append(f"cannot run in parallel: {first['conflict']}")

    found = from_summary(rows, option.quantity, limit, longest)
    if solve:
        guess = found[0] if found and found[0] > 0 else longest
        found = from_exact(lambda dt: solve(dt)[option.quantity], limit, guess, longest), "solved"
    if not found or found[0] == 0:
        option.marks.append(f"the study gives no upper limit on its {option.quantity.upper()}")
        return option
    option.dt, option.basis = round_down(found[0]), found[1]
    option.marks += _range_marks(option, found[0], rows, longest)
    option.synchronisations_per_time = float(first["synchronisations_per_step"] / option.dt)
    option.sites_exchanged_per_time = float(first["exchanged_per_step"] / option.dt)
    if (point.decomposition, point.scheme, point.hop_owner) == ("sectors", "lie", "origin"):
        option.spparks = f"sector yes tstop {option.dt:g}"
    if option.basis in ("expansion", "direct"):
        flags = set(rows.loc[rows["quantity"] == option.quantity, "flag"])
        option.marks += [f"its run is {f}" for f in (NOT_EQUILIBRATED, TOO_SHORT) if f in flags]
        if option.quantity == "epr" and first["may_hide_one_way"]:
            option.marks.append("one-way steps of a higher order could make the true EPR infinite")
    return option


def _rank(option: Option) -> tuple[bool, bool, float, float]:
    return (
        option.dt is None,
        not option.parallel,
        option.synchronisations_per_time or inf,
        option.sites_exchanged_per_time or inf,
    )


def rank_options(summary: xr.Dataset, tolerance: float, quantity: str) -> list[Ranking]:
    """`tolerance` is per site and unit time."""
    if not 0 < tolerance < inf:
        raise KmcEprError(f"the tolerance must be a number above 0, not {tolerance:g}")
    table = estimates_table(summary)
    table = table[(table["method"] != "printed") & table["value"].notna()]
    varying = varying_axes(summary)
    choices = ["scheme", "decomposition", "width", *({"hop_owner"} & set(varying))]
    budget = SOLVING_BUDGET * summary.sizes["dt"] / summary["sites"].size
    rankings = []
    for system, rows in groups(table, [axis for axis in varying if axis not in SETUP_AXES]):
        options = [_option(*setup, tolerance, quantity, budget) for setup in groups(rows, choices)]
        rankings.append(Ranking(system, sorted(options, key=_rank)))
    return rankings
