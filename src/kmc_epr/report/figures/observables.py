"""Figures of the observables and their bias: by step, over time, across cells and by size."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Limit, Status
from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.methods.observables import SIZES
from kmc_epr.report.figures.panels import (
    Panels,
    SweptAxis,
    as_text,
    draw_band,
    setup_style,
    side_by_side,
)
from kmc_epr.report.wording import Vocabulary, limit_name, listed
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import BIAS, BOUNDS, END
from kmc_epr.study.point import Point
from kmc_epr.summary.tables import (
    STEP,
    bias_and_reference,
    coverage_name,
    curve_parts,
    curves_table,
    describe,
    groups,
    history_table,
    is_compared,
    is_transient,
    measures_bias,
    points_table,
    profile_table,
    split_only,
    step_axis,
    those_in,
    varying_axes,
)
from kmc_epr.verdict.checks import checks_of
from kmc_epr.verdict.setups import ranks_of

STEPS_IN_LEGEND = 10
SERIAL_STYLE = {"color": "black", "label": "serial"}
ZERO_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.6, "zorder": 1}
ACROSS = "unit cell along axis 0"
SIDES = "Left of the dotted line: cells of even colour; right: odd. Bands: 95%."


class View(NamedTuple):
    """A summary, in the reader's terms."""

    summary: xr.Dataset
    criterion: Criterion
    vocabulary: Vocabulary

    @property
    def time_label(self) -> str:
        if self.criterion.program:
            return "time (the program's units)"
        return "time (SPPARKS's units)" if self.criterion.script else "time (the model's units)"

    def keys(self, table: pd.DataFrame, *more: str) -> tuple[pd.DataFrame, list[str]]:
        """The columns that tell panels apart. A script's cells go by their numbers of ranks."""
        keys = [*varying_axes(self.summary), *those_in(table, *more)]
        if not self.criterion.script or "cells" not in table:
            return table, keys
        ranks = {
            key["cells"]: ranks_of(rows, self.criterion) for key, rows in groups(table, ["cells"])
        }
        if not all(ranks.values()):
            return table, keys
        table = table.assign(ranks=table["cells"].map(lambda cells: listed(ranks[cells])))
        others = [key for key in keys if key != "cells" and table[key].nunique() > 1]
        return table, [*others, "ranks"]

    def style(self, setting: dict[str, Any]) -> dict[str, Any]:
        """The colour and label of the line for one step."""
        if setting.get("scheme") == SERIAL.name:
            return SERIAL_STYLE
        step, steps = setting[STEP], self.summary[step_axis(self.summary)].to_numpy().tolist()
        colour = colormaps["plasma"](np.linspace(0, 0.85, len(steps)))[steps.index(step)]
        is_labelled = step in steps[:: ceil(len(steps) / STEPS_IN_LEGEND)]
        label = as_text(step if isinstance(step, str) else self.vocabulary.step(step))
        return {"color": colour, "label": label if is_labelled else None}


def _draw_steps(
    plot: Axes, view: View, table: pd.DataFrame, x: str = "curve.x", **style: Any
) -> None:
    """Draws a curve for each step."""
    for setting, rows in groups(table, those_in(table, STEP, "scheme")):
        draw_band(plot, rows[x], rows, **view.style(setting), **style)


def _draw_serial(plot: Axes, rows: pd.DataFrame) -> None:
    """Draws the reference once, although each step has a copy of it."""
    if len(rows := rows.drop_duplicates("curve.x").sort_values("curve.x")):
        draw_band(plot, rows["curve.x"], rows, linestyle="--", **SERIAL_STYLE)


def _mark_cut(plot: Axes, rows: pd.DataFrame) -> None:
    """Marks where the two cells of a profile meet."""
    cells = Point.from_json(rows["point"].iloc[0]).partition
    label = "cut" if 0 in cells.cut_axes else "change of colour"
    plot.axvline(cells.narrowest[0] - 0.5, color="grey", linestyle=":", label=label)
    plot.locator_params(axis="x", integer=True)


def _in_units(bias: pd.DataFrame, serial: pd.DataFrame, limit: Limit) -> pd.DataFrame:
    """The biases in the limit's units. The rows of both tables run in step."""
    if not limit.is_relative:
        return bias
    size = serial["value"].abs().where(serial["value"] != 0).to_numpy()
    return bias.assign(**{name: 100 * bias[name] / size for name in BOUNDS})


