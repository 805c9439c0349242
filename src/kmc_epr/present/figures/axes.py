"""Scales and ticks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from kmc_epr.base.arrays import Array

SIZES = ("shape", "width", "cells")
LABELS = {"dt": "Δt", "shape": "N", "set-up": ""}
CLOSEST_TICKS = 0.09  # as a share of the axis
MOST_TICKS = 8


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

    def arrange(self, plot: Axes) -> None:
        """Ticks go at the swept values, as far as they do not collide."""
        if self.is_named:
            plot.set_xticks(range(len(self._values)), list(self._values))
            plot.set_xlim(-0.5, len(self._values) - 0.5)
            return
        values = np.sort(self._values)
        is_scale = self.name in ("dt", "nstop", *SIZES)
        is_log = values[0] > 0 and (is_scale or values[-1] > 30 * values[0])
        places = np.log(values) if is_log else values
        margin = 0.06 * np.ptp(places) or 0.5
        limits = np.array([places[0] - margin, places[-1] + margin])
        plot.set_xscale("log" if is_log else "linear")
        plot.set_xlim(*(np.exp(limits) if is_log else limits))
        if len(values) > MOST_TICKS and not is_log:
            return
        kept, gap = (
            [len(values) - 1],
            CLOSEST_TICKS * np.ptp(places) * (1 + len(values) // MOST_TICKS),
        )
        for index in range(len(values) - 2, -1, -1):
            if places[kept[-1]] - places[index] >= gap:
                kept.append(index)
        plot.set_xticks(values[kept], [f"{value:.4g}" for value in values[kept]])
        plot.xaxis.set_minor_locator(NullLocator())


def use_log_scale(plot: Axes) -> bool:
    """Makes the y axis logarithmic. Returns False for an empty plot, which then says so."""
    if not any(len(np.asarray(line.get_xdata())) for line in plot.lines):
        plot.text(0.5, 0.5, "no finite value above zero", ha="center", transform=plot.transAxes)
        plot.tick_params(left=False, labelleft=False, bottom=False, labelbottom=False)
        return False
    plot.set_yscale("log")
    return True


def tidy_log_ticks(plot: Axes) -> None:
    """Chooses the ticks of a logarithmic y axis, once its limits are final."""
    low, high = plot.get_ylim()
    if high > 1e3 * low:
        plot.yaxis.set_minor_locator(NullLocator())
    elif high < 60 * low:
        plot.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
        plot.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
        plot.yaxis.set_minor_formatter(NullFormatter())
