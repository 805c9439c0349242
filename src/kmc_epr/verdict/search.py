"""Finds the first Δt at which a rate crosses a limit: from a summary's rows, or by probes that
measure the true rate afresh at whatever Δt the search asks for.

The rates peak and then fall again, so a safe Δt says nothing about the smaller ones.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from enum import StrEnum, auto
from functools import cache, partial
from itertools import pairwise
from math import inf, isclose, log
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.methods.protocol import Goal, OutOfReach, Role, Task
from kmc_epr.methods.registry import solvers, surveyors, with_role
from kmc_epr.run.ends import load_ends
from kmc_epr.simulator.frames import draw_frames
from kmc_epr.simulator.rates import Conserved
from kmc_epr.simulator.system import Symmetry, System, symmetries_of
from kmc_epr.study.point import Point, digest
from kmc_epr.study.starts import count_states, random_states
from kmc_epr.study.writing import round_down
from kmc_epr.summary.move_rates import SOLVING_SECONDS
from kmc_epr.summary.rate_tables import rebuild_system
from kmc_epr.summary.rows import is_stuck
from kmc_epr.summary.tables import rows_of

MOST_READINGS = 40
MOST_BLIND_READINGS = 3  # at ever smaller Δt, none of them with an upper limit
SHORTEST_CLIMB, LONGEST_CLIMB = 1.25, 4.0  # factors on Δt
AIM = 0.98  # of the limit
# A search ends when it could gain no more than this factor on Δt: towards a crossing, or towards
# the Δt at which the rate can no longer be measured.
CLOSE, CLOSE_TO_BLIND = 1.02, 1.5
CLOSE_TO_PEAK = 1.5  # readings this close on either side miss only a few percent of its height
MARGIN = 1.25  # on the leading term, for what it misses within its range

SOLVED = "solved"  # the basis of a Δt that was found by solving afresh
ACCURACY, SHARE_OF_BUDGET = 0.04, 0.3  # of one survey
FIRST_STEP = 0.1  # the most moves that a site makes in the first step tried: well before any peak
SLOWEST_FOLLOWED = 1e-3  # as a share of the largest rate


class RateAtStep(NamedTuple):
    dt: float
    rate: Estimate


class Cap(StrEnum):
    """What keeps Δt from being larger."""

    TOLERANCE = auto()
    EVIDENCE = auto()  # nothing is known to be wrong with a larger one
    NOTHING = auto()  # even the peak is within the tolerance, and the stationary law is kept
    PEAK = auto()  # that law is not kept, so the bias goes on growing where the rate falls


class SafeStep(NamedTuple):
    """The largest Δt that was shown to be within a limit."""

    safe: RateAtStep
    cap: Cap
    peak: RateAtStep | None = None
    basis: str = ""  # the method, or whatever else gave the rates


def _growth_allowed(reading: RateAtStep, limit: float, power: int) -> float:
    """The factor on Δt that would bring a rate ∝ Δt^power to the limit."""
    upper = reading.rate.ci_high
    return (AIM * limit / upper) ** (1 / power) if upper > 0 else inf


def _between(safe: RateAtStep, unsafe: RateAtStep, limit: float) -> float | None:
    """The next Δt to try, or None if that is not worth it."""
    span, lower, upper = unsafe.dt / safe.dt, safe.rate.ci_high, unsafe.rate.ci_high
    if upper == inf or lower == 0:
        return safe.dt * span**0.5 if span > CLOSE_TO_BLIND else None
    if AIM * limit - lower < (lower - safe.rate.value) / 2:  # a further gain would be luck
        return None
    gain = span ** min(log(AIM * limit / lower) / log(upper / lower), 0.95)
    return safe.dt * gain if gain > CLOSE else None


def _peak(climb: list[RateAtStep]) -> RateAtStep | None:
    """The highest reading, if a later one is clearly lower."""
    highest = max(climb, key=lambda reading: reading.rate.value)
    return highest if climb[-1].rate.ci_high < highest.rate.ci_low else None


def _next_above(climb: list[RateAtStep], limit: float, power: int, longest: float) -> float | None:
    """The next Δt to try if all are safe: over the peak, on to the longest, back round it."""
    last, peak = climb[-1], _peak(climb)
    dt = last.dt * min(max(_growth_allowed(last, limit, power), SHORTEST_CLIMB), LONGEST_CLIMB)
    if not peak:
        return dt
    if last.dt < round_down(longest):
        return min(dt, longest)
    for earlier, later in pairwise(climb):
        if peak in (earlier, later) and later.dt > CLOSE_TO_PEAK * earlier.dt:
            return (earlier.dt * later.dt) ** 0.5
    return None


def first_crossing(
    rate_at: Callable[[float], Estimate],
    limit: float,
    power: int,
    first_dt: float,
    longest: float,
    known_unsafe: RateAtStep | None = None,
    keeps_law: bool = True,
) -> SafeStep | None:
    """The largest Δt whose upper limit was seen to be within the limit, as were those before it.

    It climbs from `first_dt`, which must lie before the peak, in steps too short to pass over a
    crossing. Past a peak it goes on to `longest`, in case of another; but only if the splitting
    keeps the stationary law. Returns None if no Δt could be confirmed.
    """
    longest = longest if keeps_law else 0
    climb: list[RateAtStep] = []  # the safe readings before the first unsafe one
    unsafe, blind = None, 0
    dt: float | None = first_dt
    for _ in range(MOST_READINGS):
        if not dt:
            break
        if known_unsafe and dt >= known_unsafe.dt:
            reading = known_unsafe
        else:
            reading = RateAtStep(round_down(dt), rate_at(round_down(dt)))
        if reading.rate.ci_high <= limit:
            climb = sorted([*climb, reading], key=lambda safe: safe.dt)
        else:
            unsafe, climb = reading, [safe for safe in climb if safe.dt < reading.dt]

        if not unsafe:
            dt = _next_above(climb, limit, power, longest)
        elif climb and unsafe.rate.ci_high == inf and _peak(climb):
            dt = _next_above(climb, limit, power, longest=0)
        elif climb:
            dt = _between(climb[-1], unsafe, limit)
        elif unsafe.rate.ci_high < inf:
            dt = unsafe.dt * _growth_allowed(unsafe, limit, power)
        else:
            blind += 1
            dt = unsafe.dt / 10 if blind < MOST_BLIND_READINGS else None
    if not climb:
        return None
    if not keeps_law and (peak := _peak(climb)):
        return SafeStep(peak, Cap.PEAK, peak)
    if unsafe and unsafe.rate.ci_high < inf and unsafe.rate.value > limit / CLOSE_TO_BLIND:
        return SafeStep(climb[-1], Cap.TOLERANCE)
    peak = None if known_unsafe else _peak(climb)
    return SafeStep(climb[-1], Cap.NOTHING if peak else Cap.EVIDENCE, peak)


def true_readings(rows: pd.DataFrame, quantity: str) -> dict[RateAtStep, str]:
    """At each Δt, in rising order, the narrowest true rate with no warning; and its method."""
    rows = rows_of(rows[rows["quantity"] == quantity], Role.TRUE_RATE)
    rows = rows[(rows["status"] == Status.FINITE) & (rows["flag"] == "")]
    rows = rows.assign(spread=rows["ci_high"] - rows["ci_low"]).sort_values(["dt", "spread"])
    return {
        RateAtStep(row["dt"], Estimate(row["value"], row["ci_low"], row["ci_high"])): row["method"]
        for row in rows.drop_duplicates("dt").to_dict("records")
    }


def last_safe_reading(
    rows: pd.DataFrame, quantity: str, limit: float, keeps_law: bool
) -> SafeStep | None:
    """The last studied Δt before the rate crosses the limit, or could have crossed it unseen."""
    readings, first = true_readings(rows, quantity), rows.iloc[0]
    safe = next(iter(readings), None)
    # A first Δt that is long may already lie beyond the peak.
    if not safe or safe.rate.ci_high > limit or safe.dt * first["largest_rate"] > 1:
        return None
    for earlier, later in pairwise(readings):
        ratio = later.dt / earlier.dt
        cannot_reach = earlier.rate.ci_high * ratio ** (first["order"] - 1) <= limit
        still_rises = later.rate.value > earlier.rate.value * max(ratio / LONGEST_CLIMB, 1)
        if later.rate.ci_high > limit or not (still_rises or (cannot_reach and keeps_law)):
            break
        safe = later
    return SafeStep(safe, Cap.EVIDENCE, basis=readings[safe])


def within_leading_range(rows: pd.DataFrame, quantity: str, limit: float) -> SafeStep | None:
    """The Δt that the leading term allows, but no larger than that term holds for."""
    rows = rows_of(rows[rows["quantity"] == quantity], Role.LEADING_TERM)
    if (rows := rows[rows["status"] == Status.FINITE]).empty:
        return None
    row = rows.loc[rows["dt"].idxmin()]
    power, point = row["order"] - 1, Point.from_json(row["point"])
    longest = point.schedule.leading_range(point.partition.cut_bonds) / row["largest_rate"]
    allowed = row["dt"] * (limit / (MARGIN * row["ci_high"])) ** (1 / power)
    if not (dt := round_down(min(allowed, longest))):
        return None
    term = Estimate(row["value"], row["ci_low"], row["ci_high"], flag=row["flag"])
    reading = RateAtStep(dt, term.times((dt / row["dt"]) ** power))
    cap = Cap.EVIDENCE if allowed > longest else Cap.TOLERANCE
    return SafeStep(reading, cap, basis=row["method"])


class Remains(NamedTuple):
    """What there is to go on from, besides the summary."""

    folder: Path | None  # the results
    traces: dict[str, list[Path]]  # by point
    budget: float
    is_transient: bool


class NoEntropy(Exception):
    """The RER can be had at some Δt, but no finite EPR."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Probe(NamedTuple):
    basis: str
    system: System
    measure: Callable[[float, str, float], dict[str, Estimate]]  # of Δt, a quantity and its limit

    def rate(self, quantity: str, limit: float, dt: float) -> Estimate:
        """The rate, with no upper limit where it cannot be measured. May raise NoEntropy."""
        rates = self.measure(dt, quantity, limit)
        if rates["rer"].status == Status.UNDEFINED or rates[quantity].value == 0:
            return Estimate(0.0, 0.0, inf)
        if rates[quantity].value == inf:
            raise NoEntropy(Status.INFINITE)
        if rates[quantity].status == Status.UNDEFINED:
            raise NoEntropy(Status.UNDEFINED)
        return rates[quantity]

    def safe_step(
        self, rows: pd.DataFrame, quantity: str, limit: float, keeps_law: bool
    ) -> SafeStep | None:
        """Searches for the first crossing of the limit. May raise NoEntropy."""
        rates, studied = self.system.rates, true_readings(rows, quantity)
        slowest = max(rates.smallest_rate, SLOWEST_FOLLOWED * rates.largest_rate)
        step = first_crossing(
            partial(self.rate, quantity, limit),
            limit,
            power=self.system.scheme.order - 1,
            first_dt=FIRST_STEP / rates.most_site_rate,
            longest=max(rows["dt"].max(), 2 / slowest),  # so slow a move may have its own peak
            known_unsafe=next((known for known in studied if known.rate.ci_low > limit), None),
            keeps_law=keeps_law,
        )
        return step._replace(basis=self.basis) if step else None


