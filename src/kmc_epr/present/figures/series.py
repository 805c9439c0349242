"""Which rate the figures draw for a set-up: its EPR if there is one to draw, or else its RER."""

import pandas as pd

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.protocol import Role
from kmc_epr.results.tables import entropy_status, groups, rows_of
from kmc_epr.study.names import END

WHY_RER = "why RER"  # a column; no model parameter can have this name
REASONS = {Status.ZERO: "EPR = 0", Status.INFINITE: "EPR = ∞"}


def _why_rer(rows: pd.DataFrame) -> str:
    if END in rows:
        return "transient"
    if (rows["violation"] != "").any():
        return "irreversible model"
    if reason := REASONS.get(entropy_status(rows)):
        return reason
    true = rows_of(rows[rows["status"] == Status.FINITE], Role.TRUE_RATE)
    return "no true EPR" if set(true["quantity"]) & {"epr", "rer"} == {"rer"} else ""


def rates_to_draw(table: pd.DataFrame, varying: list[str], quantity: str) -> pd.DataFrame:
    """The rows of that quantity. The column WHY_RER tells where the RER stands in for it."""
    parts = [table.iloc[:0].assign(**{WHY_RER: ""})]
    for _, rows in groups(table, [*varying, "scheme", "decomposition"]):
        reason = _why_rer(rows) if quantity == "epr" else ""
        parts.append(
            rows[rows["quantity"] == ("rer" if reason else quantity)].assign(**{WHY_RER: reason})
        )
    return pd.concat(parts).sort_index()
