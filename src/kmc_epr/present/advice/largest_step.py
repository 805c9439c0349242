"""The largest Δt at which one set-up's error is within a limit."""

from decimal import ROUND_DOWN, Context
from math import inf

import pandas as pd

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import with_role

MEASURED = (Status.FINITE, Status.ZERO, Status.INFINITE)


def round_down(dt: float) -> float:
    return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(repr(float(dt))))


def _upper_limits(rows: pd.DataFrame, role: Role) -> tuple[str, dict[float, float]]:
    """The preferred method of this role among the rows, and its limit at each Δt."""
    for method in with_role(role):
        if len(own := rows[rows["method"] == method]):
            limits = own["ci_high"].mask(own["status"] == Status.ZERO, 0.0)
            return method, dict(zip(own["dt"], limits, strict=True))
    return "", {}


def from_summary(
    rows: pd.DataFrame, quantity: str, limit: float, longest: float
) -> tuple[float, str] | None:
    """Δt and the method that it rests on, or None if no row has measured the quantity.

    Between two swept Δt the error is taken as c·Δt^(p−1), with the larger c of the two ends. True
    values give c where both ends have them; else the leading term's c counts too.
    """
    power = int(rows["order"].iloc[0]) - 1
    rows = rows[(rows["quantity"] == quantity) & rows["status"].isin(MEASURED)]
    leading_method, terms = _upper_limits(rows, Role.LEADING_TERM)
    leading = {dt: term / dt**power for dt, term in terms.items()}
    # A doubtful true value counts only where there is nothing else.
    method, true = _upper_limits(rows[rows["flag"] == ""] if leading else rows, Role.TRUE_RATE)
    if not (swept := sorted(leading | true)):
        return None
    for low, high in zip([0.0, *swept], [*swept, inf], strict=True):
        checked = high in true and (low in true or low == 0)
        basis = method if checked or not leading else leading_method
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