def _limits(view: View) -> pd.DataFrame:
    """The checks of one observable, whose `value` is the verdict's limit in the figure's units."""
    checks, question = checks_of(view.summary, view.criterion)
    checks = checks.sel(observable=question.observables[0])
    scale = 100 / abs(checks["serial"]) if view.criterion.limit.is_relative else 1
    checks = checks[["time", "is_asked", "status"]].assign(value=checks["limit"] * scale)
    table = checks.to_dataframe()
    points = points_table(view.summary)["point"].to_numpy()[table.index.get_level_values("point")]
    return table.reset_index(drop=True).assign(point=points)[(table["status"] != "").to_numpy()]


def _mark_limit(plot: Axes, view: View, limits: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Shades the narrowest limit of these rows' points: over time, if it has several."""
    limits = limits[limits["point"].isin(rows["point"])]
    sizes = limits.groupby("time", dropna=False)["value"].min().dropna()
    band: dict[str, Any] = {"color": "0.9", "zorder": 0, "linewidth": 0}
    band["label"] = f"within {limit_name(view.criterion)}"
    if len(sizes) > 1:
        plot.fill_between(sizes.index, -sizes, sizes, **band)
    elif len(sizes):
        plot.axhspan(-sizes.iloc[0], sizes.iloc[0], **band)
    plot.axhline(0, **ZERO_LINE)
    name = (view.criterion.observable or [""])[0]
    unit = "% of serial" if view.criterion.limit.is_relative else view.vocabulary.unit(name)
    plot.set_ylabel(f"split − serial\n({unit})" if unit else "split − serial")


def bias_figure(view: View, table: pd.DataFrame, observable: str) -> Figure:
    table, keys = view.keys(table[(table["quantity"] == observable) & is_compared(table)])
    key, factor = view.vocabulary.step_key, view.vocabulary.step_factor
    table = table.assign(**{key: table[STEP] * factor if factor != 1 else table[STEP]})
    has_ranks = "ranks" in keys and (view.criterion.script or view.criterion.program)
    lines = ["ranks"] if has_ranks else []
    x, limits = SweptAxis(table, key), _limits(view).drop_duplicates("point", keep="last")
    panels = Panels(table, [other for other in keys if other not in lines], x.label)
    for panel_rows, (plot,) in panels:
        setups = list(groups(panel_rows, those_in(table, "scheme", "decomposition") + lines))
        for number, (setup, rows) in enumerate(setups):
            bias = _in_units(*bias_and_reference(rows), view.criterion.limit)
            style = setup_style(setup, table)
            if lines:
                style |= {"label": describe({"ranks": setup["ranks"]}), "color": f"C{number}"}
            x.draw_points(plot, bias, side_by_side(number, len(setups)), linestyle="-", **style)
            if "scheme" in setup and (bias["status"] == Status.ZERO).all():
                note = "a symmetry proves that there is no bias; the points are noise."
                panels.notes.append(f"{setup['scheme']}: {note}")
        _mark_limit(plot, view, limits.assign(time=0), panel_rows)
        x.arrange(plot)
    if table["value"].isna().any():
        panels.notes.append("A set-up without a point has no data at its end.")
    when = ", at the run's end" if END in table else ""
    panels.figure.suptitle(view.vocabulary.title(observable) + when, parse_math=False)
    return panels.finish(
        "Bars: 95%. The points share one serial reference, and so part of their noise."
    )


def course_figure(view: View, observable: str) -> Figure:
    table = curves_table(view.summary.sel({"course.observable": [observable]}), "course")
    table = split_only(table) if len(split_only(table)) else table
    has_bias, limit = len(curve_parts(table)[-1]) > 0, view.criterion.limit
    later = table[table["curve.x"] > 0]
    is_positive = (later.loc[later["curve.part"] != BIAS, "value"] > 0).all()
    # Grains grow by a power of time.
    is_log = "grain_size" in view.summary["course.observable"] and is_positive
    table, keys = view.keys(later if is_log else table, "decomposition", "scheme")
    panels = Panels(table, keys, view.time_label, (2.6, 2.0) if has_bias else (3,))
    # Another program's rows may lie far apart, where a line between them would look like a bias.
    rows_alone: Any = {"marker": "o", "linestyle": "none"} if view.criterion.program else {}
    limits = _limits(view).query("is_asked") if has_bias and measures_bias(view.summary) else None
    for panel_rows, (plot, *below) in panels:
        split, serial, _ = curve_parts(panel_rows)
        _draw_steps(plot, view, split, **rows_alone)
        _draw_serial(plot, serial)
        plot.set_ylabel(view.vocabulary.label(observable), parse_math=False)
        for difference in below:
            for _, rows in groups(panel_rows, [STEP]):
                _, serial, bias = curve_parts(rows)
                bias = _in_units(bias, serial[serial["curve.x"].isin(bias["curve.x"])], limit)
                _draw_steps(difference, view, bias[bias["curve.x"] > 0])  # at 0 it is only noise
            difference.set_ylabel("split − serial" + (" (%)" if limit.is_relative else ""))
            if limits is not None:
                _mark_limit(difference, view, limits, panel_rows)
        if is_log:
            plot.set(xscale="log", yscale="log")
        else:
            plot.locator_params(axis="x", nbins=5)
    return panels.finish("Means of independent chains. Bands: 95% at each time.")


def bias_profile_figure(view: View) -> Figure:
    table = curve_parts(curves_table(view.summary, "across"))[-1]
    names = list(table["quantity"].unique())
    panels = Panels(*view.keys(table, "decomposition", "scheme"), ACROSS, (2.6,) * len(names))
    for rows, plots in panels:
        for name, plot in zip(names, plots, strict=True):
            _draw_steps(plot, view, rows[rows["quantity"] == name])
            plot.axhline(0, **ZERO_LINE)
            _mark_cut(plot, rows)
            plot.set_ylabel(f"bias in {view.vocabulary.label(name)}", parse_math=False)
    return panels.finish(f"At the run's end. {SIDES}" if END in table else SIDES)


def sizes_figure(view: View) -> Figure:
    table = curves_table(view.summary, SIZES)
    largest = table["curve.x"].where(table["value"] > 0, 1).max()
    table = table[table["curve.x"] <= largest].sort_values(STEP, kind="stable")
    panels = Panels(*view.keys(table, "decomposition", "scheme"), "size (sites)", (2.6, 2.0))
    for rows, (plot, difference) in panels:
        split, serial, bias = curve_parts(rows)
        _draw_steps(plot, view, split, marker="o", markersize=4)
        _draw_serial(plot, serial)
        _draw_steps(difference, view, bias, marker="o", markersize=4)
        plot.set(xscale="log", ylabel=f"{table['quantity'].iloc[0]} per site")
        difference.axhline(0, **ZERO_LINE)
        difference.set_ylabel("split − serial")
    when = "At the run's end. " if END in table else ""
    return panels.finish(f"{when}A point at s counts sizes s to 2s − 1. Bands: 95%.")


def history_figure(view: View) -> Figure:
    summary = view.summary
    panels = Panels(history_table(summary), varying_axes(summary) or ["scheme"], view.time_label)
    for panel_rows, (plot,) in panels:
        keys = those_in(panel_rows, STEP, "scheme", "decomposition", "start")
        for setting, rows in groups(panel_rows, keys):
            plot.plot(rows["history_time"], rows["history"], linewidth=0.7, **view.style(setting))
        plot.axvspan(0, panel_rows["burn_in"].max(), color="0.9", zorder=0, label="longest burn-in")
        plot.set_ylabel(view.vocabulary.label(summary.attrs["history"]), parse_math=False)
        plot.locator_params(axis="x", nbins=5)
    return panels.finish("A line for each step, set-up and start: the mean over its chains.")


def profile_figure(view: View) -> Figure:
    summary = view.summary
    panels = Panels(*view.keys(profile_table(summary), "decomposition", "scheme"), ACROSS)
    for rows, (plot,) in panels:
        _draw_steps(plot, view, rows, "profile_position")
        _mark_cut(plot, rows)
        plot.set_ylabel(coverage_name(summary, "density (share of sites)"), parse_math=False)
    if summary["keeps_stationary_law"].all() and not is_transient(summary):
        note = "These splittings keep the stationary law: the lines differ by noise alone."
        return panels.finish(SIDES, note)
    return panels.finish(SIDES)
