"""Figures of the lattice itself: its history and its density profile."""

from typing import Any

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from kmc_epr.present.figures.panels import Panels
from kmc_epr.results.tables import coverage_name, groups, history_table, profile_table
from kmc_epr.study.point import Point

DT_IN_LEGEND = 10


def _dt_styles(summary: xr.Dataset) -> dict[float, dict[str, Any]]:
    steps = summary["dt"].to_numpy().tolist()
    labelled = steps[:: -(-len(steps) // DT_IN_LEGEND)]
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(steps)))
    return {
        dt: {"color": colour, "label": f"Δt = {dt:g}" if dt in labelled else None}
        for dt, colour in zip(steps, colours, strict=True)
    }


def history_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    panels, styles = Panels(history_table(summary), varying or ["scheme"]), _dt_styles(summary)
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, ["dt", "scheme", "decomposition", "start"]):
            plot.plot(rows["history_time"], rows["history"], linewidth=0.7, **styles[setting["dt"]])
        burn_in = panel_rows["burn_in"].max()
        plot.axvspan(0, burn_in, color="0.9", zorder=0, label="longest burn-in")
        plot.set(xlabel="time", ylabel=summary.attrs["history"].replace("_", " "))
    panels.notes.append("A line for each Δt, set-up and start: the mean over seeds.")
    return panels.finish()


def profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    keys = [*varying, "decomposition", "scheme"]
    panels, styles = Panels(profile_table(summary), keys), _dt_styles(summary)
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, ["dt"]):
            style = styles[setting["dt"]]
            sns.lineplot(rows, x="profile_position", y="value", errorbar=None, ax=plot, **style)
            plot.fill_between(
                rows["profile_position"], rows["ci_low"], rows["ci_high"],
                color=style["color"], alpha=0.15, linewidth=0,
            )  # fmt: skip
        cells = Point.from_json(panel_rows["point"].iloc[0]).partition
        label = "cut" if 0 in cells.cut_axes else "change of colour"
        plot.axvline(cells.narrowest[0] - 0.5, color="grey", linestyle=":", label=label)
        plot.set_xlabel("unit cell along axis 0")
        plot.set_ylabel(coverage_name(summary, "density"), parse_math=False)
        plot.locator_params(axis="x", integer=True)
    panels.notes.append("Left of the dotted line: cells of even colour; right: odd. Bands: 95%.")
    if summary["keeps_stationary_law"].all():
        panels.notes.append(
            "These splittings keep the stationary law: the lines differ by noise alone."
        )
    return panels.finish()
