"""The error rates, and their coefficients A and E, along one axis of the sweep.

True values are drawn as points, and leading terms as lines.
"""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, Status
from kmc_epr.estimates.limit import RateLimit
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import solvers, with_role
from kmc_epr.report.figures import catalogue
from kmc_epr.report.figures.panels import (
    SIZES,
    Panels,
    SweptAxis,
    setup_colour,
    setup_style,
    side_by_side,
)
from kmc_epr.report.figures.selection import WHY_RER, rates_to_draw
from kmc_epr.study.names import BOUNDS, MOVE_RATE
from kmc_epr.summary.tables import STEP, entropy_status, groups, rows_of, step_label

Style = dict[str, Any]

PUBLISHED_TITLE = "As printed in the paper: not the true values"
MAY_HIDE = "{}: a finite leading term can hide one-way steps, and an infinite true EPR."
MISSING_E = {Status.ZERO: "E = 0", Status.INFINITE: "E = ∞", Status.UNDEFINED: "E is not defined"}
LEADING: Style = {"linestyle": "--", "linewidth": 1.1}
LEADING_POINT: Style = {"marker": "x", "markersize": 4, "markeredgewidth": 0.9}
TOLERANCE: Style = {"color": "0.25", "linestyle": ":", "linewidth": 1.3}
# A solver's markers are large and hollow, so that sampled points show inside them.
HOLLOW: Style = {"markerfacecolor": "none", "markersize": 8, "markeredgewidth": 1}
TRUE_POINTS: dict[str, Style] = {
    method: {"marker": marker, "markersize": 4.5} | (HOLLOW if solvers([method]) else {})
    for method, marker in zip(with_role(Role.TRUE_RATE), cycle("so^Dv"))
}


def _per_length(rows: pd.DataFrame, factor: Any = 1.0) -> pd.DataFrame:
    """The rows that a log axis can show, scaled as in the paper."""
    scaled = rows.assign(**{name: rows[name] * factor / rows["length"] for name in BOUNDS})
    return scaled[(scaled["status"] == Status.FINITE) & (scaled["value"] > 0)]


def _use_log_scale(plot: Axes, x: SweptAxis) -> None:
    """Gives a plot its scales, unless it is empty: then it says so."""
    if any(len(np.asarray(line.get_xdata())) for line in plot.lines):
        plot.set_yscale("log")
        x.arrange(plot)
    else:
        plot.text(0.5, 0.5, "no finite value above zero", ha="center", transform=plot.transAxes)
        plot.tick_params(left=False, labelleft=False, bottom=False, labelbottom=False)


def _note_missing(panels: Panels, rows: pd.DataFrame) -> None:
    """Says which of these rows have no value to draw."""
    for setting, _ in groups(rows[rows["status"] == Status.UNOBSERVED], ["scheme"]):
        panels.notes.append(f"{setting['scheme']}: no point is drawn where the run saw nothing.")
    for setting, _ in groups(rows[rows["status"] == Status.UNDEFINED], ["method", "note"]):
        panels.notes.append(f"No point is drawn where {setting['method']} is {setting['note']}.")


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
    panels: Panels,
    plots: list[Axes],
    x: SweptAxis,
    rows: pd.DataFrame,
    colour: Any,
    shows_sampled: bool,
    place: tuple[int, int],
) -> None:
    """Draws one set-up's rates. `shows_sampled` adds each sampled leading term to their line.

    `place` is its number and the count of set-ups, whose ratios are often alike.
    """
    true = rows_of(rows, Role.TRUE_RATE)
    leading = rows_of(rows, Role.LEADING_TERM, Role.AS_PUBLISHED)
    if len(leading):
        has_line = not x.is_named and len(leading) > 1
        has_points = not has_line or true.empty or shows_sampled
        style: Style = {"linestyle": "none"}
        if has_line:
            _draw_leading(plots[0], x, leading, colour)
            style |= LEADING
        if has_points:
            x.draw_points(plots[0], leading, color=colour, **LEADING_POINT)
            style |= LEADING_POINT
        panels.style_key.setdefault("leading term", Line2D([], [], color="black", **style))
    for number, (setting, points) in enumerate(groups(true, ["method"])):
        methods = true["method"].nunique()
        shift = side_by_side(number, methods)
        style, label = TRUE_POINTS[setting["method"]], f"true value ({setting['method']})"
        panels.style_key[label] = Line2D([], [], color="black", linestyle="none", **style)
        line = {"color": colour, "linestyle": "none" if x.is_named else "-", "linewidth": 0.8}
        x.draw_points(plots[0], points, shift, **style, **line)
        if len(plots) > 1 and len(leading):
            term = _extended(leading, points["dt"].to_numpy())["value"].to_numpy()
            ratio = points.assign(**{name: points[name] / term for name in BOUNDS})
            shift = side_by_side(place[0] * methods + number, place[1] * methods)
            x.draw_points(plots[1], ratio, shift, **style, **line)


def _draw_limit(
    panels: Panels, plot: Axes, x: SweptAxis, rows: pd.DataFrame, limit: RateLimit, measure: str
) -> None:
    """Draws the limit per length, as the rates are drawn."""
    rows = rows.drop_duplicates(x.name)
    heights = (rows[MOVE_RATE].map(limit.per_site) * rows["sites"] / rows["length"]).to_numpy()
    if not (heights > 0).all():  # the results do not tell the rate of moves
        return
    if np.ptp(heights):
        plot.plot(x.places(rows), heights, **TOLERANCE)
    else:
        plot.axhline(heights[0], **TOLERANCE)
    panels.style_key[f"limit: {measure} = {limit.size:g} {limit.unit}"] = Line2D(
        [], [], **TOLERANCE
    )


