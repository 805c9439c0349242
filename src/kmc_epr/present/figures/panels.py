"""The look that all figures share, and their division into panels."""

from collections.abc import Iterable, Iterator
from math import ceil
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Status
from kmc_epr.geometry.partition import DECOMPOSITIONS
from kmc_epr.present.figures.axes import tidy_log_ticks
from kmc_epr.results.tables import describe, groups, those_in
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.study.names import BOUNDS

MOST_PANELS = 12
SCHEME_COLOURS = dict(zip(SCHEMES, sns.color_palette("colorblind"), strict=False))
LIGHTNESS = (None, 0.72, 0.2)  # of a scheme's colour, for each further decomposition in a plot
MARKERS = dict(zip(DECOMPOSITIONS, "os^", strict=True))


def setup_colour(scheme: str, shade: int) -> Any:
    return sns.set_hls_values(SCHEME_COLOURS[scheme], l=LIGHTNESS[shade])


def setup_style(setup: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """The label, colour and marker of one scheme and decomposition among the table's."""
    if not setup:  # another program's set-ups have neither
        return {"marker": "o"}
    scheme, decomposition = setup["scheme"], setup["decomposition"]
    colour = setup_colour(scheme, list(table["decomposition"].unique()).index(decomposition))
    return {"label": describe(setup), "color": colour, "marker": MARKERS[decomposition]}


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
        self._plots = [
            list(grid[r * stacked : (r + 1) * stacked, c])
            for r in range(rows)
            for c in range(columns)
        ]
        for unused in self._plots[count:]:
            for plot in unused:
                plot.remove()

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, list[Axes]]]:
        for (setting, rows), plots in zip(self._groups, self._plots, strict=False):
            plots[0].set_title(fill(describe(setting), 44))
            yield rows, plots

    def note_missing(self, rows: pd.DataFrame) -> None:
        """Say which of these rows have no value to draw."""
        for setting, _ in groups(rows[rows["status"] == Status.UNOBSERVED], ["scheme"]):
            self.notes.append(f"{setting['scheme']}: no point is drawn where the run saw nothing.")
        for setting, _ in groups(rows[rows["status"] == Status.UNDEFINED], ["method", "note"]):
            self.notes.append(f"No point is drawn where {setting['method']} is {setting['note']}.")

    def finish(self, title: str | None = None, **title_style: Any) -> Figure:
        entries = self.colour_key | self.style_key
        for plot in self.figure.axes:
            handles, labels = plot.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            if legend := plot.get_legend():
                legend.remove()
            if plot.get_yscale() == "log":
                tidy_log_ticks(plot)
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


def interval_bars(plot: Axes, x: Iterable[Any], rows: pd.DataFrame, **style: Any) -> None:
    """Points with their intervals. A red ring marks a flagged one."""
    value, x = rows["value"].to_numpy(), np.asarray(x)
    errors = np.abs([rows["ci_low"] - value, rows["ci_high"] - value])
    errors = np.where(np.isfinite(errors), errors, 0)
    plot.errorbar(x, value, errors, **{"linestyle": "none", "capsize": 2, "markersize": 4, **style})
    flagged = (rows["flag"] != "").to_numpy()
    if flagged.any():
        label = "too short or not equilibrated"
        plot.scatter(
            x[flagged], value[flagged], 90, facecolors="none", edgecolors="red", label=label
        )


def per_length(rows: pd.DataFrame, factor: Any = 1.0) -> pd.DataFrame:
    """The rows that a log axis can show, scaled as in the paper."""
    scaled = rows.assign(**{name: rows[name] * factor / rows["length"] for name in BOUNDS})
    return scaled[(scaled["status"] == Status.FINITE) & (scaled["value"] > 0)]
