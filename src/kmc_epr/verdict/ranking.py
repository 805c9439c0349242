"""Ranks the set-ups of each physical system by the largest Δt that keeps an entropy rate small."""

from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate, Status
from kmc_epr.methods.protocol import DEFAULT_GOAL, Role
from kmc_epr.methods.registry import DEFAULT_METHOD, METHODS, comparing, solvers, with_role
from kmc_epr.run.ends import traces_by_point
from kmc_epr.simulator.system import Symmetry, symmetries_of
from kmc_epr.study.criterion import Criterion, Sampling
from kmc_epr.study.names import END, MOVE_RATE, STOPPED
from kmc_epr.study.point import Point
from kmc_epr.summary.move_rates import with_move_rates
from kmc_epr.summary.tables import (
    entropy_status,
    estimates_table,
    is_compared,
    is_transient,
    rows_of,
)
from kmc_epr.verdict.record import Covers
from kmc_epr.verdict.search import (
    Cap,
    NoEntropy,
    RateAtStep,
    Remains,
    SafeStep,
    find_probe,
    last_safe_reading,
    within_leading_range,
)
from kmc_epr.verdict.setups import Labels, SetUpRows, SpparksAdvice, setups_by_system

PROVED = "symmetry"  # the basis of a splitting that has no error


class Cause(NamedTuple):
    """Why the RER decides, or why there is no Δt. The template has a sentence for each kind."""

    kind: str
    subject: str = ""  # the scheme or the method that it is about
    note: str = ""  # that method's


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
    reason: Cause | None  # why the RER decides although the EPR was asked for
    parallel: bool
    conflict: str  # why it cannot run in parallel
    keeps_stationary_law: bool
    may_hide_one_way: bool
    dt: float | None = None
    basis: str | None = None
    confirmed: bool = False  # by a true rate at that Δt
    extrapolated: bool = False  # from the leading term instead
    capped_by: Cap | None = None
    error: SiteRate | None = None
    peak: SiteRate | None = None  # if even that is within the tolerance
    synchronisations_per_time: float | None = None
    sites_exchanged_per_time: float | None = None
    obstacle: Cause | None = None  # why there is no Δt
    mend: dict[str, Any] = field(default_factory=dict)  # the study's keys that may remove that
    stopped: float = 0.0  # the largest share of its chains that ended absorbed or frozen
    flags: list[str] = field(default_factory=list)  # those of the estimates that Δt rests on

    @property
    def is_proved(self) -> bool:
        return self.basis == PROVED


@dataclass
class Ranking:
    """The options for one physical system, best first."""

    system: Labels
    tolerance: float  # per site and unit time
    options: list[Option]
    covers: Covers


def _why_no_step(
    quantity: str, rows: pd.DataFrame, sampling: Sampling
) -> tuple[Cause, dict[str, Any]]:
    """Returns the obstacle, and the keys that may remove it."""
    asked = rows[rows["quantity"] == quantity]
    more = {"run": {"time": 10 * sampling.time}} if sampling.time else {}
    if END in rows:
        more = {"run": {"chains": min(max(4 * sampling.chains, 16), limits.CHAINS_PER_JOB)}}
    if solvers(asked.loc[asked["status"] == Status.UNOBSERVED, "method"]):
        return Cause("stuck"), {}
    if (rows[STOPPED] == 1).all():
        return Cause("stopped"), {}
    if (asked["status"] == Status.UNOBSERVED).any():
        return Cause("unobserved"), more
    if not asked["value"].notna().any() and len(absent := rows[rows["status"] == Status.UNDEFINED]):
        return Cause("undefined", absent["method"].iloc[0], absent["note"].iloc[0]), {}
    if rows_of(asked, Role.LEADING_TERM).empty:
        methods = [DEFAULT_METHOD, *(m for m in rows["method"].unique() if m in METHODS)]
        return Cause("no leading term"), {"methods": methods}
    return Cause("unbounded"), more


def _find_step(
    option: Option, rows: pd.DataFrame, point: Point, limit: float, remains: Remains
) -> SafeStep | None:
    """The largest safe Δt, for a limit on the whole lattice. May raise NoEntropy."""
    keeps_law, found = option.keeps_stationary_law and not remains.is_transient, None
    if ((rows["quantity"] == "rer") & (rows["status"] == Status.ZERO)).any():
        dt = max(rows["dt"].max(), 1 / rows["largest_rate"].iloc[0])
        return SafeStep(RateAtStep(dt, Estimate.certain(0.0)), Cap.NOTHING, basis=PROVED)
    if not limit > 0:  # the unsplit process made no moves
        return None
    if probe := find_probe(rows, point, remains):
        is_refuted = entropy_status(rows) == Status.FINITE
        is_balanced = Symmetry.BALANCED in symmetries_of(probe.system) and not is_refuted
        if option.quantity == "epr" and is_balanced:
            raise NoEntropy(Status.ZERO)
        found = probe.safe_step(rows, option.quantity, limit, keeps_law)
    if found and found.cap != Cap.EVIDENCE:
        return found
    others = [last_safe_reading(rows, option.quantity, limit, keeps_law)]
    if not found:
        others.append(within_leading_range(rows, option.quantity, limit))
    return max(filter(None, [found, *others]), key=lambda step: step.safe.dt, default=None)


