"""One set-up's Δt, with its evidence, cost and caveats."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate, Status
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import DEFAULT_METHOD, solvers, with_role
from kmc_epr.present.advice.probes import NoEntropy, Probe, solving_probe, surveying_probe
from kmc_epr.present.advice.search import Cap, RateAtStep, SafeStep, first_crossing
from kmc_epr.present.advice.spparks import SpparksAdvice
from kmc_epr.present.advice.studied import last_safe_reading, true_readings, within_leading_range
from kmc_epr.results.notes import HOW_TO_OBSERVE, STUCK
from kmc_epr.results.rate_tables import rebuild_system
from kmc_epr.results.tables import entropy_status, is_compared, rows_of
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.splitting.system import System
from kmc_epr.study.names import END
from kmc_epr.study.point import Point

PROVED = "symmetry"  # the basis of a splitting that has no error
FIRST_STEP = 0.1  # the most moves that a site makes in the first step tried: well before any peak
SLOWEST_FOLLOWED = 1e-3  # as a share of the largest rate
WHY_RER = {
    Status.ZERO: "its EPR is zero, since it keeps detailed balance",
    Status.INFINITE: "its EPR is infinite, since some steps have no reverse",
}
IRREVERSIBLE = "the model itself breaks detailed balance"
TRANSIENT = "a transient run has no EPR; this is its mean over the run"
UNMEASURED = "its true EPR cannot be measured, and may be infinite"


class Question(NamedTuple):
    tolerance: float  # per site and unit time
    quantity: str
    folder: Path | None  # the results
    traces: dict[str, list[Path]]  # by point
    budget: float
    is_transient: bool = False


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
    setup: dict[str, Any]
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


def _saw_something(rows: pd.DataFrame) -> bool:
    """A frozen run says nothing of the rare states that make the error.

    A lively one does, even if its leading term is 0, as that of rates exp(−ΔE/2) is.
    """
    finite = rows[rows["status"] == Status.FINITE]
    is_lively = (finite["flag"] == "") & (finite["ci_low"] < finite["ci_high"])
    return bool(((finite["quantity"] == "rer") | is_lively).any())


def _probe(rows: pd.DataFrame, point: Point, question: Question) -> tuple[System, Probe] | None:
    if question.is_transient or not (rebuilt := rebuild_system(question.folder, point)):
        return None
    system, conserved = rebuilt
    stores = zip(rows["dt"], map(question.traces.get, rows["point"]), strict=True)
    traces = {dt: paths for dt, paths in stores if paths}
    if probe := solving_probe(system, conserved, point, traces.get(point.dt, []), rows):
        return system, probe
    if traces and _saw_something(rows):
        return system, surveying_probe(system, point, traces, question.budget)
    return None


def _search(
    system: System, probe: Probe, rows: pd.DataFrame, quantity: str, limit: float
) -> SafeStep | None:
    rates, studied = system.rates, true_readings(rows, quantity)
    slowest = max(rates.smallest_rate, SLOWEST_FOLLOWED * rates.largest_rate)
    step = first_crossing(
        partial(probe.rate, quantity, limit),
        limit,
        power=system.scheme.order - 1,
        first_dt=FIRST_STEP / rates.most_site_rate,
        longest=max(rows["dt"].max(), 2 / slowest),  # a move of this rate may have its own peak
        known_unsafe=next((known for known in studied if known.rate.ci_low > limit), None),
    )
    return step._replace(basis=probe.basis) if step else None


def _find_step(
    option: Option, rows: pd.DataFrame, point: Point, question: Question
) -> SafeStep | None:
    """It may find that the RER has to decide, and then says so in the option."""
    limit, found = question.tolerance * point.lattice.sites, None
    if ((rows["quantity"] == "rer") & (rows["status"] == Status.ZERO)).any():
        dt = max(rows["dt"].max(), 1 / rows["largest_rate"].iloc[0])
        return SafeStep(RateAtStep(dt, Estimate.certain(0.0)), Cap.NOTHING, basis=PROVED)
    if measurable := _probe(rows, point, question):
        is_refuted = entropy_status(rows) == Status.FINITE
        is_balanced = Symmetry.BALANCED in symmetries_of(measurable[0]) and not is_refuted
        if option.quantity == "epr" and is_balanced:
            option.quantity, option.reason = "rer", WHY_RER[Status.ZERO]
        try:
            found = _search(*measurable, rows, option.quantity, limit)
        except NoEntropy as lack:
            option.quantity, option.reason = "rer", WHY_RER.get(lack.status, UNMEASURED)
            found = _search(*measurable, rows, option.quantity, limit)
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


def option_for(setup: dict[str, Any], rows: pd.DataFrame, question: Question) -> Option:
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