def _explain(panels: Panels, table: pd.DataFrame, rates: pd.DataFrame) -> None:
    is_absent = (table["status"] == Status.UNDEFINED) & rates.empty
    _note_missing(panels, pd.concat([rates, table[is_absent]]))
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


def rates_figure(
    figure: catalogue.Figure, table: pd.DataFrame, varying: list[str], limit: RateLimit
) -> Figure:
    """The rates against Δt, or at the largest Δt against the figure's subject.

    Where there is only one Δt and no subject, the set-ups stand side by side.
    """
    roles = [Role.AS_PUBLISHED] if figure.is_published else [Role.LEADING_TERM, Role.TRUE_RATE]
    table, axis = rows_of(table, *roles), figure.subject or "dt"
    rates = rates_to_draw(table, varying, "rer" if figure.kind == "rer_comparison" else "epr")
    if axis != "dt":
        rates = rates[rates[STEP] == table[STEP].max()]
    elif table[STEP].nunique() == 1:
        axis = "set-up"
        rates = rates.assign(**{axis: rates["scheme"] + "\n" + rates["decomposition"]})
    drawn = _per_length(rates[rates["flag"] != NOT_CONVERGED])
    has_both = all(len(rows_of(drawn, role)) for role in (Role.LEADING_TERM, Role.TRUE_RATE))
    has_ratio = has_both and axis == "dt" and figure.kind != "epr_points"
    by_decomposition = figure.kind in ("epr_points", "finite_dt")
    keys = [key for key in varying if key != axis] + (["decomposition"] if by_decomposition else [])
    panels = Panels(drawn, keys, (3, 1.5) if has_ratio else (3,))
    _explain(panels, table, rates)
    x, decompositions = SweptAxis(rates, axis), list(table["decomposition"].unique())
    names_decomposition = len(decompositions) > 1 and not by_decomposition
    for panel_rows, plots in panels:
        setups = list(groups(panel_rows, ["scheme", "decomposition", WHY_RER]))
        for number, (setup, rows) in enumerate(setups):
            shade = decompositions.index(setup["decomposition"]) if names_decomposition else 0
            colour = setup_colour(setup["scheme"], shade, rates)
            label = _setup_label(rows, names_decomposition)
            panels.colour_key[label] = Line2D([], [], color=colour, linewidth=4)
            place = (number, len(setups))
            _draw_setup(panels, plots, x, x.in_order(rows), colour, by_decomposition, place)
        names = " or ".join(sorted(drawn["quantity"].str.upper().unique())) or "rate"
        if len(panel_rows) and not figure.is_published:
            _draw_limit(panels, plots[0], x, x.in_order(panel_rows), limit, names)
        plots[0].set_ylabel(f"{names} / N (nats per unit time)")
        for ratio_plot in plots[1:]:
            ratio_plot.axhline(1, color="black", **LEADING)
            ratio_plot.set_ylabel("true / leading")
        for plot in plots:
            _use_log_scale(plot, x)
            plot.set_xlabel(x.label if plot is plots[-1] else "")
    if axis != "dt":
        panels.notes.append(f"At {step_label(table, table[STEP].max())}.")
    if drawn["quantity"].nunique() > 1 and not figure.is_published:
        panels.notes.append("Where one set-up needs the RER, the verdict judges all by that.")
    panels.notes.append("Bars and bands: 95%.")
    if figure.is_published:
        return panels.finish(PUBLISHED_TITLE, color="firebrick", fontweight="bold")
    return panels.finish()


def coefficients_figure(table: pd.DataFrame, varying: list[str], axis: str) -> Figure:
    table = rows_of(table[table[STEP] == table[STEP].min()], Role.LEADING_TERM)
    x = SweptAxis(table, axis)
    line: Style = {"linestyle": "none" if x.is_named else "-"}
    is_size = axis in SIZES  # here the scaling itself is the subject
    has_e = ((table["quantity"] == "E") & (table["status"] == Status.FINITE)).any()
    quantities = "AE" if has_e else "A"
    heights = (2.3, 2.3) if has_e else (3,)
    panels = Panels(table, [other for other in varying if other != axis], heights)
    _note_missing(panels, table[table["quantity"].isin(["A", "E"])])
    for panel_rows, plots in panels:
        for setup, rows in groups(panel_rows, ["scheme", "decomposition"]):
            for _, at_value in groups(rows, [axis]):
                if missing := MISSING_E.get(entropy_status(at_value)):
                    panels.notes.append(f"{setup['scheme']}: {missing} where no point is drawn.")
            for plot, quantity in zip(plots, quantities, strict=True):
                points = x.in_order(rows[rows["quantity"] == quantity])
                points = _per_length(points, points["length"] if is_size else 1.0)
                if len(points):
                    x.draw_points(plot, points, **line, **setup_style(setup, table))
        for plot, quantity in zip(plots, quantities, strict=True):
            _use_log_scale(plot, x)
            label = quantity if is_size else f"{quantity} / N"
            plot.set(xlabel=x.label, ylabel=f"{label} (nats / time$^p$)")
    panels.notes.append("p is the scheme's order: 2 for lie, 3 for strang.")
    panels.notes.append(f"Sampled at {step_label(table, table[STEP].min())}. Bars: 95%.")
    return panels.finish()
