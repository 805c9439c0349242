"""What a summary's own rows say about Δt. It serves where nothing can be measured afresh."""

from itertools import pairwise

import pandas as pd

from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.methods.protocol import Role
from kmc_epr.present.advice.search import LONGEST_CLIMB, Cap, RateAtStep, SafeStep, round_down
from kmc_epr.results.tables import rows_of
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.study.point import Point

MARGIN = 1.25  # on the leading term, for what it misses within its range


def true_readings(rows: pd.DataFrame, quantity: str) -> dict[RateAtStep, str]:
    """At each Δt, in rising order, the narrowest true rate with no warning; and its method."""
    rows = rows_of(rows[rows["quantity"] == quantity], Role.TRUE_RATE)
    rows = rows[(rows["status"] == Status.FINITE) & (rows["flag"] == "")]
    rows = rows.assign(spread=rows["ci_high"] - rows["ci_low"]).sort_values(["dt", "spread"])
    return {
        RateAtStep(row["dt"], Estimate(row["value"], row["ci_low"], row["ci_high"])): row["method"]
        for row in rows.drop_duplicates("dt").to_dict("records")
    }


def last_safe_reading(rows: pd.DataFrame, quantity: str, limit: float) -> SafeStep | None:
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
        if later.rate.ci_high > limit or not (cannot_reach or still_rises):
            break
        safe = later
    return SafeStep(safe, Cap.EVIDENCE, basis=readings[safe])


def within_leading_range(rows: pd.DataFrame, quantity: str, limit: float) -> SafeStep | None:
    """The Δt that the leading term allows, but no larger than that term holds for."""
    rows = rows_of(rows[rows["quantity"] == quantity], Role.LEADING_TERM)
    if (rows := rows[rows["status"] == Status.FINITE]).empty:
        return None
    row = rows.loc[rows["dt"].idxmin()]
    power, cut_bonds = row["order"] - 1, Point.from_json(row["point"]).partition.cut_bonds
    longest = SCHEMES[row["scheme"]].leading_range(cut_bonds) / row["largest_rate"]
    allowed = row["dt"] * (limit / (MARGIN * row["ci_high"])) ** (1 / power)
    if not (dt := round_down(min(allowed, longest))):
        return None
    term = Estimate(row["value"], row["ci_low"], row["ci_high"], flag=row["flag"])
    reading = RateAtStep(dt, term.times((dt / row["dt"]) ** power))
    return SafeStep(
        reading, Cap.EVIDENCE if allowed > longest else Cap.TOLERANCE, None, row["method"]
    )
