"""`kmc_epr.advise` and `kmc_epr.plot`, on a summary in memory."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import xarray as xr

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.report.answers import Advice, advice_on
from kmc_epr.report.figures.draw import draw
from kmc_epr.report.figures.panels import use_style
from kmc_epr.report.figures.selection import figures_of_summary, figures_to_show
from kmc_epr.summary.datasets import SUMMARY, criterion_of, load_dataset
from kmc_epr.summary.tables import estimates_table

SCREEN_DPI = 130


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


def advise_on(summary: xr.Dataset, **flags: Any) -> Advice:
    _check_is_summary(summary)
    return advice_on(summary, _folder_of(summary), **flags)


def _as_png(figure: matplotlib.figure.Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=SCREEN_DPI)
    return image.getvalue()


def plot_summary(
    summary: xr.Dataset,
    name: str | None,
    tolerance: float | None,
    observable: str | None,
    within: str | float | None,
) -> matplotlib.figure.Figure:
    _check_is_summary(summary)
    changes: dict[str, Any] = {"observable": observable} if observable else {}
    changes |= {} if tolerance is None else {"tolerance": tolerance, "per_event": None}
    changes |= {} if within is None else {"within": within, "scatter": 0}
    criterion = criterion_of(summary, folder := _folder_of(summary)).changed(**changes)
    figures, table = figures_of_summary(summary, criterion), estimates_table(summary)
    by_name = {figure.name: figure for figure in figures}
    if name is not None and name not in by_name:
        raise KmcEprError(f"this summary has no figure '{name}'; {suggestion(name, by_name)}")
    chosen = by_name[name] if name else figures_to_show(figures, summary, table)[0]
    with matplotlib.rc_context():  # the caller's own style stays
        use_style()
        figure = draw(chosen, summary, table, criterion, folder)
    # Jupyter shows a figure by itself only once pyplot has drawn one.
    vars(figure)["_repr_png_"] = partial(_as_png, figure)
    return figure
