"""The error rates against Δt: the paper's three figures, and the true values over the expansion."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS, solvers, with_role
from kmc_epr.present.figures.panels import (
    LINE_STYLES,
    MARKERS,
    SCHEME_COLOURS,
    Panels,
    interval_bars,
    per_length,
    use_log_axes,
)
from kmc_epr.results.tables import entropy_status, groups, rows_of

PUBLISHED_TITLE = "As printed in the paper: not the true values"
EXPLANATIONS = {
    Status.ZERO: "{}: where marked EPR = 0, the RER and −I are drawn instead; they cancel.",
    Status.INFINITE: "{}: where marked EPR = ∞, some steps have no reverse; "
    "the RER and the rate of those steps are drawn instead.",
    Status.UNDEFINED: "The model itself breaks detailed balance, so only the RER is drawn.",
}
STATUS_LABELS = {Status.ZERO: " (EPR = 0)", Status.INFINITE: " (EPR = ∞)"}
TRUE_MARKERS = "soD^v"
MAY_HIDE = "{}: a finite leading term can hide one-way steps, and an infinite true EPR."


class Series(NamedTuple):
    label: str
    rows: pd.DataFrame
    stands_in: bool = False  # the RER, in place of the EPR
    marker: str | None = None  # None: the main series, which also gets a curve


def _series(rows: pd.DataFrame, quantity: str, panels: Panels, name: str) -> list[Series]:
    """What to draw for one set-up and method: a stand-in wherever the EPR cannot be drawn."""

    def pick(quantity: str, factor: Any = 1.0) -> pd.DataFrame:
        own = rows[rows["quantity"] == quantity]
        return per_length(own, factor(own) if callable(factor) else factor)

    status, scheme = entropy_status(rows), rows["scheme"].iloc[0]
    if quantity == "rer":
        return [Series(name, pick("rer"))]
    if status not in EXPLANATIONS:
        if len(rows_of(rows[rows["may_hide_one_way"]], Role.LEADING_TERM)):
            panels.notes.append(MAY_HIDE.format(scheme))
        return [Series(f"{name}: EPR", pick("epr"))]
    panels.notes.append(EXPLANATIONS[status].format(scheme))
    name += STATUS_LABELS.get(status, "")
    found = [Series(f"{name}: RER", pick("rer"), stands_in=True)]
    if status == Status.ZERO:
        found.append(Series(f"{scheme} (EPR = 0): −I", pick("discrepancy", -1.0), marker="x"))
    elif status == Status.INFINITE:
        one_way = pd.concat(
            [pick("W", lambda w: w["dt"] ** (w["order"] - 1)), pick("one_way_flux")]
        )
        found.append(Series(f"{scheme} (EPR = ∞): one-way steps", one_way, marker="1"))
    return found


def _curve(plot: Axes, rows: pd.DataFrame, **style: Any) -> None:
    """The leading term with the coefficient of the smallest Δt, or a line through true values."""
    if METHODS[rows["method"].iloc[0]].role != Role.TRUE_RATE:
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
    table, role = table[table["method"] == method], METHODS[method].role
    keys = varying if compare else [*varying, "decomposition"]
    measured = table[table["status"] != Status.UNDEFINED]
    panels = Panels(measured, keys)
    is_drawn = table["quantity"].isin([quantity, "rer"])
    panels.note_missing(table[is_drawn | (table["status"] == Status.UNDEFINED)])
    statuses = {entropy_status(rows) for _, rows in groups(measured, ["scheme"])}
    only_asked = quantity == "rer" or statuses.isdisjoint(EXPLANATIONS)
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
                    style |= {"markerfacecolor": "white"} if series.stands_in else {}
                interval_bars(plot, series.rows["dt"], series.rows, **style)
        use_log_axes(plot)
        plot.set(xlabel="Δt", ylabel=f"{quantity.upper()} / N" if only_asked else "rate / N")
    if role != Role.TRUE_RATE:
        panels.notes.append("Lines: the coefficient from the smallest Δt. Bars and bands: 95%.")
    if role == Role.AS_PUBLISHED:
        return panels.finish(PUBLISHED_TITLE, color="firebrick", fontweight="bold")
    return panels.finish()


def _true_styles() -> Iterator[tuple[str, dict[str, Any]]]:
    """A solver's markers are large and hollow, so that sampled points show inside them."""
    for method, marker in zip(with_role(Role.TRUE_RATE), cycle(TRUE_MARKERS)):
        hollow = {"markerfacecolor": "none", "markersize": 7, "markeredgewidth": 1}
        yield method, {"marker": marker} | (hollow if solvers([method]) else {})


def finite_dt_figure(table: pd.DataFrame, varying: list[str]) -> Figure:
    table = rows_of(table, Role.LEADING_TERM, Role.TRUE_RATE)
    panels = Panels(table, [*varying, "decomposition"], stacked=2)
    panels.note_missing(table[table["quantity"].isin(["epr", "rer"])])
    for panel_rows, (plot, ratio_plot) in panels:
        for setup, rows in groups(panel_rows, ["scheme"]):
            status, colour = entropy_status(rows), SCHEME_COLOURS[setup["scheme"]]
            quantity = "rer" if status in EXPLANATIONS else "epr"
            name = f"{setup['scheme']}{STATUS_LABELS.get(status, '')}: {quantity.upper()}"
            rows = per_length(rows[rows["quantity"] == quantity])
            if (leading := rows_of(rows, Role.LEADING_TERM)).empty:
                continue
            first = leading.iloc[0]
            _curve(plot, leading, color=colour, linestyle="--", label=f"{name}, {first['method']}")
            for method, style in _true_styles():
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
