"""The largest Δt at which one set-up's error is within a limit."""

from collections.abc import Callable
from dataclasses import replace
from decimal import ROUND_DOWN, Context
from functools import cache
from math import inf

import pandas as pd

from kmc_epr.base.errors import KmcEprError
from kmc_epr.methods.exact.solver import solve_point
from kmc_epr.study.jobs import Point, Start
from kmc_epr.study.reach import state_count

COEFFICIENT_OF = {"epr": "E", "rer": "A"}
BISECTIONS = 9
MOST_SITES = 64


def round_down(dt: float) -> float:
    return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(repr(float(dt))))


def _upper_limits(rows: pd.DataFrame, method: str, quantity: str) -> dict[float, float]:
    own = rows[(rows["method"] == method) & (rows["quantity"] == quantity) & rows["value"].notna()]
    if method == "direct" and (rows["method"] == "expansion").any():
        own = own[own["flag"] == ""]
    return dict(zip(own["dt"], own["ci_high"], strict=True))


def from_summary(
    rows: pd.DataFrame, quantity: str, limit: float, longest: float
) -> tuple[float, str] | None:
    """Δt and the method that it rests on, or None if the rows do not hold the quantity.

    Between two swept Δt the error is taken as c·Δt^(p−1), with the larger c of the two ends. True
    values (exact or direct) give c where both ends have them; else the expansion's c counts too.
    """
    power = int(rows["order"].iloc[0]) - 1
    leading = _upper_limits(rows, "expansion", COEFFICIENT_OF[quantity])
    method = "exact" if _upper_limits(rows, "exact", quantity) else "direct"
    true = _upper_limits(rows, method, quantity)
    if not (swept := sorted(leading | true)):
        return None
    for low, high in zip([0.0, *swept], [*swept, inf], strict=True):
        checked = high in true and (low in true or low == 0)
        basis = method if checked or not leading else "expansion"
        if true.get(high, inf) <= limit:
            continue
        coefficients = [true[dt] / dt**power for dt in (low, high) if dt in true]
        if not (low in true and high in true):
            coefficients += [c for dt, c in leading.items() if dt <= high]
        dt = (limit / max(coefficients)) ** (1 / power) if max(coefficients) > 0 else inf
        if dt <= low:
            return low, method if low in true else basis
        if dt <= high:
            return min(dt, longest), basis
    raise AssertionError("the last interval is unbounded")


def exact_solutions(point: Point, most_states: float) -> Callable[[float], dict[str, float]] | None:
    """The exact rates as a function of Δt, where the lattice is small enough to solve afresh."""
    # Advice never runs a user's model file.
    if (
        point.kind == "custom"
        or point.lattice.sites > MOST_SITES
        or state_count(point) > most_states
    ):
        return None
    try:
        point.system()
    except KmcEprError:  # the results are from a release with other tables
        return None
    return cache(lambda dt: solve_point(replace(point, dt=dt), Start("random")))


def from_exact(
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
