"""Ranks the set-ups of each physical system by the largest Δt that keeps an entropy rate small."""

from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate, Status
from kmc_epr.methods.protocol import DEFAULT_GOAL, Role
from kmc_epr.methods.registry import DEFAULT_METHOD, solvers, with_role
from kmc_epr.present.advice.probes import NoEntropy, Question, find_probe
from kmc_epr.present.advice.search import (
    Cap,
    RateAtStep,
    SafeStep,
    last_safe_reading,
    within_leading_range,
)
from kmc_epr.present.advice.spparks import SpparksAdvice
from kmc_epr.results.ends import traces_by_point
from kmc_epr.results.notes import HOW_TO_OBSERVE, STUCK
from kmc_epr.results.tables import (
    entropy_status,
    estimates_table,
    groups,
    is_compared,
    is_transient,
    rows_of,
    split_only,
    those_in,
    varying_axes,
)
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.study.names import END
from kmc_epr.study.point import Point

Labels = dict[str, Any]  # by axis
SetUpRows = tuple[Labels, pd.DataFrame]

SETUP_AXES = ("hop_owner", "width", "cells")
PROVED = "symmetry"  # the basis of a splitting that has no error
WHY_RER = {
    Status.ZERO: "its EPR is zero, since it keeps detailed balance",
    Status.INFINITE: "its EPR is infinite, since some steps have no reverse",
}
IRREVERSIBLE = "the model itself breaks detailed balance"
TRANSIENT = "a transient run has no EPR; this is its mean over the run"
UNMEASURED = "its true EPR cannot be measured, and may be infinite"


@dataclass
class SiteRate:
    """A rate per site and unit time, with its 95% interval."""

    dt: float
    value: float
    ci_low: float
    ci_high: float

    @classmethod
    def of(cls, reading: RateAtStep, sites: int) -> "SiteRate":
        rate = reading.rate.times(1 / sites)
        return cls(*map(float, (reading.dt, rate.value, rate.ci_low, rate.ci_high)))


@dataclass
class Option(SpparksAdvice):
    setup: Labels
    quantity: str
    reason: str  # why the RER decides although the EPR was asked for
    parallel: bool
    keeps_stationary_law: bool
    dt: float | None = None
    basis: str | None = None
    confirmed: bool = False  # by a true rate at that Δt
    extrapolated: bool = False  # from the leading term instead
    capped_by: Cap | None = None
    error: SiteRate | None = None
    peak: SiteRate | None = None  # if even that is within the tolerance
    synchronisations_per_time: float | None = None
    sites_exchanged_per_time: float | None = None
    obstacle: str = ""  # why there is no Δt
    flags: list[str] = field(default_factory=list)  # those of the estimates that Δt rests on
    marks: list[str] = field(default_factory=list)


@dataclass
class Ranking:
    """The options for one physical system, best first."""

    system: Labels
    options: list[Option]


def _why_no_step(quantity: str, rows: pd.DataFrame) -> str:
    asked = rows[rows["quantity"] == quantity]
    if len(unobserved := asked[asked["status"] == Status.UNOBSERVED]):
        if solvers(unobserved["method"]):
            return STUCK
        return f"the run saw nothing that tells the size of the error; {HOW_TO_OBSERVE}"
    if not asked["value"].notna().any() and len(absent := rows[rows["status"] == Status.UNDEFINED]):
        return f"{absent['method'].iloc[0]} is {absent['note'].iloc[0]}"
    if rows_of(asked, Role.LEADING_TERM).empty:
        return (
            f"no Δt is shown to keep the {quantity.upper()} within the tolerance; add "
            f"`{DEFAULT_METHOD}` to the study's methods"
        )
    mend = "raise run.chains" if END in rows else "run it for longer"
    return f"the study gives no upper limit on the {quantity.upper()}; {mend}"


def _find_step(
    option: Option, rows: pd.DataFrame, point: Point, question: Question
) -> SafeStep | None:
    """The largest safe Δt. If the RER turns out to decide, that is noted in the option."""
    limit, found = question.tolerance * point.lattice.sites, None
    if ((rows["quantity"] == "rer") & (rows["status"] == Status.ZERO)).any():
        dt = max(rows["dt"].max(), 1 / rows["largest_rate"].iloc[0])
        return SafeStep(RateAtStep(dt, Estimate.certain(0.0)), Cap.NOTHING, basis=PROVED)
    if probe := find_probe(rows, point, question):
        is_refuted = entropy_status(rows) == Status.FINITE
        is_balanced = Symmetry.BALANCED in symmetries_of(probe.system) and not is_refuted
        if option.quantity == "epr" and is_balanced:
            option.quantity, option.reason = "rer", WHY_RER[Status.ZERO]
        try:
            found = probe.safe_step(rows, option.quantity, limit)
        except NoEntropy as lack:
            option.quantity, option.reason = "rer", WHY_RER.get(lack.status, UNMEASURED)
            found = probe.safe_step(rows, option.quantity, limit)
    if found and found.cap != Cap.EVIDENCE:
        return found
    others = [last_safe_reading(rows, option.quantity, limit)]
    if not found:
        others.append(within_leading_range(rows, option.quantity, limit))
    return max(filter(None, [found, *others]), key=lambda step: step.safe.dt, default=None)


