"""A and E against one of the sweep's axes."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.protocol import Role
from kmc_epr.present.figures.panels import (
    LINE_STYLES,
    MARKERS,
    SCHEME_COLOURS,
    Panels,
    interval_bars,
    per_length,
    use_log_axes,
)
from kmc_epr.results.tables import entropy_status, groups, rows_of

MISSING_E = {Status.ZERO: "E = 0", Status.INFINITE: "E = ∞", Status.UNDEFINED: "E is not defined"}


def coefficients_figure(table: pd.DataFrame, varying: list[str], axis: str) -> Figure:
    table = rows_of(table[table["dt"] == table["dt"].min()], Role.LEADING_TERM)
    column = "length" if axis == "shape" else axis
    is_size = axis in ("shape", "width", "cells")  # here the scaling itself is the subject
    is_named = not pd.api.types.is_numeric_dtype(table[column])
    panels = Panels(table, [other for other in varying if other != axis], stacked=2)
    panels.note_missing(table[table["quantity"].isin(["A", "E"])])
    for panel_rows, plots in panels:
        if is_named:
            for plot in plots:
                plot.xaxis.update_units(table[axis].unique())
                plot.set_xlim(-0.5, table[axis].nunique() - 0.5)
        for setup, rows in groups(panel_rows, ["scheme", "decomposition"]):
            scheme, decomposition = setup.values()
            for _, at_value in groups(rows, [axis]):
                if missing := MISSING_E.get(entropy_status(at_value)):
                    panels.notes.append(f"{scheme}: {missing} where no point is drawn.")
            for plot, quantity in zip(plots, "AE", strict=True):
                own = rows[rows["quantity"] == quantity]
                own = per_length(own, own["length"] if is_size else 1.0)
                if own.empty:
                    continue
                own = own if is_named else own.sort_values(column)
                interval_bars(
                    plot, own[column], own, label=f"{scheme}, {decomposition}",
                    color=SCHEME_COLOURS[scheme], marker=MARKERS[decomposition],
                    linestyle="none" if is_named else LINE_STYLES[decomposition],
                )  # fmt: skip
        for plot, quantity in zip(plots, "AE", strict=True):
            use_log_axes(plot, x=is_size and not is_named)
            plot.set(
                xlabel="N" if axis == "shape" else axis,
                ylabel=quantity if is_size else f"{quantity} / N",
            )
            if plot.get_xscale() == "log" and len(ticks := panel_rows[column].unique()) <= 8:
                plot.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
                plot.xaxis.set_minor_locator(NullLocator())
    panels.notes.append(f"Sampled at Δt = {table['dt'].min():g}. Bars: 95%.")
    return panels.finish()
