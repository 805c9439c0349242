"""Draws any one figure of the catalogue from a summary."""

from pathlib import Path

import matplotlib.figure
import pandas as pd
import xarray as xr

from kmc_epr.estimates.estimate import DEFAULT_LIMIT
from kmc_epr.methods.observables import ALL
from kmc_epr.report.figures import observables
from kmc_epr.report.figures.catalogue import COMPARISONS, Figure
from kmc_epr.report.figures.lattices import decomposition_figure, lattices_figure
from kmc_epr.report.figures.rates import coefficients_figure, rates_figure
from kmc_epr.report.wording import Vocabulary
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.tables import measures_bias, split_only, varying_axes
from kmc_epr.verdict.checks import ALARM_SHARE, checks_of


def _about_its_subject(figure: Figure, summary: xr.Dataset, criterion: Criterion) -> Criterion:
    """The question for one observable, with the limit that the verdict holds that to."""
    judged = [word.casefold() for word in criterion.observable or [ALL]]
    is_judged = figure.name == figure.kind or ALL in judged or len(judged) > 1
    if measures_bias(summary) and figure.subject == checks_of(summary, criterion)[1].events:
        return criterion.changed(observable=figure.subject, within=f"{ALARM_SHARE:.0%}", scatter=0)
    if is_judged or criterion.limit.is_relative:
        return criterion.changed(observable=figure.subject)
    # The verdict's amount is in another observable's units.
    return criterion.changed(observable=figure.subject, within=DEFAULT_LIMIT)


def draw(
    figure: Figure,
    summary: xr.Dataset,
    table: pd.DataFrame,
    criterion: Criterion,
    folder: Path | None = None,
) -> matplotlib.figure.Figure:
    """`folder` holds the results, whose traces one figure needs."""
    if figure.kind in COMPARISONS and figure.subject:
        criterion = _about_its_subject(figure, summary, criterion)
    varying = varying_axes(summary)
    view = observables.View(summary, criterion, Vocabulary.of(summary, criterion))
    match figure.kind:
        case "bias_by_step":
            return observables.bias_figure(view, table, figure.subject)
        case "course":
            return observables.course_figure(view, figure.subject)
        case "bias_profile":
            return observables.bias_profile_figure(view)
        case "sizes":
            return observables.sizes_figure(view)
        case "lattices":
            return lattices_figure(view, table, folder)
        case "coefficients":
            return coefficients_figure(split_only(table), varying, figure.subject)
        case "history":
            return observables.history_figure(view)
        case "profile":
            return observables.profile_figure(view)
        case "decomposition":
            return decomposition_figure(table, figure.subject)
    return rates_figure(figure, split_only(table), varying, criterion.rate_limit)
