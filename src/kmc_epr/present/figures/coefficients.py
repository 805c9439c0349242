"""A and E against one of the sweep's axes."""

import pandas as pd
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Status
from kmc_epr.methods.protocol import Role
from kmc_epr.present.figures.axes import SIZES, SweptAxis, use_log_scale
from kmc_epr.present.figures.panels import Panels, interval_bars, per_length, setup_style
from kmc_epr.results.tables import STEP, entropy_status, groups, rows_of, step_label

MISSING_E = {Status.ZERO: "E = 0", Status.INFINITE: "E = ∞", Status.UNDEFINED: "E is not defined"}


def coefficients_figure(table: pd.DataFrame, varying: list[str], axis: str) -> Figure:
    table = rows_of(table[table[STEP] == table[STEP].min()], Role.LEADING_TERM)
    x = SweptAxis(table, axis)
    line = {"linestyle": "none" if x.is_named else "-"}
    is_size = axis in SIZES  # here the scaling itself is the subject
    has_e = ((table["quantity"] == "E") & (table["status"] == Status.FINITE)).any()
    quantities = "AE" if has_e else "A"
    heights = (2.3, 2.3) if has_e else (3,)
    panels = Panels(table, [other for other in varying if other != axis], heights)
    panels.note_missing(table[table["quantity"].isin(["A", "E"])])
    for panel_rows, plots in panels:
        for setup, rows in groups(panel_rows, ["scheme", "decomposition"]):
            for _, at_value in groups(rows, [axis]):
                if missing := MISSING_E.get(entropy_status(at_value)):
                    panels.notes.append(f"{setup['scheme']}: {missing} where no point is drawn.")
            for plot, quantity in zip(plots, quantities, strict=True):
                points = x.in_order(rows[rows["quantity"] == quantity])
                points = per_length(points, points["length"] if is_size else 1.0)
                if len(points):
                    interval_bars(
                        plot, x.places(points), points, **line, **setup_style(setup, table)
                    )
        for plot, quantity in zip(plots, quantities, strict=True):
            if use_log_scale(plot):
                x.arrange(plot)
            plot.set(xlabel=x.label, ylabel=quantity if is_size else f"{quantity} / N")
    panels.notes.append(f"Sampled at {step_label(table, table[STEP].min())}. Bars: 95%.")
    return panels.finish()
