"""What all figures share: their look, their panels, and the axis along a sweep."""

from collections.abc import Iterator
from math import ceil
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import DECOMPOSITIONS
from kmc_epr.lattice.schemes import SCHEMES
from kmc_epr.summary.tables import describe, groups, those_in

SIZES = ("shape", "width", "cells")
TIME_LABEL = "time (the model's units)"
LABELS = {
    "dt": "Δt (the model's units of time)",
    "nstop": "nstop (moves or attempts per site in a step)",
    "tstop": "tstop (SPPARKS's units of time)",
    "shape": "N (sites along a side)",
    "width": "width (unit cells)",
    "cells": "cells (along an axis)",
    "temperature": "temperature (the model's units of energy)",
    "set-up": "",
}
LETTER_WIDTH = 0.027  # of a tick's label, as a share of the narrowest axis
BAR_SPACING, WIDEST_GROUP = 5, 18  # points
FLAGGED = "flagged: see the warnings"
MOST_TICKS = 8
MOST_PANELS = 12
POINTS: dict[str, Any] = {"linestyle": "none", "capsize": 2, "markersize": 4}
LIGHTNESS = (None, 0.72, 0.2)  # of a scheme's colour, for each further decomposition in a plot
MARKERS = dict(zip(DECOMPOSITIONS, "os^", strict=True))


def setup_colour(scheme: str, shade: int, table: pd.DataFrame) -> Any:
    """Each of our schemes has its colour, and the table's other schemes take the next ones."""
    schemes = list(dict.fromkeys([*SCHEMES, *table["scheme"].unique()]))
    colour = sns.color_palette("colorblind", len(schemes))[schemes.index(scheme)]
    return sns.set_hls_values(colour, l=LIGHTNESS[shade])


def setup_style(setup: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """The label, colour and marker of one scheme and decomposition among the table's."""
    if "scheme" not in setup:  # another program's set-ups have neither
        return {"marker": "o"}
    scheme, decomposition = setup["scheme"], setup["decomposition"]
    shade = list(table["decomposition"].unique()).index(decomposition)
    colour = setup_colour(scheme, shade, table)
    return {"label": describe(setup), "color": colour, "marker": MARKERS[decomposition]}


def side_by_side(number: int, count: int) -> float:
    """The shift, in points, that keeps one of so many bars off the others."""
    return min(BAR_SPACING, WIDEST_GROUP / count) * (number - (count - 1) / 2)


def as_text(label: str) -> str:
    """Matplotlib would take what lies between two $ for a formula."""
    return label.replace("$", r"\$")


def use_style() -> None:
    # Type 42 embeds fonts as journals ask.
    sns.set_theme("paper", "ticks", rc={"pdf.fonttype": 42, "legend.fontsize": 8})


class Panels:
    """A panel for each combination of the keys, with one legend and notes.

    A panel is a stack of plots with these heights, in inches.
    """

    def __init__(
        self, table: pd.DataFrame, keys: list[str], heights: tuple[float, ...] = (3,)
    ) -> None:
        stacked = len(heights)
        every = list(groups(table, those_in(table, *keys))) or [({}, table)]
        most = MOST_PANELS // stacked
        shown = np.linspace(0, len(every) - 1, min(len(every), most), dtype=int)
        self._groups = [every[index] for index in shown]
        self.notes: list[str] = []
        # Entries of the legend: what the colours mean, and then what the styles mean.
        self.colour_key: dict[str, Any] = {}
        self.style_key: dict[str, Any] = {}
        if len(every) > most:
            self.notes.append(f"{most} of {len(every)} panels; summary.csv has all.")
        count = len(self._groups)
        columns = 2 if count == 4 else min(count, 3)
        rows = ceil(count / columns)
        self._width = max(3.4 * columns, 5.0)
        self._height = sum(heights) * rows
        self.figure = Figure(layout="constrained")
        grid = self.figure.subplots(
            rows * stacked,
            columns,
            squeeze=False,
            sharey=stacked == 1 or "row",
            height_ratios=heights * rows,
        )
        self._plots = [list(stack) for row in np.vsplit(grid, rows) for stack in row.T]
        for unused in self._plots[count:]:
            for plot in unused:
                plot.remove()

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, list[Axes]]]:
        for (setting, rows), plots in zip(self._groups, self._plots, strict=False):
            plots[0].set_title(as_text(fill(describe(setting), 44)))
            yield rows, plots

    def finish(self, title: str | None = None, **title_style: Any) -> Figure:
        """Adds the legend and the notes below the panels."""
        entries = self.colour_key | self.style_key
        for plot in self.figure.axes:
            handles, labels = plot.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            if plot.get_yscale() == "log":
                tidy_log_ticks(plot.yaxis)
        sns.despine(self.figure)
        longest = max(map(len, entries), default=1)
        columns = max(1, min(len(entries), int(self._width / (0.06 * longest + 0.6))))
        text = "\n".join(fill(note, int(17 * self._width)) for note in dict.fromkeys(self.notes))
        note_height = 0.135 * len(text.splitlines()) + 0.08
        legend_height = 0.19 * ceil(len(entries) / columns) + 0.1
        height = self._height + note_height + legend_height
        self.figure.set_size_inches(self._width, height)
        foot = (note_height + legend_height) / height
        self.figure.set_layout_engine("constrained", rect=(0, foot, 1, 1 - foot))
        if entries:
            self.figure.legend(
                list(entries.values()), list(entries), loc="upper center",
                bbox_to_anchor=(0.5, foot), ncols=columns, frameon=False,
            )  # fmt: skip
        self.figure.text(0.02, 0.05 / height, text, fontsize=7.5, va="bottom")
        if title:
            self.figure.suptitle(title, **title_style)
        return self.figure


