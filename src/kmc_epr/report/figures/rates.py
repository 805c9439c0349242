"""The error rates, and their coefficients A and E, along one axis of the sweep.

True values are drawn as points, and leading terms as lines.
"""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, RateLimit, Status
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import solvers, with_role
from kmc_epr.report.figures import catalogue
from kmc_epr.report.figures.panels import (
    SIZES,
    Panels,
    SweptAxis,
    draw_band,
    setup_colour,
    setup_style,
    side_by_side,
)
from kmc_epr.report.figures.selection import WHY_RER, rates_to_draw
from kmc_epr.study.names import BOUNDS, MOVE_RATE
from kmc_epr.summary.tables import STEP, entropy_status, groups, rows_of, step_label

Style = dict[str, Any]
Colours = dict[tuple[str, str], Any]  # by scheme and decomposition

SETUP = ["scheme", "decomposition", WHY_RER]  # what tells the lines of a plot apart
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


def _draw_leading(
    panels: Panels, plot: Axes, x: SweptAxis, rows: pd.DataFrame, colour: Any, has_points: bool
) -> None:
    """Draws the leading term as a line, and as points if asked to or if it makes no line."""
    has_line = not x.is_named and len(rows) > 1
    style: Style = LEADING if has_line else {"linestyle": "none"}
    if has_line:
        line = _extended(rows, rows["dt"].to_numpy()) if x.name == "dt" else rows
        # On a log axis, a band down to 0 would fill the plot.
        line = line if (line["ci_low"] > 0).all() else line.assign(ci_low=np.nan)
        draw_band(plot, x.places(line), line, color=colour, **LEADING)
    if has_points or not has_line:
        x.draw_points(plot, rows, color=colour, **LEADING_POINT)
        style = style | LEADING_POINT
    panels.explain("leading term", **style)


def _draw_panel(
    panels: Panels,
    plots: list[Axes],
    x: SweptAxis,
    table: pd.DataFrame,
    colours: Colours,
    shows_sampled: bool,
) -> None:
    """Draws the rates, and in any second plot the true ones over their leading terms."""
    setups = list(groups(x.in_order(table), SETUP))
    for place, (setup, rows) in enumerate(setups):
        colour = colours[setup["scheme"], setup["decomposition"]]
        leading = rows_of(rows, Role.LEADING_TERM, Role.AS_PUBLISHED)
        methods = list(rows_of(rows, Role.TRUE_RATE)["method"].unique())
        if len(leading):
            _draw_leading(panels, plots[0], x, leading, colour, shows_sampled or not methods)
        for number, method in enumerate(methods):
            points = rows[rows["method"] == method]
            panels.explain(f"true value ({method})", linestyle="none", **TRUE_POINTS[method])
            style = TRUE_POINTS[method] | {"color": colour, "linestyle": x.line, "linewidth": 0.8}
            x.draw_points(plots[0], points, side_by_side(number, len(methods)), **style)
            if len(plots) > 1 and len(leading):
                term = _extended(leading, points["dt"].to_numpy())["value"].to_numpy()
                ratio = points.assign(**{name: points[name] / term for name in BOUNDS})
                # The ratios of all set-ups are often alike.
                shift = side_by_side(place * len(methods) + number, len(setups) * len(methods))
                x.draw_points(plots[1], ratio, shift, **style)
    for ratio_plot in plots[1:]:
        ratio_plot.axhline(1, color="black", **LEADING)
        ratio_plot.set_ylabel("true / leading")


def _draw_limit(
    plot: Axes, x: SweptAxis, rows: pd.DataFrame, limit: RateLimit, measure: str
) -> None:
    """Draws the limit per length, as the rates are drawn."""
    rows = x.in_order(rows).drop_duplicates(x.name)
    heights = (rows[MOVE_RATE].map(limit.per_site) * rows["sites"] / rows["length"]).to_numpy()
    if not (heights > 0).all():  # the results do not tell the rate of moves
        return
    label = f"limit: {measure} = {limit.size:g} {limit.unit}"
    if np.ptp(heights):
        plot.plot(x.places(rows), heights, label=label, **TOLERANCE)
    else:
        plot.axhline(heights[0], label=label, **TOLERANCE)


