"""Figures of the observables and their bias: against the step, over time, and across two cells."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Status
from kmc_epr.estimates.limit import Limit
from kmc_epr.present.figures.panels import Panels, SweptAxis, setup_style
from kmc_epr.results.tables import (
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
    profile_table,
    split_only,
    step_axis,
    those_in,
)
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.study.names import BOUNDS, END
from kmc_epr.study.point import Point

STEPS_IN_LEGEND = 10
SERIAL_STYLE = {"color": "black", "label": "serial"}
ZERO_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.6, "zorder": 1}
SIDES = "Left of the dotted line: cells of even colour; right: odd. Bands: 95%."


def _style(summary: xr.Dataset, setting: dict[str, Any]) -> dict[str, Any]:
    """The colour and label of the line for one step."""
    if setting.get("scheme") == SERIAL.name:
        return SERIAL_STYLE
    key, step = step_axis(summary), setting[STEP]
    steps = summary[key].to_numpy().tolist()
    colour = colormaps["plasma"](np.linspace(0, 0.85, len(steps)))[steps.index(step)]
    is_labelled = step in steps[:: ceil(len(steps) / STEPS_IN_LEGEND)]
    return {"color": colour, "label": describe({key: step}) if is_labelled else None}


def _draw_band(plot: Axes, rows: pd.DataFrame, x: str = "curve.x", **style: Any) -> None:
    """Draws a line through the values, in the band of their intervals."""
    places, values = rows[x].to_numpy(), rows["value"].to_numpy()
    sns.lineplot(x=places, y=values, errorbar=None, legend=False, ax=plot, **style)
    band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
    plot.fill_between(places, rows["ci_low"], rows["ci_high"], **band)


def _mark_cut(plot: Axes, rows: pd.DataFrame) -> None:
    """Marks where the two cells of a profile meet."""
    cells = Point.from_json(rows["point"].iloc[0]).partition
    label = "cut" if 0 in cells.cut_axes else "change of colour"
    plot.axvline(cells.narrowest[0] - 0.5, color="grey", linestyle=":", label=label)
    plot.set_xlabel("unit cell along axis 0")
    plot.locator_params(axis="x", integer=True)


def _in_units(bias: pd.DataFrame, serial: pd.DataFrame, limit: Limit) -> pd.DataFrame:
    """The biases in the limit's units. The rows of both tables run in step."""
    if not limit.is_relative:
        return bias
    size = serial["value"].abs().where(serial["value"] != 0).to_numpy()
    return bias.assign(**{name: 100 * bias[name] / size for name in BOUNDS})


def _mark_limit(plot: Axes, limit: Limit) -> None:
    size = 100 * limit.size if limit.is_relative else limit.size
    plot.axhspan(-size, size, color="0.9", zorder=0, label=f"within {limit}")
    plot.axhline(0, **ZERO_LINE)
    plot.set_ylabel("split − serial" + (", %" if limit.is_relative else ""))


def _words(observable: str) -> str:
    return observable.replace("_", " ")


def bias_figure(
    summary: xr.Dataset, table: pd.DataFrame, varying: list[str], observable: str, limit: Limit
) -> Figure:
    table = table[(table["quantity"] == observable) & is_compared(table)]
    panels, x = Panels(table, varying), SweptAxis(table, step_axis(summary))
    for panel_rows, (plot,) in panels:
        for setup, rows in groups(panel_rows, those_in(table, "scheme", "decomposition")):
            bias = _in_units(*bias_and_reference(rows), limit)
            x.draw_points(plot, bias, linestyle="-", **setup_style(setup, table))
            if setup and (bias["status"] == Status.ZERO).all():
                note = "a symmetry proves that there is no bias; the points are noise."
                panels.notes.append(f"{setup['scheme']}: {note}")
        _mark_limit(plot, limit)
        x.arrange(plot)
        plot.set_xlabel(x.label)
    panels.notes.append(
        "Bars: 95%. The points share one serial reference, and so part of their noise."
    )
    when = ", at the run's end" if END in table else ""
    return panels.finish(_words(observable) + when, parse_math=False)


def course_figure(summary: xr.Dataset, varying: list[str], observable: str, limit: Limit) -> Figure:
    table = curves_table(summary.sel({"course.observable": [observable]}), "course")
    table = split_only(table) if len(split_only(table)) else table
    heights = (2.6, 2.0) if len(curve_parts(table)[-1]) else (3,)
    panels = Panels(table, [*varying, "decomposition", "scheme"], heights)
    for panel_rows, plots in panels:
        for setting, rows in groups(panel_rows, [STEP]):
            split, serial, bias = curve_parts(rows)
            if len(split):
                _draw_band(plots[0], split, **_style(summary, setting))
            if len(bias):
                _draw_band(plots[1], _in_units(bias, serial, limit), **_style(summary, setting))
        _, serial, _ = curve_parts(panel_rows)
        if len(serial := serial.drop_duplicates("curve.x").sort_values("curve.x")):
            _draw_band(plots[0], serial, linestyle="--", **SERIAL_STYLE)
        plots[0].set_ylabel(_words(observable), parse_math=False)
        for difference in plots[1:]:
            _mark_limit(difference, limit)
            difference.sharex(plots[0])
        plots[-1].set_xlabel("time")
    panels.notes.append("Means of independent chains. Bands: 95% at each time.")
    return panels.finish()


def bias_profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    table = curves_table(summary, "across")
    table, names = curve_parts(table)[-1], list(table["quantity"].unique())
    panels = Panels(table, [*varying, "decomposition", "scheme"], (2.2,) * len(names))
    for panel_rows, plots in panels:
        for name, plot in zip(names, plots, strict=True):
            for setting, rows in groups(panel_rows[panel_rows["quantity"] == name], [STEP]):
                _draw_band(plot, rows, **_style(summary, setting))
            plot.axhline(0, **ZERO_LINE)
            _mark_cut(plot, panel_rows)
            plot.set_ylabel(f"bias in {_words(name)}")
    panels.notes.append(f"At the run's end. {SIDES}" if END in table else SIDES)
    return panels.finish()


def history_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    panels = Panels(history_table(summary), varying or ["scheme"])
    for panel_rows, (plot,) in panels:
        keys = those_in(panel_rows, STEP, "scheme", "decomposition", "start")
        for setting, rows in groups(panel_rows, keys):
            style = _style(summary, setting)
            plot.plot(rows["history_time"], rows["history"], linewidth=0.7, **style)
        burn_in = panel_rows["burn_in"].max()
        plot.axvspan(0, burn_in, color="0.9", zorder=0, label="longest burn-in")
        plot.set(xlabel="time", ylabel=_words(summary.attrs["history"]))
    panels.notes.append("A line for each step, set-up and start: the mean over its chains.")
    return panels.finish()


def profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    panels = Panels(profile_table(summary), [*varying, "decomposition", "scheme"])
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, [STEP, "scheme"]):
            _draw_band(plot, rows, "profile_position", **_style(summary, setting))
        _mark_cut(plot, panel_rows)
        plot.set_ylabel(coverage_name(summary, "density"), parse_math=False)
    panels.notes.append(SIDES)
    if summary["keeps_stationary_law"].all() and not is_transient(summary):
        panels.notes.append(
            "These splittings keep the stationary law: the lines differ by noise alone."
        )
    return panels.finish()
