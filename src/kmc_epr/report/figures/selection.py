"""What is worth showing: which rate stands for a set-up, and which figures go in the report."""

from math import inf

import pandas as pd
import xarray as xr

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.observables import ALL, proper_names
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS
from kmc_epr.report.figures.catalogue import (
    COMPARISONS,
    PAPERS_THREE,
    Contents,
    Figure,
    figures_of,
)
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import BIAS, END
from kmc_epr.summary.tables import (
    entropy_status,
    estimates_table,
    groups,
    is_of_a_program,
    is_transient,
    measures_bias,
    rows_of,
    split_only,
    step_axis,
    unnamed_moves,
    varying_axes,
)

ALONG_AN_AXIS = ("rates", "coefficients")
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


def _adds_something(figure: Figure, summary: xr.Dataset, has_epr: bool) -> bool:
    has_steps = summary.sizes[step_axis(summary)] > 1
    if figure.kind in ALONG_AN_AXIS:  # two values are better seen as two panels
        return summary.sizes[figure.subject] > 2 or not has_steps
    if figure.kind in PAPERS_THREE and not has_steps and varying_axes(summary):
        return False
    match figure.kind:
        case "epr_points":
            return has_epr and has_steps and summary.sizes["decomposition"] > 1
        case "epr_comparison":
            return has_epr
        case "finite_dt":  # the comparisons have its ratios
            return False
        case "profile":
            is_flat = summary["keeps_stationary_law"].all() and not is_transient(summary)
            return not (is_flat or "across.value" in summary)
    return True


def figures_to_show(
    figures: list[Figure], summary: xr.Dataset, table: pd.DataFrame
) -> list[Figure]:
    """The report's figures, with the study's main axis first and nothing shown twice."""
    rates = rows_of(split_only(table), Role.LEADING_TERM, Role.TRUE_RATE)
    if len(rates):
        rates = rates_to_draw(rates, varying_axes(summary), "epr")
    has_epr = "epr" in set(rates["quantity"])

    def values_along(figure: Figure) -> float:
        if figure.kind in COMPARISONS:
            return inf
        if figure.kind in ALONG_AN_AXIS:
            return summary.sizes[figure.subject]
        if figure.kind in PAPERS_THREE and not figure.is_published:
            lead = 0.5 if figure.kind == "epr_comparison" else 0
            return summary.sizes[step_axis(summary)] + lead
        return 0

    shown = [f for f in figures if _adds_something(f, summary, has_epr or f.is_published)]
    return sorted(shown, key=values_along, reverse=True)


def figures_of_summary(summary: xr.Dataset, criterion: Criterion) -> list[Figure]:
    table, history = estimates_table(summary), summary.attrs["history"]
    is_observed = table["method"] == BIAS if measures_bias(summary) else slice(None)
    quantities = table.loc[is_observed, "quantity"].unique().tolist()
    unnamed = unnamed_moves(summary)
    contents = Contents(
        methods=[name for name in summary["method"].to_numpy().tolist() if name in METHODS],
        axes={axis: summary[axis].to_numpy().tolist() for axis in summary.attrs["axes"]},
        states=summary.attrs["states"],
        observables=quantities,
        judged=proper_names(criterion.observable or [history, ALL], quantities, unnamed),
        is_transient=is_transient(summary),
        has_chains="history" in summary,
        has_sizes="sizes.value" in summary,
        has_frames=bool(summary.attrs.get("keep_frames")),
        names_are_ours=not is_of_a_program(summary),
    )
    return figures_of(contents)
