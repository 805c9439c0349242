"""A and E against one of the sweep's axes."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from kmc_epr.present.figures.panels import (
    LINE_STYLES,
    MARKERS,
    SCHEME_COLOURS,
    Panels,
    interval_bars,
    per_length,
    use_log_axes,
)
from kmc_epr.results.tables import entropy_status, groups

MISSING_E = {"zero": "E = 0", "infinite": "E = ∞", "undefined": "E is not defined"}


def coefficients_figure(table: pd.DataFrame, varying: list[str], axis: str) -> Figure:
    table = table[(table["method"] == "expansion") & (table["dt"] == table["dt"].min())]
    column = "length" if axis == "shape" else axis
    is_size = axis in ("shape", "width", "cells")  # here the scaling itself is the subject
    panels = Panels(table, [other for other in varying if other != axis], stacked=2)
    for panel_rows, plots in panels:
        if axis == "hop_owner":
            for plot in plots:
                plot.xaxis.update_units(table[axis].unique())
                plot.set_xlim(-0.5, 1.5)
        for setup, rows in groups(panel_rows, ["scheme", "decomposition"]):
            scheme, decomposition = setup.values()
            for _, at_value in groups(rows, [axis]):
                if missing := MISSING_E.get(entropy_status(at_value)):
                    panels.notes.append(f"{scheme}: {missing} where no point is drawn.")
            for plot, quantity in zip(plots, "AE", strict=True):
                own = rows[(rows["quantity"] == quantity) & ~rows["note"].str.startswith("zero")]
                own = per_length(own, own["length"] if is_size else 1.0)
                if own.empty:
                    continue
                own = own if axis == "hop_owner" else own.sort_values(column)
                interval_bars(
                    plot, own[column], own, label=f"{scheme}, {decomposition}",
                    color=SCHEME_COLOURS[scheme], marker=MARKERS[decomposition],
                    linestyle="none" if axis == "hop_owner" else LINE_STYLES[decomposition],
                )  # fmt: skip
        for plot, quantity in zip(plots, "AE", strict=True):
            use_log_axes(plot, x=is_size)
            plot.set(
                xlabel="N" if axis == "shape" else axis, ylabel=quantity + " / N" * (not is_size)
            )
            if plot.get_xscale() == "log" and len(ticks := panel_rows[column].unique()) <= 8:
                plot.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
                plot.xaxis.set_minor_locator(NullLocator())
    panels.notes.append(f"Sampled at Δt = {table['dt'].min():g}. Bars: 95%.")
    return panels.finish()