def _mark(option: Option, step: SafeStep, rows: pd.DataFrame) -> None:
    if option.extrapolated:
        option.marks.append(
            "no true rate confirms this Δt, so it stays where the leading term holds"
        )
        if option.quantity == "epr" and rows["may_hide_one_way"].any():
            option.marks.append("one-way steps of a higher order could make the true EPR infinite")
    if step.cap == Cap.EVIDENCE:
        option.marks.append("a larger Δt may do, but none could be confirmed")
    if step.peak:
        option.marks.append("even the peak is within the tolerance; Δt is the largest checked")
    is_sampled = step.safe.rate.ci_high > step.safe.rate.ci_low
    if is_sampled and (rows["flag"] == NOT_EQUILIBRATED).any():
        option.flags.append(NOT_EQUILIBRATED)
    if step.safe.rate.flag == TOO_SHORT:
        option.flags.append(TOO_SHORT)
    option.marks += [f"its run is {flag}" for flag in option.flags]


def _option(setup: Labels, rows: pd.DataFrame, question: Question) -> Option:
    """The advice for one set-up, from the summary's rows at each of its Δt."""
    rows = rows[~is_compared(rows)]
    first, point = rows.iloc[0], Point.from_json(rows["point"].iloc[0])
    rows, reason = rows[~rows["method"].isin(with_role(Role.AS_PUBLISHED))], ""
    point = replace(point, dt=float(first["dt"]), nstop=None)  # the advice is a fixed step
    if question.quantity == "epr" and question.is_transient:
        reason = TRANSIENT
    elif question.quantity == "epr":
        reason = WHY_RER.get(entropy_status(rows), "") if point.reversible else IRREVERSIBLE
    option = Option(
        setup,
        quantity="rer" if reason else question.quantity,
        reason=reason,
        parallel=not first["conflict"],
        keeps_stationary_law=bool(first["keeps_stationary_law"]),
    )
    if first["conflict"]:
        option.marks.append(f"cannot run in parallel: {first['conflict']}")
    if not (step := _find_step(option, rows, point, question)):
        option.obstacle = _why_no_step(option.quantity, rows)
        option.marks.append(option.obstacle)
        return option
    option.dt, option.capped_by, option.basis = float(step.safe.dt), step.cap, step.basis
    option.extrapolated = option.basis in with_role(Role.LEADING_TERM)
    option.confirmed = not option.extrapolated
    option.error = SiteRate.of(step.safe, point.lattice.sites)
    option.peak = SiteRate.of(step.peak, point.lattice.sites) if step.peak else None
    option.synchronisations_per_time = float(first["synchronisations_per_step"] / option.dt)
    option.sites_exchanged_per_time = float(first["exchanged_per_step"] / option.dt)
    option.advise_spparks(point, option.dt, first["largest_rate"])
    _mark(option, step, rows)
    return option


def _rank(option: Option) -> tuple[float, ...]:
    """Set-ups whose Δt is free come first, and are compared at one Δt."""
    if option.dt is None:
        return (inf, not option.parallel)
    is_free = option.capped_by == Cap.NOTHING
    costs = (option.synchronisations_per_time or 0, option.sites_exchanged_per_time or 0)
    if is_free:
        costs = (round(costs[0] * option.dt), round(costs[1] * option.dt))
    return (not option.parallel, not is_free, *costs, option.peak.value if option.peak else 0)


def setups_by_system(
    summary: xr.Dataset, table: pd.DataFrame
) -> list[tuple[Labels, list[SetUpRows]]]:
    """Each physical system, with the rows of each way to split it."""
    if (table := split_only(table)).empty:
        raise KmcEprError("the study has only the serial process, so there is no set-up to choose")
    varying = varying_axes(summary)
    choices = those_in(table, "scheme", "decomposition", "width")
    choices += ["hop_owner"] if "hop_owner" in varying else []
    systems = groups(table, [axis for axis in varying if axis not in SETUP_AXES])
    return [(system, list(groups(rows, choices))) for system, rows in systems]


def rank_options(
    summary: xr.Dataset, tolerance: float, quantity: str, folder: Path | None = None, cores: int = 1
) -> list[Ranking]:
    """Ranks by a tolerance per site and unit time. `folder` holds the results and their traces."""
    if not 0 < tolerance < inf:
        raise KmcEprError(f"the tolerance must be a number above 0, not {tolerance:g}")
    traces = traces_by_point(folder, summary) if folder else {}
    budget = summary.attrs.get("budget", DEFAULT_GOAL.seconds)
    question = Question(tolerance, quantity, folder, traces, budget, is_transient(summary))
    systems = setups_by_system(summary, estimates_table(summary))
    every = [setup for _, setups in systems for setup in setups]
    options = iter(share_cores(lambda n, _: _option(*every[n], question), len(every), cores))
    return [
        Ranking(system, sorted(islice(options, len(setups)), key=_rank))
        for system, setups in systems
    ]
