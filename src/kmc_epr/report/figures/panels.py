"""What all figures share: their look, their panels, and the axis along a sweep."""

from collections.abc import Iterator
from itertools import chain
from math import ceil
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import DECOMPOSITIONS
from kmc_epr.lattice.schemes import SCHEMES
from kmc_epr.summary.tables import describe, groups, those_in

SIZES = ("shape", "width", "cells")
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
LETTERS_PER_INCH = 17  # in the legend
BAR_SPACING, WIDEST_GROUP = 5, 18  # points
MOST_PANELS = 12
POINTS: dict[str, Any] = {"linestyle": "none", "capsize": 2, "markersize": 4}
RING: dict[str, Any] = {"s": 90, "facecolors": "none", "edgecolors": "red"}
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
    legend = {"legend.fontsize": 8, "legend.title_fontsize": 7.5, "legend.frameon": False}
    sns.set_theme("paper", "ticks", rc=legend | {"pdf.fonttype": 42})  # embedded as journals ask


def draw_band(plot: Axes, x: Any, rows: pd.DataFrame, **style: Any) -> None:
    """Draws a line through the values, in the band of their intervals."""
    style |= {"marker": "o"} if len(rows) == 1 else {}
    x, y = np.asarray(x), rows["value"].to_numpy()
    sns.lineplot(x=x, y=y, estimator=None, legend=False, ax=plot, **style)
    plot.fill_between(x, rows["ci_low"], rows["ci_high"], color=style["color"], alpha=0.15, lw=0)


def _tidy_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Within two decades, powers of ten alone would be too few labels."""
    axis.set_minor_formatter(NullFormatter())
    if high > 1e3 * low:
        axis.set_minor_locator(NullLocator())
    elif isinstance(axis.get_major_locator(), LogLocator) and high < 120 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
        axis.set_major_formatter("{x:.4g}")


class Panels:
    """A panel for each combination of the keys, above one legend that holds the notes.

    A panel is a stack of plots with one x axis, and with these heights in inches.
    """

    def __init__(
        self, table: pd.DataFrame, keys: list[str], x_label: str, heights: tuple[float, ...] = (3,)
    ) -> None:
        every = list(groups(table, those_in(table, *keys))) or [({}, table)]
        count = min(len(every), MOST_PANELS // len(heights))
        columns = 2 if count == 4 else min(count, 3)
        rows = ceil(count / columns)
        self.figure = Figure((max(3.4 * columns, 5), sum(heights) * rows), layout="constrained")
        self.notes: list[str] = []
        if count < len(every):
            self.notes.append(f"{count} of {len(every)} panels; summary.csv has all.")
        self._legend: dict[str, Any] = {}
        grid = self.figure.subplots(
            rows * len(heights),
            columns,
            squeeze=False,
            sharey=len(heights) == 1 or "row",
            height_ratios=heights * rows,
        )
        stacks = [list(stack) for row in np.vsplit(grid, rows) for stack in row.T]
        for unused in chain(*stacks[count:]):
            unused.remove()
        self._panels = []
        for number, index in enumerate(np.linspace(0, len(every) - 1, count, dtype=int)):
            (setting, own_rows), plots = every[index], stacks[number]
            plots[0].set_title(fill(describe(setting), 44), parse_math=False)
            plots[-1].set_xlabel(x_label, parse_math=False)
            for plot in plots[1:]:
                plot.sharex(plots[0])
            self._panels.append((own_rows, plots))

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, list[Axes]]]:
        return iter(self._panels)

    def explain(self, label: str, color: Any = "black", **style: Any) -> None:
        """Adds to the legend what a colour or a style means."""
        self._legend.setdefault(label, Line2D([], [], color=color, **style))

    def finish(self, *notes: str) -> Figure:
        """Adds the legend, with these notes after the others, and makes the figure taller by it."""
        entries, (width, height) = self._legend, self.figure.get_size_inches()
        for plot in self.figure.axes:
            handles, labels = plot.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            if plot.get_xscale() == "log":
                _tidy_log_ticks(plot.xaxis, *plot.get_xlim())
            if plot.get_yscale() == "log":
                _tidy_log_ticks(plot.yaxis, *plot.get_ylim())
        sns.despine(self.figure)
        letters = int(LETTERS_PER_INCH * width)
        text = "\n".join(fill(note, letters) for note in dict.fromkeys([*self.notes, *notes]))
        columns = max(letters // (max(map(len, entries), default=0) + 10), 1)  # 10 for the symbol
        legend = self.figure.legend(
            entries.values(),
            entries,
            title=as_text(text),
            loc="outside lower center",
            ncols=columns,
        )
        self.figure.set_figheight(height + legend.get_window_extent().height / self.figure.dpi)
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
        self.line = "none" if self.is_named else "-"  # the style that joins points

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
            rings = plot.scatter(
                x[flagged], value[flagged], label="flagged: see the warnings", **RING
            )
            rings.set_offset_transform(plot.transData + sideways)

    def arrange(self, plot: Axes) -> None:
        """Chooses the scale, and puts the ticks at the swept values if they have room."""
        if self.is_named:
            plot.set_xticks(range(len(self._values)), [as_text(str(v)) for v in self._values])
            plot.set_xlim(-0.5, len(self._values) - 0.5)
            return
        values = np.sort(self._values)
        is_scale = self.name in ("dt", "nstop", "tstop", *SIZES)
        is_log = values[0] > 0 and (is_scale or values[-1] > 30 * values[0])
        plot.set_xscale("log" if is_log else "linear")
        plot.update_datalim(np.c_[values, values], updatey=False)  # some may have no point
        plot.autoscale(axis="x")
        places, labels = np.log(values) if is_log else values, [f"{v:.4g}" for v in values]
        if (np.diff(places) >= LETTER_WIDTH * (max(map(len, labels)) + 1) * np.ptp(places)).all():
            plot.set_xticks(values, labels)
            plot.set_xticks([], minor=True)
