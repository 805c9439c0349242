"""The bias of one observable: against the step, over time, and across two cells."""

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kmc_epr.estimates.estimate import Status
from kmc_epr.estimates.limit import Limit
from kmc_epr.present.figures.axes import SweptAxis
from kmc_epr.present.figures.panels import Panels, interval_bars, setup_style
from kmc_epr.present.figures.states import draw_band, mark_cut, step_styles
from kmc_epr.results.tables import (
    STEP,
    bias_and_reference,
    curve_parts,
    curves_table,
    groups,
    is_compared,
    split_only,
    step_axis,
    those_in,
)
from kmc_epr.study.names import BOUNDS, END

SERIAL_STYLE = {"color": "black", "linestyle": "--", "label": "serial"}


def _in_units(bias: pd.DataFrame, serial: pd.DataFrame, limit: Limit) -> pd.DataFrame:
    """The biases in the limit's units. The rows of both tables run in step."""
    if not limit.is_relative:
        return bias
    size = serial["value"].abs().where(serial["value"] != 0).to_numpy()
    return bias.assign(**{name: 100 * bias[name] / size for name in BOUNDS})


def _mark_limit(plot: Axes, limit: Limit) -> None:
    size = 100 * limit.size if limit.is_relative else limit.size
    plot.axhspan(-size, size, color="0.9", zorder=0, label=f"within {limit}")
    plot.axhline(0, color="0.4", linewidth=0.6, zorder=1)
    plot.set_ylabel("split − serial" + (", %" if limit.is_relative else ""))


def _words(observable: str) -> str:
    return observable.replace("_", " ")


def bias_figure(
    summary: xr.Dataset, table: pd.DataFrame, varying: list[str], observable: str, limit: Limit
) -> Figure:
    table = table[(table["quantity"] == observable) & is_compared(table)]
    panels, x = Panels(table, varying), SweptAxis(table, step_axis(summary))
    for panel_rows, (plot,) in panels:
        for setup, rows in groups(panel_rows, those_in(table, "scheme", "decomposition")):
            bias = _in_units(*bias_and_reference(rows), limit)
            interval_bars(plot, x.places(bias), bias, linestyle="-", **setup_style(setup, table))
            if setup and (bias["status"] == Status.ZERO).all():
                note = "a symmetry proves that there is no bias; the points are noise."
                panels.notes.append(f"{setup['scheme']}: {note}")
        _mark_limit(plot, limit)
        x.arrange(plot)
        plot.set_xlabel(x.label)
    panels.notes.append(
        "Bars: 95%. The points share one serial reference, and so part of their noise."
    )
    when = ", at the run's end" if END in table else ""
    return panels.finish(_words(observable) + when, parse_math=False)


def course_figure(summary: xr.Dataset, varying: list[str], observable: str, limit: Limit) -> Figure:
    table = curves_table(summary.sel({"course.observable": [observable]}), "course")
    table, styles = split_only(table) if len(split_only(table)) else table, step_styles(summary)
    heights = (2.6, 2.0) if len(curve_parts(table)[-1]) else (3,)
    panels = Panels(table, [*varying, "decomposition", "scheme"], heights)
    for panel_rows, plots in panels:
        serials = []
        for setting, rows in groups(panel_rows, [STEP]):
            (split, serial, bias), style = curve_parts(rows), styles[setting[STEP]]
            serials.append(serial)
            if len(split):
                draw_band(plots[0], split["curve.x"], split, **style)
            if len(bias):
                draw_band(plots[1], bias["curve.x"], _in_units(bias, serial, limit), **style)
        if len(serial := pd.concat(serials).drop_duplicates("curve.x").sort_values("curve.x")):
            draw_band(plots[0], serial["curve.x"], serial, **SERIAL_STYLE)
        plots[0].set_ylabel(_words(observable), parse_math=False)
        for difference in plots[1:]:
            _mark_limit(difference, limit)
            difference.sharex(plots[0])
        plots[-1].set_xlabel("time")
    panels.notes.append("Means of independent chains. Bands: 95% at each time.")
    return panels.finish()


def bias_profile_figure(summary: xr.Dataset, varying: list[str]) -> Figure:
    table, styles = curves_table(summary, "across"), step_styles(summary)
    table, names = curve_parts(table)[-1], list(table["quantity"].unique())
    panels = Panels(table, [*varying, "decomposition", "scheme"], (2.2,) * len(names))
    for panel_rows, plots in panels:
        for name, plot in zip(names, plots, strict=True):
            for setting, rows in groups(panel_rows[panel_rows["quantity"] == name], [STEP]):
                draw_band(plot, rows["curve.x"], rows, **styles[setting[STEP]])
            plot.axhline(0, color="0.4", linewidth=0.6, zorder=1)
            mark_cut(plot, panel_rows)
            plot.set_ylabel(f"bias in {_words(name)}")
    when = "At the run's end. " if END in table else ""
    panels.notes.append(
        f"{when}Left of the dotted line: cells of even colour; right: odd. Bands: 95%."
    )
    return panels.finish()
