"""Figures of the lattice itself: its history, its density profile and its colouring."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kmc_epr.geometry.lattice import shape_label
from kmc_epr.present.figures.panels import Panels
from kmc_epr.results.tables import groups, history_table, profile_table
from kmc_epr.study.jobs import Point

CELLS_SHOWN = 16
DT_IN_LEGEND = 10


def _dt_styles(summary: xr.Dataset) -> dict[float, dict[str, Any]]:
    steps = summary["dt"].to_numpy().tolist()
    labelled = steps[:: -(-len(steps) // DT_IN_LEGEND)]
    return {
        dt: {"color": colour, "label": f"Δt = {dt:g}" if dt in labelled else None}
        for dt, colour in zip(steps, sns.color_palette("viridis", len(steps)), strict=True)
    }


def history_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    panels, styles = Panels(history_table(summary), [*varying, "scheme"]), _dt_styles(summary)
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, ["dt", "decomposition", "start"]):
            plot.plot(rows["history_time"], rows["history"], linewidth=0.7, **styles[setting["dt"]])
        burn_in = panel_rows["burn_in"].max()
        plot.axvspan(0, burn_in, color="0.9", zorder=0, label="longest burn-in")
        plot.set(xlabel="time", ylabel=summary.attrs["history"].replace("_", " "))
    panels.notes.append("A line for each Δt, decomposition and start: the mean over seeds.")
    return panels.finish()


def profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    keys = [*varying, "decomposition", "scheme"]
    panels, styles = Panels(profile_table(summary), keys), _dt_styles(summary)
    for panel_rows, (plot,) in panels:
        for setting, rows in groups(panel_rows, ["dt"]):
            style = styles[setting["dt"]]
            sns.lineplot(rows, x="position", y="value", errorbar=None, ax=plot, **style)
            plot.fill_between(
                rows["position"], rows["ci_low"], rows["ci_high"],
                color=style["color"], alpha=0.15, linewidth=0,
            )  # fmt: skip
        plot.axvline(panel_rows["width"].iloc[0] - 0.5, color="grey", linestyle=":", label="cut")
        plot.set(xlabel="site along axis 0", ylabel="density")
        plot.locator_params(axis="x", integer=True)
    panels.notes.append("Left of the cut: cells of even colour; right: odd. Bands: 95%.")
    return panels.finish()


def decomposition_figure(table: pd.DataFrame, decomposition: str) -> Figure:
    point = table.loc[table["decomposition"] == decomposition, "point"].iloc[0]
    lattice = Point.from_json(point).lattice
    width, dimension = lattice.width, lattice.dimension
    sides = [min(side, CELLS_SHOWN * width) for side in lattice.shape]
    # One sample per cell; in three dimensions, two layers of cells.
    x = np.arange(0, sides[0], width)[None, :]
    y = np.arange(0, sides[1] if dimension > 1 else 1, width)[:, None]
    layers = [0, width] if dimension == 3 and decomposition != "stripes" else [0]
    palette = sns.color_palette("colorblind", lattice.colour_count)
    figure = Figure((3.4 * len(layers) + 1.2, 3.5 if dimension > 1 else 1.6), layout="constrained")
    for plot, z in zip(figure.subplots(1, len(layers), squeeze=False)[0], layers, strict=True):
        colours = lattice.colour_at((x, y, np.array(z))[: max(dimension, 2)])
        plot.pcolormesh(
            np.append(x, sides[0]), np.append(y, sides[1] if dimension > 1 else 1), colours,
            cmap=ListedColormap(palette), vmin=-0.5, vmax=len(palette) - 0.5,
        )  # fmt: skip
        plot.set(xlabel="axis 0", title=f"axis 2 = {z}" if dimension == 3 else "")
        plot.set_ylabel("axis 1")
        plot.yaxis.set_visible(dimension > 1)
    handles = [Patch(color=colour, label=f"colour {i}") for i, colour in enumerate(palette)]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    part = " (a corner)" * (tuple(sides) != lattice.shape)
    figure.suptitle(f"{decomposition} of width {width} on {shape_label(lattice.shape)}{part}")
    return figure
