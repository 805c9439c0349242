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
from matplotlib.ticker import NullLocator

from kmc_epr.estimates.estimate import Status
from kmc_epr.geometry.partition import DECOMPOSITIONS
from kmc_epr.results.tables import describe, groups
from kmc_epr.splitting.schemes import SCHEMES

MOST_PANELS = 12
SCHEME_COLOURS = dict(zip(SCHEMES, sns.color_palette("colorblind"), strict=False))
LINE_STYLES = dict(zip(DECOMPOSITIONS, ("-", "--", ":"), strict=True))
MARKERS = dict(zip(DECOMPOSITIONS, "os^", strict=True))


def use_style() -> None:
    # Type 42 embeds fonts as journals ask.
    sns.set_theme("paper", "ticks", rc={"pdf.fonttype": 42, "legend.fontsize": 8})


class Panels:
    """A panel (of `stacked` plots) for each combination of the keys, with one legend and notes."""

    def __init__(self, table: pd.DataFrame, keys: list[str], stacked: int = 1) -> None:
        every = list(groups(table, keys)) or [({}, table)]
        most = MOST_PANELS // stacked
        self._groups = [
            every[i] for i in np.linspace(0, len(every) - 1, min(len(every), most), dtype=int)
        ]
        self.notes: list[str] = []
        if len(every) > most:
            self.notes.append(f"{most} of {len(every)} panels; summary.csv has all.")
        count = len(self._groups)
        columns = 2 if count == 4 else min(count, 3)
        rows = ceil(count / columns)
        self._width = max(3.4 * columns, 5.0)
        self._height = (3.0 if stacked == 1 else 4.6) * rows
        self.figure = Figure(layout="constrained")
        grid = self.figure.subplots(
            rows * stacked, columns, squeeze=False, sharey=stacked == 1 or "row"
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
        entries: dict[str, Any] = {}
        for plot in self.figure.axes:
            handles, labels = plot.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            if legend := plot.get_legend():
                legend.remove()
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
    columns = ("value", "ci_low", "ci_high")
    scaled = rows.assign(**{name: rows[name] * factor / rows["length"] for name in columns})
    return scaled[(scaled["status"] == Status.FINITE) & (scaled["value"] > 0)]


def use_log_axes(plot: Axes, x: bool = True) -> None:
    """A plot with nothing on it stays linear, and says so."""
    if not any(len(np.asarray(line.get_xdata())) for line in plot.lines):
        plot.text(0.5, 0.5, "no finite value above zero", ha="center", transform=plot.transAxes)
        plot.tick_params(left=False, labelleft=False, bottom=False, labelbottom=False)
        return
    plot.set_yscale("log")
    low, high = plot.get_ylim()
    if high > 1e3 * low:
        plot.yaxis.set_minor_locator(NullLocator())
    if x:
        low, high = plot.dataLim.intervalx
        margin = (high / low) ** 0.05 if high > low else 2.0
        plot.set_xlim(low / margin, high * margin)
        plot.set_xscale("log")
