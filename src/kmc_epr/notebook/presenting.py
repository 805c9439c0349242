"""`kmc_epr.advise` and `kmc_epr.plot`, on a summary in memory."""

import io
from functools import partial
from pathlib import Path

import matplotlib
import matplotlib.figure
import xarray as xr

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.methods.observables import observable_named
from kmc_epr.methods.registry import METHODS
from kmc_epr.present.advice.criterion import Advice, Criterion
from kmc_epr.present.figures.catalogue import Contents, figures_of
from kmc_epr.present.figures.drawing import draw
from kmc_epr.present.figures.panels import use_style
from kmc_epr.present.figures.selection import figures_to_show
from kmc_epr.results.datasets import SUMMARY, load_dataset
from kmc_epr.results.tables import estimates_table, is_transient

SCREEN_DPI = 130
UNNAMED_STATES = ["empty", "occupied"]  # format 1 kept no names, and its figures spoke of coverage


def _check_is_summary(summary: xr.Dataset) -> None:
    if not isinstance(summary, xr.Dataset) or "axes" not in summary.attrs:
        raise KmcEprError("this needs a summary, from kmc_epr.sweep or kmc_epr.open_store")
    for axis in (*summary.attrs["axes"], "method", "quantity"):
        if axis not in summary.dims:
            raise KmcEprError(
                f"the summary has lost its axis '{axis}'; select by a list, to keep it"
            )


def _folder_of(summary: xr.Dataset) -> Path | None:
    """The summary's results, unless either has changed: the traces would then be another's."""
    source = Path(summary.encoding.get("source", ""))
    if source.name == SUMMARY and source.exists() and load_dataset(source).equals(summary):
        return source.parent
    return None


def advise_on(summary: xr.Dataset, criterion: Criterion) -> Advice:
    _check_is_summary(summary)
    return criterion.advice(summary, _folder_of(summary))


def _contents(summary: xr.Dataset, observable: str | None) -> Contents:
    quantities, history = summary["quantity"].to_numpy().tolist(), summary.attrs["history"]
    return Contents(
        methods=[name for name in summary["method"].to_numpy().tolist() if name in METHODS],
        axes={axis: summary[axis].to_numpy().tolist() for axis in summary.attrs["axes"]},
        states=summary.attrs["states"],
        observables=quantities,
        observable=observable_named(observable, quantities) if observable else history,
        is_transient=is_transient(summary),
        has_chains="history" in summary,
    )


def _as_png(figure: matplotlib.figure.Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=SCREEN_DPI)
    return image.getvalue()


def plot_summary(
    summary: xr.Dataset,
    name: str | None,
    tolerance: float,
    observable: str | None,
    within: str | float,
) -> matplotlib.figure.Figure:
    _check_is_summary(summary)
    summary = summary.assign_attrs(states=summary.attrs.get("states", UNNAMED_STATES))
    figures, table = figures_of(_contents(summary, observable)), estimates_table(summary)
    by_name = {figure.name: figure for figure in figures}
    if name is not None and name not in by_name:
        raise KmcEprError(f"this summary has no figure '{name}'; {suggestion(name, by_name)}")
    chosen = by_name[name] if name else figures_to_show(figures, summary, table)[0]
    with matplotlib.rc_context():  # the caller's own style stays
        use_style()
        figure = draw(chosen, summary, table, tolerance, str(within))
    # Jupyter shows a figure by itself only once pyplot has drawn one.
    vars(figure)["_repr_png_"] = partial(_as_png, figure)
    return figure