def _why_rer(rows: pd.DataFrame, is_transient: bool) -> Cause | None:
    """Tells why a set-up cannot be judged by its EPR, if the summary shows that."""
    if is_transient:
        return Cause("transient")
    if not (point := Point.from_json(rows["point"].iloc[0])).reversible:
        return Cause("irreversible")
    if point.schedule.runs_one:  # no rate judges it, so it has no say in which judges the others
        return None
    status = entropy_status(rows[~rows["method"].isin(with_role(Role.AS_PUBLISHED))])
    return Cause(status, point.scheme) if status in (Status.ZERO, Status.INFINITE) else None


def _option(
    setup: Labels, rows: pd.DataFrame, reason: Cause | None, criterion: Criterion, remains: Remains
) -> Option | Cause:
    """The advice for one set-up; or else the reason, found on the way, why the RER must decide."""
    first, point = rows.iloc[0], Point.from_json(rows["point"].iloc[0])
    rows = rows[~rows["method"].isin(with_role(Role.AS_PUBLISHED))]
    point = replace(point, dt=float(first["dt"]), nstop=None)  # the advice is a fixed step
    option = Option(
        setup,
        quantity="rer" if reason else criterion.quantity,
        reason=reason and (_why_rer(rows, remains.is_transient) or reason),
        parallel=not first["conflict"],
        conflict=first["conflict"],
        keeps_stationary_law=bool(first["keeps_stationary_law"]),
        may_hide_one_way=bool(rows["may_hide_one_way"].any()),
        stopped=float(rows[STOPPED].fillna(0).max()),
    )
    if point.schedule.runs_one:
        return replace(option, obstacle=Cause("not local"), mend={"methods": list(comparing())})
    limit = criterion.rate_limit.per_site(first[MOVE_RATE]) * point.lattice.sites
    try:
        step = _find_step(option, rows, point, limit, remains)
    except NoEntropy as lack:
        return Cause(lack.status, point.scheme)
    if not step:
        option.obstacle, option.mend = _why_no_step(option.quantity, rows, criterion.sampling)
        return option

    option.dt, option.capped_by, option.basis = float(step.safe.dt), step.cap, step.basis
    option.extrapolated = option.basis in with_role(Role.LEADING_TERM)
    option.confirmed = not option.extrapolated
    option.error = SiteRate.of(step.safe, point.lattice.sites)
    option.peak = SiteRate.of(step.peak, point.lattice.sites) if step.peak else None
    option.synchronisations_per_time = float(first["synchronisations_per_step"] / option.dt)
    option.sites_exchanged_per_time = float(first["exchanged_per_step"] / option.dt)
    option.advise_spparks(point, option.dt, first["largest_rate"])
    is_sampled = step.safe.rate.ci_high > step.safe.rate.ci_low
    if is_sampled and ((rows["flag"] == NOT_EQUILIBRATED) & ~(rows[STOPPED] > 0)).any():
        option.flags.append(NOT_EQUILIBRATED)
    if step.safe.rate.flag == TOO_SHORT:
        option.flags.append(TOO_SHORT)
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


def _options(
    systems: list[list[SetUpRows]], criterion: Criterion, remains: Remains, cores: int
) -> list[list[Option]]:
    """If one of a system's set-ups needs the RER, that judges them all."""
    reasons: list[Cause | None] = [None] * len(systems)
    if criterion.quantity == "epr":
        of_each = ([_why_rer(rows, remains.is_transient) for _, rows in s] for s in systems)
        reasons = [next(filter(None, known), None) for known in of_each]

    def judged(numbers: list[int]) -> dict[int, list[Option | Cause]]:
        tasks = [(*setup, reasons[n], criterion, remains) for n in numbers for setup in systems[n]]
        found = iter(share_cores(lambda n, _: _option(*tasks[n]), len(tasks), cores))
        return {n: list(islice(found, len(systems[n]))) for n in numbers}

    options = judged(list(range(len(systems))))
    late = {n: found for n in options for found in options[n] if isinstance(found, Cause)}
    reasons = [late.get(number, reason) for number, reason in enumerate(reasons)]
    options |= judged(list(late))
    return [[found for found in own if isinstance(found, Option)] for own in options.values()]


def rank_options(
    summary: xr.Dataset, criterion: Criterion, folder: Path | None = None, cores: int = 1
) -> list[Ranking]:
    """`folder` holds the results and their traces."""
    limit = criterion.rate_limit
    if limit.is_per_event:
        summary = with_move_rates(summary, folder)
    traces = traces_by_point(folder, summary) if folder else {}
    budget = summary.attrs.get("budget", DEFAULT_GOAL.seconds)
    remains = Remains(folder, traces, budget, is_transient(summary))
    table = estimates_table(summary)
    systems = setups_by_system(summary, table[~is_compared(table)])
    tolerances = [limit.per_site(setups[0][1][MOVE_RATE].iloc[0]) for _, setups in systems]
    if np.isnan(tolerances).all() and (table[table["quantity"] == "rer"]["value"] > 0).any():
        raise KmcEprError(
            "these results do not tell how often the unsplit process moves, which a limit per "
            "event needs; give a tolerance, or run the study again without one"
        )
    options = _options([setups for _, setups in systems], criterion, remains, cores)
    return [
        Ranking(
            system,
            float(np.nan_to_num(tolerance)),
            sorted(own, key=_rank),
            Covers.of(pd.concat(rows for _, rows in setups), criterion),
        )
        for (system, setups), tolerance, own in zip(systems, tolerances, options, strict=True)
    ]
