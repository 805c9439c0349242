"""Finds each set-up's Δt, cost and caveats, and ranks the set-ups."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Status
from kmc_epr.geometry.lattice import shape_label
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import DEFAULT_METHOD, solvers, with_role
from kmc_epr.present.advice.largest_step import from_summary, round_down
from kmc_epr.present.advice.solving import Solutions, first_crossing, solutions_for
from kmc_epr.results.notes import HOW_TO_OBSERVE, STUCK
from kmc_epr.results.tables import entropy_status, estimates_table, groups, varying_axes
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.study.point import Point

SOLVED = "solved"  # the basis of a Δt that was found by solving afresh
# Predicted seconds for one solution: of one set-up, and of all together.
SOLVING_SECONDS, SOLVING_BUDGET = 1.05, 8.4
SETUP_AXES = ("hop_owner", "width", "cells")
WHY_RER = {
    Status.ZERO: "its EPR is zero, since it keeps detailed balance",
    Status.INFINITE: "its EPR is infinite, since some steps have no reverse",
}
IRREVERSIBLE = "the model itself breaks detailed balance"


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
    spparks_subdomain: str | None = None
    obstacle: str = ""  # why there is no Δt
    flags: list[str] = field(default_factory=list)  # those of the estimates that Δt rests on
    marks: list[str] = field(default_factory=list)


@dataclass
class Ranking:
    """The options for one physical system, best first."""

    system: dict[str, Any]
    options: list[Option]


def _mark_range(option: Option, dt: float, rows: pd.DataFrame) -> None:
    first = rows.iloc[0]
    if not rows["dt"].min() <= dt <= rows["dt"].max():
        option.marks.append("Δt is outside the range that was studied")
        option.extrapolated = True
    small_step = SCHEMES[first["scheme"]].small_step
    if option.basis in with_role(Role.LEADING_TERM) and dt * first["largest_rate"] > small_step:
        option.marks.append(
            f"Δt × the largest rate is above {small_step}, where the leading term "
            "is unchecked: the true error can be several times larger or smaller"
        )
        option.extrapolated = True


def _mark_doubts(option: Option, rows: pd.DataFrame) -> None:
    own = rows[(rows["quantity"] == option.quantity) & (rows["method"] == option.basis)]
    option.flags = [flag for flag in (NOT_EQUILIBRATED, TOO_SHORT) if flag in set(own["flag"])]
    option.marks += [f"its run is {flag}" for flag in option.flags]
    is_leading = option.basis in with_role(Role.LEADING_TERM)
    if is_leading and option.quantity == "epr" and own["may_hide_one_way"].any():
        option.marks.append("one-way steps of a higher order could make the true EPR infinite")


def _why_no_step(quantity: str, rows: pd.DataFrame) -> str:
    own = rows[rows["quantity"] == quantity]
    if len(unobserved := own[own["status"] == Status.UNOBSERVED]):
        if solvers(unobserved["method"]):
            return STUCK
        return f"the run saw nothing that tells the size of the error; {HOW_TO_OBSERVE}"
    if own.empty and len(absent := rows[rows["status"] == Status.UNDEFINED]):
        return f"{absent['method'].iloc[0]} is {absent['note'].iloc[0]}"
    mend = "run it for longer"
    if not own["value"].notna().any():
        mend = f"add `{DEFAULT_METHOD}` to its methods"
    return f"the study gives no upper limit on the {quantity.upper()}; {mend}"


def _spparks_advice(option: Option, point: Point) -> None:
    """SPPARKS halves each rank's subdomain along every axis."""
    partition = point.partition
    is_its_schedule = (point.scheme, point.hop_owner) == ("lie", "origin")
    halved = all(count % 2 == 0 for count in partition.cells)
    if is_its_schedule and partition.decomposition == "sectors" and halved:
        option.spparks = f"sector yes tstop {option.dt:g}"
        sides = tuple(2 * width for width in partition.mean_widths)
        option.spparks_subdomain = shape_label(sides if len(set(sides)) > 1 else sides[:1])


def _why_rer(rows: pd.DataFrame, point: Point, solve: Solutions | None, longest: float) -> str:
    """Why the EPR cannot decide, if it cannot."""
    if not point.reversible:
        return IRREVERSIBLE
    if solve and solve(longest)["epr"] == inf:
        return WHY_RER[Status.INFINITE]
    if solve and Symmetry.BALANCED in symmetries_of(point.system()):
        return WHY_RER[Status.ZERO]
    return WHY_RER.get(entropy_status(rows), "")


def _option(
    setup: dict[str, Any], rows: pd.DataFrame, tolerance: float, wanted: str, solving_budget: float
) -> Option:
    first, point = rows.iloc[0], Point.from_json(rows["point"].iloc[0])
    limit, longest = tolerance * first["sites"], max(rows["dt"].max(), 1 / first["largest_rate"])
    solve = solutions_for(point, longest, min(SOLVING_SECONDS, solving_budget))
    rows = rows[rows["method"].isin(with_role(Role.LEADING_TERM, Role.TRUE_RATE))]
    reason = _why_rer(rows, point, solve, longest) if wanted == "epr" else ""
    option = Option(setup, "rer" if reason else wanted, reason, parallel=not first["conflict"])
    if first["conflict"]:
        option.marks.append(f"cannot run in parallel: {first['conflict']}")

    found = from_summary(rows, option.quantity, limit, longest) if len(rows) else None
    if solve:
        guess = found[0] if found and found[0] > 0 else longest
        found = first_crossing(lambda dt: solve(dt)[option.quantity], limit, guess, longest), SOLVED
    if not found or found[0] == 0:
        option.obstacle = _why_no_step(option.quantity, rows)
        option.marks.append(option.obstacle)
        return option
    option.dt, option.basis = round_down(found[0]), found[1]
    option.synchronisations_per_time = float(first["synchronisations_per_step"] / option.dt)
    option.sites_exchanged_per_time = float(first["exchanged_per_step"] / option.dt)
    _spparks_advice(option, point)
    if found[0] >= longest:
        option.marks.append(
            "the tolerance would allow more; Δt stops at the largest studied, or 1/rate"
        )
    if option.basis != SOLVED:
        _mark_range(option, found[0], rows)
        _mark_doubts(option, rows)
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
    varying = varying_axes(summary)
    choices = ["scheme", "decomposition", "width", *({"hop_owner"} & set(varying))]
    budget = SOLVING_BUDGET * summary.sizes["dt"] / summary["sites"].size
    rankings = []
    for system, rows in groups(table, [axis for axis in varying if axis not in SETUP_AXES]):
        options = [_option(*setup, tolerance, quantity, budget) for setup in groups(rows, choices)]
        rankings.append(Ranking(system, sorted(options, key=_rank)))
    return rankings