def _solving_probe(
    system: System, conserved: Conserved, point: Point, traces: list[Path], rows: pd.DataFrame
) -> Probe | None:
    """A probe by exact solutions, if the lattice is small enough to be solved many times."""
    able = solvers(with_role(Role.TRUE_RATE))
    if traces:
        start = load_ends(traces[:1]).states[0]
    elif point.kind != "custom" or solvers(rows_of(rows, Role.TRUE_RATE)["method"]):
        start = random_states(point.lattice, system.rates, point.particles, entropy=0)
    else:  # nothing tells how many of each state it conserves
        return None
    task = Task(system, conserved, count_states(start, system.rates.states))
    quick = [s for s in able if not s.why_not(task) and s.cost(task).seconds <= SOLVING_SECONDS]
    if not quick:
        return None
    solve = cache(lambda dt: quick[0].solve(replace(system, dt=dt), start))
    try:
        solution = solve(system.dt)
    except OutOfReach:
        return None
    # The start must lead to moving states, and to those that the study itself solved.
    solved = rows[(rows["method"] == quick[0].name) & (rows["dt"] == system.dt)]
    stored = solved.loc[solved["quantity"] == "rer", "value"]
    if is_stuck(solution) or not all(isclose(solution["rer"], x, rel_tol=1e-6) for x in stored):
        return None

    def measure(dt: float, _quantity: str, _limit: float) -> dict[str, Estimate]:
        return {name: Estimate.certain(value) for name, value in solve(dt).items()}

    return Probe(SOLVED, system, measure)