def _note_doubts(panels: Panels, table: pd.DataFrame, rates: pd.DataFrame) -> None:
    is_absent = (table["status"] == Status.UNDEFINED) & rates.empty
    _note_missing(panels, pd.concat([rates, table[is_absent]]))
    if (rates["flag"] == NOT_CONVERGED).any():
        panels.notes.append("No point is drawn where a true value has not converged.")
    hides = rates[(rates["quantity"] == "epr") & rates["may_hide_one_way"]]
    for setting, rows in groups(hides, ["scheme"]):
        if rows_of(rows, Role.TRUE_RATE).empty:
            panels.notes.append(MAY_HIDE.format(setting["scheme"]))


def _colours(panels: Panels, rates: pd.DataFrame, drawn: pd.DataFrame, is_shaded: bool) -> Colours:
    """Chooses each set-up's colour, in shades if decompositions share a plot, and explains it."""
    colours, decompositions = {}, list(rates["decomposition"].unique())
    is_shaded &= len(decompositions) > 1
    for (scheme, decomposition, why_rer), rows in drawn.groupby(SETUP, sort=False):
        shade = decompositions.index(decomposition) if is_shaded else 0
        colours[scheme, decomposition] = colour = setup_colour(scheme, shade, rates)
        name = f"{scheme}, {decomposition}" if is_shaded else scheme
        measure = f"RER ({why_rer})" if why_rer else rows["quantity"].iloc[0].upper()
        panels.explain(f"{name}: {measure}", color=colour, linewidth=4)
    return colours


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
    x = SweptAxis(rates, axis)
    panels = Panels(drawn, keys, x.label, (3, 1.5) if has_ratio else (3,))
    _note_doubts(panels, table, rates)
    colours = _colours(panels, rates, drawn, is_shaded=not by_decomposition)
    measure = " or ".join(sorted(drawn["quantity"].str.upper().unique())) or "rate"
    for rows, plots in panels:
        _draw_panel(panels, plots, x, rows, colours, shows_sampled=by_decomposition)
        if len(rows) and not figure.is_published:
            _draw_limit(plots[0], x, rows, limit, measure)
        plots[0].set_ylabel(f"{measure} / N (nats per unit time)")
        for plot in plots:
            _use_log_scale(plot, x)
    if axis != "dt":
        panels.notes.append(f"At {step_label(table, table[STEP].max())}.")
    if figure.is_published:
        panels.figure.suptitle(PUBLISHED_TITLE, color="firebrick", fontweight="bold")
    elif drawn["quantity"].nunique() > 1:
        panels.notes.append("Where one set-up needs the RER, the verdict judges all by that.")
    return panels.finish("Bars and bands: 95%.")


def coefficients_figure(table: pd.DataFrame, varying: list[str], axis: str) -> Figure:
    table = rows_of(table[table[STEP] == table[STEP].min()], Role.LEADING_TERM)
    x = SweptAxis(table, axis)
    is_size = axis in SIZES  # here the scaling itself is the subject
    has_e = ((table["quantity"] == "E") & (table["status"] == Status.FINITE)).any()
    quantities = "AE" if has_e else "A"
    heights = (2.3, 2.3) if has_e else (3,)
    panels = Panels(table, [other for other in varying if other != axis], x.label, heights)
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
                    x.draw_points(plot, points, linestyle=x.line, **setup_style(setup, table))
        for plot, quantity in zip(plots, quantities, strict=True):
            _use_log_scale(plot, x)
            label = quantity if is_size else f"{quantity} / N"
            plot.set_ylabel(f"{label} (nats / time$^p$)")
    panels.notes.append("p is the scheme's order: 2 for lie, 3 for strang.")
    return panels.finish(f"Sampled at {step_label(table, table[STEP].min())}. Bars: 95%.")
