"""Measures a set-up's true rates afresh, at whatever Δt the advice wants to know about."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from math import inf, isclose, log
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.methods.protocol import Goal, OutOfReach, Role, Solver, Task
from kmc_epr.methods.registry import solvers, surveyors, with_role
from kmc_epr.rates.protocol import Conserved
from kmc_epr.results.ends import load_ends
from kmc_epr.results.rows import is_stuck
from kmc_epr.simulator.frames import draw_frames
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.splitting.system import System
from kmc_epr.study.point import Point, digest
from kmc_epr.study.starts import count_states, random_states

SOLVED = "solved"  # the basis of a Δt that was found by solving afresh
SOLVING_SECONDS = 1.05  # predicted, for one solution
ACCURACY, SHARE_OF_BUDGET = 0.04, 0.3  # of one survey


class NoEntropy(Exception):
    """The RER can be had at some Δt, but no finite EPR."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Probe(NamedTuple):
    basis: str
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


def _solver_probe(solver: Solver, system: System, start: Array, rows: pd.DataFrame) -> Probe | None:
    """None unless the start leads to moving states, and to those that the study itself solved."""
    solve = cache(lambda dt: solver.solve(replace(system, dt=dt), start))
    try:
        solution = solve(system.dt)
    except OutOfReach:
        return None
    solved = rows[(rows["method"] == solver.name) & (rows["dt"] == system.dt)]
    stored = solved.loc[solved["quantity"] == "rer", "value"]
    if is_stuck(solution) or not all(isclose(solution["rer"], x, rel_tol=1e-6) for x in stored):
        return None
    return Probe(SOLVED, lambda dt, *_: {k: Estimate.certain(v) for k, v in solve(dt).items()})


def solving_probe(
    system: System, conserved: Conserved, point: Point, traces: list[Path], rows: pd.DataFrame
) -> Probe | None:
    """None unless the lattice is small enough to be solved many times."""
    able = solvers(with_role(Role.TRUE_RATE))
    if traces:
        start = load_ends(traces[:1]).states[0]
    elif point.kind != "custom" or rows["method"].isin([solver.name for solver in able]).any():
        start = random_states(point.lattice, system.rates, point.particles, entropy=0)
    else:  # nothing tells how many of each state it conserves
        return None
    task = Task(system, conserved, count_states(start, system.rates.states))
    for solver in able:
        if not solver.why_not(task) and solver.cost(task).seconds <= SOLVING_SECONDS:
            return _solver_probe(solver, system, start, rows)
    return None


def surveying_probe(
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

    return Probe(surveyor.name, measure)
