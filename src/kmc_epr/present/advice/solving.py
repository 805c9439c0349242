"""Solves a small system afresh, at whatever Δt the advice wants to know about."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from kmc_epr.base.errors import KmcEprError
from kmc_epr.methods.protocol import Role, Task
from kmc_epr.methods.registry import solvers, with_role
from kmc_epr.results.rows import is_stuck
from kmc_epr.study.point import Point
from kmc_epr.study.starts import Start, named_counts

MOST_SITES = 64
BISECTIONS = 9

Solutions = Callable[[float], dict[str, float]]  # the true rates at a Δt


def solutions_for(point: Point, first_dt: float, most_seconds: float) -> Solutions | None:
    """None unless a solver can serve the point, in so many seconds for each Δt."""
    # Advice never runs a user's model file.
    if point.kind == "custom" or point.lattice.sites > MOST_SITES:
        return None
    try:
        system, model = point.system(), point.model()
        counts = named_counts("random", point.lattice.sites, len(model.states), point.particles)
        task, start = Task(system, model, counts), Start("random").states(point)
        for solver in solvers(with_role(Role.TRUE_RATE)):
            if not solver.out_of_reach(task) and solver.cost(task).seconds <= most_seconds:
                solve = cache(lambda dt, s=solver: s.solve(replace(system, dt=dt), start))
                return None if is_stuck(solve(first_dt)) else solve
    except KmcEprError:  # no single stationary law, or results from a release with other tables
        pass
    return None


def first_crossing(
    error_at: Callable[[float], float], limit: float, guess: float, longest: float
) -> float:
    """Bracket the first crossing near the guess, then bisect."""
    low = high = guess
    while error_at(low) > limit and low > guess / 2**20:
        low, high = low / 2, low
    while error_at(high) <= limit:
        if high >= longest:
            return longest
        low, high = high, min(2 * high, longest)
    for _ in range(BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if error_at(middle) <= limit else (low, middle)
    return low
