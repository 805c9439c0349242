"""The error rates along one axis of the sweep: true values as points, leading terms as lines."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, Status
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import solvers, with_role
from kmc_epr.present.figures.axes import SweptAxis, use_log_scale
from kmc_epr.present.figures.panels import Panels, interval_bars, per_length, setup_colour
from kmc_epr.present.figures.series import WHY_RER, rates_to_draw
from kmc_epr.results.tables import STEP, groups, rows_of, step_label
from kmc_epr.study.names import BOUNDS

Style = dict[str, Any]

PUBLISHED_TITLE = "As printed in the paper: not the true values"
MAY_HIDE = "{}: a finite leading term can hide one-way steps, and an infinite true EPR."
LEADING: Style = {"linestyle": "--", "linewidth": 1.1}
LEADING_POINT: Style = {"marker": "x", "markersize": 4, "markeredgewidth": 0.9}
TOLERANCE: Style = {"color": "0.25", "linestyle": ":", "linewidth": 1.3}
# A solver's markers are large and hollow, so that sampled points show inside them.
HOLLOW: Style = {"markerfacecolor": "none", "markersize": 8, "markeredgewidth": 1}
TRUE_POINTS: dict[str, Style] = {
    method: {"marker": marker, "markersize": 4.5} | (HOLLOW if solvers([method]) else {})
    for method, marker in zip(with_role(Role.TRUE_RATE), cycle("so^Dv"))
}


class View(NamedTuple):
    quantity: str
    axis: str = "dt"
    splits_decompositions: bool = False  # each gets a panel, which shows every sampled leading term
    with_ratio: bool = False
    is_published: bool = False


def _extended(leading: pd.DataFrame, steps: Array) -> pd.DataFrame:
    """The leading term at these Δt, with the coefficient found at the smallest."""
    first = leading.iloc[0]
    growth = (steps / first["dt"]) ** (first["order"] - 1)
    return pd.DataFrame({"dt": steps} | {name: first[name] * growth for name in BOUNDS})


def _draw_leading(plot: Axes, x: SweptAxis, rows: pd.DataFrame, colour: Any) -> None:
    if x.name == "dt":
        rows = _extended(rows, rows["dt"].to_numpy())
    values = rows["value"].to_numpy()
    sns.lineplot(x=x.places(rows), y=values, ax=plot, errorbar=None, color=colour, **LEADING)
    if (rows["ci_low"] > 0).all() and np.isfinite(rows["ci_high"]).all():
        band = {"color": colour, "alpha": 0.2, "linewidth": 0}
        plot.fill_between(x.places(rows), rows["ci_low"], rows["ci_high"], **band)


def _draw_setup(
    panels: Panels, plots: list[Axes], x: SweptAxis, rows: pd.DataFrame, view: View, colour: Any
) -> None:
    true = rows_of(rows, Role.TRUE_RATE)
    leading = rows_of(rows, Role.LEADING_TERM, Role.AS_PUBLISHED)
    if len(leading):
        has_line = not x.is_named and len(leading) > 1
        has_points = not has_line or true.empty or view.splits_decompositions
        style: Style = {"linestyle": "none"}
        if has_line:
            _draw_leading(plots[0], x, leading, colour)
            style |= LEADING
        if has_points:
            interval_bars(plots[0], x.places(leading), leading, color=colour, **LEADING_POINT)
            style |= LEADING_POINT
        panels.style_key.setdefault("leading term", Line2D([], [], color="black", **style))
    for setting, points in groups(true, ["method"]):
        style, label = TRUE_POINTS[setting["method"]], f"true value ({setting['method']})"
        panels.style_key[label] = Line2D([], [], color="black", linestyle="none", **style)
        line = {"color": colour, "linestyle": "none" if x.is_named else "-", "linewidth": 0.8}
        style = style | line
        interval_bars(plots[0], x.places(points), points, **style)
        if len(plots) > 1 and len(leading):
            term = _extended(leading, points["dt"].to_numpy())["value"].to_numpy()
            ratio = points.assign(**{name: points[name] / term for name in BOUNDS})
            interval_bars(plots[1], x.places(ratio), ratio, **style)


def _draw_tolerance(
    panels: Panels, plot: Axes, x: SweptAxis, rows: pd.DataFrame, tolerance: float
) -> None:
    """The tolerance is drawn per length, as the rates are."""
    rows = rows.drop_duplicates(x.name)
    heights = (tolerance * rows["sites"] / rows["length"]).to_numpy()
    if np.ptp(heights):
        plot.plot(x.places(rows), heights, **TOLERANCE)
    else:
        plot.axhline(heights[0], **TOLERANCE)
    panels.style_key[f"tolerance: {tolerance:g} per site"] = Line2D([], [], **TOLERANCE)


def _explain(panels: Panels, table: pd.DataFrame, rates: pd.DataFrame) -> None:
    is_absent = (table["status"] == Status.UNDEFINED) & rates.empty
    panels.note_missing(pd.concat([rates, table[is_absent]]))
    if (rates["flag"] == NOT_CONVERGED).any():
        panels.notes.append("No point is drawn where a true value has not converged.")
    hides = rates[(rates["quantity"] == "epr") & rates["may_hide_one_way"]]
    for setting, rows in groups(hides, ["scheme"]):
        if rows_of(rows, Role.TRUE_RATE).empty:
            panels.notes.append(MAY_HIDE.format(setting["scheme"]))


def _setup_label(rows: pd.DataFrame, names_decomposition: bool) -> str:
    first = rows.iloc[0]
    name = first["scheme"] + (f", {first['decomposition']}" if names_decomposition else "")
    reason = f" ({first[WHY_RER]})" if first[WHY_RER] else ""
    return f"{name}: {first['quantity'].upper()}{reason}"


def rates_figure(table: pd.DataFrame, varying: list[str], view: View, tolerance: float) -> Figure:
    """Along any axis but Δt it shows the largest Δt. With no axis, set-ups stand side by side."""
    roles = [Role.AS_PUBLISHED] if view.is_published else [Role.LEADING_TERM, Role.TRUE_RATE]
    table = rows_of(table, *roles)
    rates, axis = rates_to_draw(table, varying, view.quantity), view.axis
    if axis != "dt":
        rates = rates[rates[STEP] == table[STEP].max()]
    elif table[STEP].nunique() == 1:
        axis = "set-up"
        rates = rates.assign(**{axis: rates["scheme"] + "\n" + rates["decomposition"]})
    drawn = per_length(rates[rates["flag"] != NOT_CONVERGED])
    has_both = all(len(rows_of(drawn, role)) for role in (Role.LEADING_TERM, Role.TRUE_RATE))
    keys = [key for key in varying if key != axis]
    keys += ["decomposition"] if view.splits_decompositions else []
    panels = Panels(
        drawn, keys, (3, 1.5) if view.with_ratio and has_both and axis == "dt" else (3,)
    )
    _explain(panels, table, rates)
    x, decompositions = SweptAxis(rates, axis), list(table["decomposition"].unique())
    names_decomposition = len(decompositions) > 1 and not view.splits_decompositions
    for panel_rows, plots in panels:
        for setup, rows in groups(panel_rows, ["scheme", "decomposition", WHY_RER]):
            shade = decompositions.index(setup["decomposition"]) if names_decomposition else 0
            colour = setup_colour(setup["scheme"], shade)
            label = _setup_label(rows, names_decomposition)
            panels.colour_key[label] = Line2D([], [], color=colour, linewidth=4)
            _draw_setup(panels, plots, x, x.in_order(rows), view, colour)
        if len(panel_rows) and not view.is_published:
            _draw_tolerance(panels, plots[0], x, x.in_order(panel_rows), tolerance)
        names = " or ".join(sorted(drawn["quantity"].str.upper().unique())) or "rate"
        plots[0].set_ylabel(f"{names} / N")
        for ratio_plot in plots[1:]:
            ratio_plot.axhline(1, color="black", **LEADING)
            ratio_plot.set_ylabel("true / leading")
        for plot in plots:
            if use_log_scale(plot):
                x.arrange(plot)
            plot.set_xlabel(x.label if plot is plots[-1] else "")
    if axis != "dt":
        panels.notes.append(f"At {step_label(table, table[STEP].max())}.")
    panels.notes.append("Bars and bands: 95%.")
    if view.is_published:
        return panels.finish(PUBLISHED_TITLE, color="firebrick", fontweight="bold")
    return panels.finish()
