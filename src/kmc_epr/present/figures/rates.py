"""The error rates against Δt: the paper's three figures, and the true values over the expansion."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.present.figures.panels import (
    LINE_STYLES,
    MARKERS,
    SCHEME_COLOURS,
    Panels,
    interval_bars,
    per_length,
    use_log_axes,
)
from kmc_epr.results.tables import entropy_status, groups

PRINTED_TITLE = "As printed in the paper: not the true values"
EXPLANATIONS = {
    "zero": "{}: where marked EPR = 0, the RER and −I are drawn instead; they cancel.",
    "infinite": "{}: where marked EPR = ∞, some steps have no reverse; "
    "the RER and the rate of those steps are drawn instead.",
    "undefined": "The model itself breaks detailed balance, so only the RER is drawn.",
}
STATUS_LABELS = {"finite": "", "zero": " (EPR = 0)", "infinite": " (EPR = ∞)", "undefined": ""}
MAY_HIDE = "{}: a finite leading term can hide one-way steps, and an infinite true EPR."


class Series(NamedTuple):
    label: str
    rows: pd.DataFrame
    marker: str | None = None  # None: the main series, which also gets a curve


def _series(rows: pd.DataFrame, quantity: str, panels: Panels, name: str) -> list[Series]:
    """What to draw for one set-up and method: a stand-in wherever the EPR cannot be drawn."""

    def pick(quantity: str, factor: Any = 1.0) -> pd.DataFrame:
        own = rows[rows["quantity"] == quantity]
        return per_length(own, factor(own) if callable(factor) else factor)

    status, scheme = entropy_status(rows), rows["scheme"].iloc[0]
    if quantity == "rer":
        return [Series(name, pick("rer"))]
    if status == "finite":
        if rows["note"].str.contains("can hide").any():
            panels.notes.append(MAY_HIDE.format(scheme))
        return [Series(f"{name}: EPR", pick("epr"))]
    panels.notes.append(EXPLANATIONS[status].format(scheme))
    name += STATUS_LABELS[status]
    found = [Series(f"{name}: RER", pick("rer"))]
    if status == "zero":
        found.append(Series(f"{scheme} (EPR = 0): −I", pick("discrepancy", -1.0), "x"))
    elif status == "infinite":
        one_way = pd.concat(
            [pick("W", lambda w: w["dt"] ** (w["order"] - 1)), pick("one_way_flux")]
        )
        found.append(Series(f"{scheme} (EPR = ∞): one-way steps", one_way, "1"))
    return found


def _curve(plot: Axes, rows: pd.DataFrame, **style: Any) -> None:
    """The leading term with the coefficient of the smallest Δt, or a line through true values."""
    if rows["method"].iloc[0] in ("expansion", "printed"):
        first = rows.iloc[0]
        growth = (rows["dt"] / first["dt"]) ** (first["order"] - 1)
        rows = rows.assign(
            **{name: first[name] * growth for name in ("value", "ci_low", "ci_high")}
        )
    sns.lineplot(
        x=rows["dt"].to_numpy(), y=rows["value"].to_numpy(), ax=plot, errorbar=None, **style
    )
    if (rows["ci_low"] > 0).all() and np.isfinite(rows["ci_high"]).all():
        plot.fill_between(
            rows["dt"],
            rows["ci_low"],
            rows["ci_high"],
            color=style["color"],
            alpha=0.2,
            linewidth=0,
        )


def rates_figure(
    table: pd.DataFrame, varying: list[str], method: str, quantity: str, compare: bool
) -> Figure:
    """With `compare`, decompositions share a panel; else each has its own."""
    table = table[(table["method"] == method) & table["value"].notna()]
    panels = Panels(table, varying if compare else [*varying, "decomposition"])
    statuses = {entropy_status(rows) for _, rows in groups(table, ["scheme"])}
    only_asked = quantity == "rer" or statuses == {"finite"}
    for panel_rows, (plot,) in panels:
        for setup, rows in groups(panel_rows, ["scheme", "decomposition"]):
            scheme, decomposition = setup.values()
            name = f"{scheme}, {decomposition}" if compare else scheme
            for series in _series(rows, quantity, panels, name):
                if series.rows.empty:
                    continue
                style = {"color": SCHEME_COLOURS[scheme], "label": series.label}
                if series.marker:
                    style |= {"marker": series.marker, "markersize": 7, "markeredgewidth": 1}
                else:
                    line = LINE_STYLES[decomposition] if compare else "--"
                    _curve(plot, series.rows, color=style["color"], linestyle=line)
                    style |= {"marker": MARKERS[decomposition] if compare else "o"}
                    style |= {"markerfacecolor": "white"} if series.label.endswith(": RER") else {}
                interval_bars(plot, series.rows["dt"], series.rows, **style)
        use_log_axes(plot)
        plot.set(xlabel="Δt", ylabel=f"{quantity.upper()} / N" if only_asked else "rate / N")
    if method in ("expansion", "printed"):
        panels.notes.append("Lines: the coefficient from the smallest Δt. Bars and bands: 95%.")
    if method == "printed":
        return panels.finish(PRINTED_TITLE, color="firebrick", fontweight="bold")
    return panels.finish()


def finite_dt_figure(table: pd.DataFrame, varying: list[str]) -> Figure:
    table = table[(table["method"] != "printed") & table["value"].notna()]
    panels = Panels(table, [*varying, "decomposition"], stacked=2)
    styles: dict[str, dict[str, Any]] = {
        "exact": {"marker": "s", "markerfacecolor": "none", "markersize": 7, "markeredgewidth": 1},
        "direct": {"marker": "o"},
    }
    for panel_rows, (plot, ratio_plot) in panels:
        for setup, rows in groups(panel_rows, ["scheme"]):
            status, colour = entropy_status(rows), SCHEME_COLOURS[setup["scheme"]]
            quantity = "epr" if status == "finite" else "rer"
            name = f"{setup['scheme']}{STATUS_LABELS[status]}: {quantity.upper()}"
            rows = per_length(rows[rows["quantity"] == quantity])
            if (leading := rows[rows["method"] == "expansion"]).empty:
                continue
            _curve(plot, leading, color=colour, linestyle="--", label=f"{name}, expansion")
            first = leading.iloc[0]
            for method, style in styles.items():
                if (true := rows[rows["method"] == method]).empty:
                    continue
                interval_bars(
                    plot, true["dt"], true, color=colour, label=f"{name}, {method}", **style
                )
                term = first["value"] * (true["dt"] / first["dt"]) ** (first["order"] - 1)
                ratio = per_length(true, true["length"] / term)
                interval_bars(ratio_plot, ratio["dt"], ratio, color=colour, **style)
        use_log_axes(plot)
        plot.set(xlabel="", ylabel="rate / N")
        ratio_plot.axhline(1, color="grey", linestyle="--", linewidth=0.8)
        ratio_plot.set_xscale(plot.get_xscale())
        ratio_plot.set(xlim=plot.get_xlim(), xlabel="Δt", ylabel="true value / expansion")
    panels.notes.append("The expansion holds where the lower plot is near 1. Bars and bands: 95%.")
    return panels.finish()
