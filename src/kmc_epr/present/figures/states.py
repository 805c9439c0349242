"""Figures of the lattice itself: its history and its density profile."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.present.figures.panels import Panels
from kmc_epr.results.tables import (
    STEP,
    coverage_name,
    describe,
    groups,
    history_table,
    is_transient,
    profile_table,
    step_axis,
    those_in,
)
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.study.point import Point

DT_IN_LEGEND = 10


def step_styles(summary: xr.Dataset) -> dict[float, dict[str, Any]]:
    steps = summary[key := step_axis(summary)].to_numpy().tolist()
    labelled = steps[:: -(-len(steps) // DT_IN_LEGEND)]
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(steps)))
    return {
        step: {"color": colour, "label": describe({key: step}) if step in labelled else None}
        for step, colour in zip(steps, colours, strict=True)
    }


def draw_band(plot: Axes, x: pd.Series, rows: pd.DataFrame, **style: Any) -> None:
    """A line through the values, in the band of their intervals."""
    sns.lineplot(x=x.to_numpy(), y=rows["value"].to_numpy(), errorbar=None, ax=plot, **style)
    plot.fill_between(
        x, rows["ci_low"], rows["ci_high"], color=style["color"], alpha=0.15, linewidth=0
    )


def mark_cut(plot: Axes, rows: pd.DataFrame) -> None:
    """Marks where the two cells of a profile meet."""
    cells = Point.from_json(rows["point"].iloc[0]).partition
    label = "cut" if 0 in cells.cut_axes else "change of colour"
    plot.axvline(cells.narrowest[0] - 0.5, color="grey", linestyle=":", label=label)
    plot.set_xlabel("unit cell along axis 0")
    plot.locator_params(axis="x", integer=True)


def _style(setting: dict[str, Any], styles: dict[float, dict[str, Any]]) -> dict[str, Any]:
    if setting.get("scheme") == SERIAL.name:
        return {"color": "black", "label": "serial"}
    return styles[setting[STEP]]


def history_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    panels, styles = Panels(history_table(summary), varying or ["scheme"]), step_styles(summary)
    for panel_rows, (plot,) in panels:
        keys = those_in(panel_rows, STEP, "scheme", "decomposition", "start")
        for setting, rows in groups(panel_rows, keys):
            plot.plot(
                rows["history_time"], rows["history"], linewidth=0.7, **_style(setting, styles)
            )
        burn_in = panel_rows["burn_in"].max()
        plot.axvspan(0, burn_in, color="0.9", zorder=0, label="longest burn-in")
        plot.set(xlabel="time", ylabel=summary.attrs["history"].replace("_", " "))
    panels.notes.append("A line for each step, set-up and start: the mean over its chains.")
    return panels.finish()


def profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    keys = [*varying, "decomposition", "scheme"]
    panels, styles = Panels(profile_table(summary), keys), step_styles(summary)
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, [STEP, "scheme"]):
            draw_band(plot, rows["profile_position"], rows, **_style(setting, styles))
        mark_cut(plot, panel_rows)
        plot.set_ylabel(coverage_name(summary, "density"), parse_math=False)
    panels.notes.append("Left of the dotted line: cells of even colour; right: odd. Bands: 95%.")
    if summary["keeps_stationary_law"].all() and not is_transient(summary):
        panels.notes.append(
            "These splittings keep the stationary law: the lines differ by noise alone."
        )
    return panels.finish()