def _surveying_probe(
    system: System, point: Point, traces: Mapping[float, list[Path]], budget: float
) -> Probe:
    """Surveys frames that go on from the stores at each studied Δt, within the study's budget."""
    surveyor, seconds = surveyors(with_role(Role.TRUE_RATE))[0], SHARE_OF_BUDGET * budget
    entropy = [int(digest(point.as_dict()), 16)]
    ends_at = cache(lambda dt: load_ends(traces[dt]))

    def nearest(dt: float) -> float:
        return min(traces, key=lambda studied: abs(log(studied / dt)))

    @cache
    def shared_frames() -> Array:
        dt = nearest(1 / system.rates.largest_rate)
        return draw_frames(replace(system, dt=dt), ends_at(dt), budget, entropy)

    def measure(dt: float, quantity: str, limit: float) -> dict[str, Estimate]:
        at_dt = replace(system, dt=dt)
        if Symmetry.SAME_LAW in symmetries_of(system):
            frames = shared_frames()
        else:
            frames = draw_frames(at_dt, ends_at(nearest(dt)), seconds, entropy, settle=True)
        findings = surveyor.survey(
            at_dt, frames, Goal(ACCURACY, seconds, (quantity,), limit), entropy
        )
        return {name: finding.estimate for name, finding in findings.items()}

    return Probe(surveyor.name, system, measure)


def _saw_something(rows: pd.DataFrame) -> bool:
    """A frozen run says nothing of the rare states that make the error.

    A lively one does, even if its leading term is 0, as that of rates exp(−ΔE/2) is.
    """
    finite = rows[rows["status"] == Status.FINITE]
    is_lively = (finite["flag"] == "") & (finite["ci_low"] < finite["ci_high"])
    return bool(((finite["quantity"] == "rer") | is_lively).any())


def find_probe(rows: pd.DataFrame, point: Point, remains: Remains) -> Probe | None:
    """A probe for the set-up with these rows, if the results allow one."""
    if remains.is_transient or not (rebuilt := rebuild_system(remains.folder, point)):
        return None
    system, conserved = rebuilt
    stores = zip(rows["dt"], map(remains.traces.get, rows["point"]), strict=True)
    traces = {dt: paths for dt, paths in stores if paths}
    if probe := _solving_probe(system, conserved, point, traces.get(point.dt, []), rows):
        return probe
    if traces and _saw_something(rows):
        return _surveying_probe(system, point, traces, remains.budget)
    return None