class SweptAxis:
    """The x axis of a plot, along a column of the summary's table."""

    def __init__(self, table: pd.DataFrame, name: str) -> None:
        self.name, self.label = name, LABELS.get(name, name)
        self._column = name
        if name == "shape" and table["length"].nunique() == table["shape"].nunique():
            self._column = "length"
        elif name == "shape":
            self.label = name
        self._values = table[self._column].unique()
        self.is_named = not pd.api.types.is_numeric_dtype(table[self._column])

    def in_order(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows if self.is_named else rows.sort_values(self._column, kind="stable")

    def places(self, rows: pd.DataFrame) -> Array:
        if self.is_named:
            return pd.Index(self._values).get_indexer(pd.Index(rows[self._column]))
        return rows[self._column].to_numpy()

    def draw_points(self, plot: Axes, rows: pd.DataFrame, shift: float = 0, **style: Any) -> None:
        """Draws the values with their intervals, shifted by so many points. Flags get a ring."""
        x, value = self.places(rows), rows["value"].to_numpy()
        errors = np.abs([rows["ci_low"] - value, rows["ci_high"] - value])
        errors = np.where(np.isfinite(errors), errors, 0)
        sideways = ScaledTranslation(shift / 72, 0, plot.figure.dpi_scale_trans)
        for artist in plot.errorbar(x, value, errors, **(POINTS | style)).get_children():
            artist.set_transform(artist.get_transform() + sideways)
        if (flagged := (rows["flag"] != "").to_numpy()).any():
            ring: dict[str, Any] = {"s": 90, "facecolors": "none", "edgecolors": "red"}
            rings = plot.scatter(x[flagged], value[flagged], label=FLAGGED, **ring)
            rings.set_offset_transform(plot.transData + sideways)

    def arrange(self, plot: Axes) -> None:
        """Puts ticks at the swept values, as far as they do not collide."""
        if self.is_named:
            plot.set_xticks(range(len(self._values)), [as_text(str(v)) for v in self._values])
            plot.set_xlim(-0.5, len(self._values) - 0.5)
            return
        values = np.sort(self._values)
        is_scale = self.name in ("dt", "nstop", "tstop", *SIZES)
        is_log = values[0] > 0 and (is_scale or values[-1] > 30 * values[0])
        places = np.log(values) if is_log else values
        margin = 0.06 * np.ptp(places) or 0.5
        limits = np.array([places[0] - margin, places[-1] + margin])
        plot.set_xscale("log" if is_log else "linear")
        plot.set_xlim(*(np.exp(limits) if is_log else limits))
        if len(values) > MOST_TICKS and not is_log:
            return
        labels, kept = [f"{value:.4g}" for value in values], [len(values) - 1]
        for index in range(len(values) - 2, -1, -1):
            letters = (len(labels[kept[-1]]) + len(labels[index])) / 2 + 1
            if places[kept[-1]] - places[index] >= letters * LETTER_WIDTH * np.ptp(places):
                kept.append(index)
        plot.set_xticks(values[kept], [labels[index] for index in kept])
        plot.xaxis.set_minor_locator(NullLocator())


def tidy_log_ticks(axis: Axis) -> None:
    """Chooses the ticks of a logarithmic axis, once its limits are final."""
    low, high = axis.axes.get_xlim() if axis is axis.axes.xaxis else axis.axes.get_ylim()
    axis.set_minor_formatter(NullFormatter())
    if high > 1e3 * low:
        axis.set_minor_locator(NullLocator())
    elif high < 120 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
