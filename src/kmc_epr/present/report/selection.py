"""The figures that the report shows, with the study's main axis first and nothing shown twice."""

from math import inf

import pandas as pd
import xarray as xr

from kmc_epr.methods.protocol import Role
from kmc_epr.present.figures.catalogue import COMPARISONS, PAPERS_THREE, Figure
from kmc_epr.present.figures.series import rates_to_draw
from kmc_epr.results.tables import is_transient, rows_of, split_only, step_axis, varying_axes

ALONG_AN_AXIS = ("rates", "coefficients")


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
    rates = rows_of(split_only(table), Role.LEADING_TERM, Role.TRUE_RATE)
    has_epr = len(rates) > 0 and "epr" in set(
        rates_to_draw(rates, varying_axes(summary), "epr")["quantity"]
    )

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
