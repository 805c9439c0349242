"""Measures a set-up's true rates afresh, at whatever Δt the advice wants to know about."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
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
from kmc_epr.simulator.symmetry import Symmetry, symmetries_of
from kmc_epr.simulator.system import System
from kmc_epr.study.point import Point, digest
from kmc_epr.study.starts import count_states, random_states
from kmc_epr.summary.move_rates import SOLVING_SECONDS
from kmc_epr.summary.rate_tables import rebuild_system
from kmc_epr.summary.rows import is_stuck
from kmc_epr.summary.tables import rows_of
from kmc_epr.verdict.rates.search import SafeStep, first_crossing, true_readings

SOLVED = "solved"  # the basis of a Δt that was found by solving afresh
ACCURACY, SHARE_OF_BUDGET = 0.04, 0.3  # of one survey
FIRST_STEP = 0.1  # the most moves that a site makes in the first step tried: well before any peak
SLOWEST_FOLLOWED = 1e-3  # as a share of the largest rate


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
