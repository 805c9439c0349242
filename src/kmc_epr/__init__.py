"""Entropy production of parallel kinetic Monte Carlo. The names here are the whole public API."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import __version__
from kmc_epr.models.definition import Model, observable

if TYPE_CHECKING:
    import matplotlib.figure
    import xarray as xr

    from kmc_epr.report.answers import Advice

__all__ = [
    "KmcEprError",
    "Model",
    "__version__",
    "advise",
    "observable",
    "open_store",
    "plot",
    "simulate",
    "sweep",
]


# Imports wait until the call, so that a job loads only what it uses.
def simulate(
    study: Mapping[str, Any] | str | os.PathLike[str], *, force: bool = False
) -> xr.Dataset:
    """Run a study of one point and one seed in memory. No results are written.

    Args:
        study: The path of a study file, or its keys as a mapping. In a mapping, `model` or
            `model.kind` may be a `Model`, `run.start` may hold arrays, and `observables` may be
            or hold `functions`.
        force: Go on although the run is too large for this machine, or a start file does not fit.

    Returns:
        The observables and the methods' traces over `chain` and `time`, and the `final_state`.
        Other methods add their values, such as `exact_epr`, or `boxes_rer` with the interval
        `boxes_rer_low` to `boxes_rer_high`. The attribute `events` counts the moves.

    Raises:
        KmcEprError: If the study or its model has a mistake, is too large, or sweeps anything.
    """
    from kmc_epr.api.running import simulate_study

    return simulate_study(study, force)


def sweep(
    study: Mapping[str, Any] | str | os.PathLike[str],
    *,
    cores: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> xr.Dataset:
    """Run a whole study, with the numbers that `kmc-epr run` gives.

    Args:
        study: As for `simulate`, with any sweep.
        cores: How many to use; by default all.
        folder: Where the traces and the summary are kept, so that a later call runs only what is
            new. By default a temporary folder, which ends with the program.
        force: As for `simulate`.

    Returns:
        The summary: `value`, `ci_low`, `ci_high` and more, over the sweep's axes, `method` and
        `quantity`. `.sel(estimator=…)` selects a method.

    Raises:
        KmcEprError: If the study or its model has a mistake, or is too large.
    """
    from kmc_epr.api.running import sweep_study

    return sweep_study(study, cores, folder, force)


def advise(
    summary: xr.Dataset,
    *,
    tolerance: float | None = None,
    per_event: float | None = None,
    quantity: str | None = None,
    observable: str | Sequence[str] | None = None,
    within: str | float | None = None,
    scatter: float | None = None,
    during: Sequence[float] | None = None,
) -> Advice:
    """The largest safe Δt of each set-up, as from `kmc-epr advise`. By default, the report's own.

    Args:
        summary: From `sweep` or `open_store`. Only a whole one, whose traces are still there, has
            its Δt confirmed afresh; any other is judged by the steps that were studied.
        tolerance: The limit on the entropy rate, per site and unit time.
        per_event: In its place: the limit per move of the unsplit process.
        quantity: That rate: "epr", the default, or "rer".
        observable: In place of those: the one whose bias decides, several, or by default "all".
        within: The limit on that bias: "1%" by default, or an amount.
        scatter: The least limit, as a share of the standard deviation between single runs.
        during: The first and last time at which a transient is judged; by default from a tenth on.

    Returns:
        An object that prints as the command does. Its `systems` is the list of that name in the
        command's JSON, which `to_json()` gives whole.

    Raises:
        KmcEprError: If the arguments do not suit each other or the summary.
    """
    from kmc_epr.api.presenting import advise_on

    rates = {"tolerance": tolerance, "per_event": per_event, "quantity": quantity}
    return advise_on(
        summary, observable=observable, within=within, scatter=scatter, during=during, **rates
    )


def plot(
    summary: xr.Dataset,
    name: str | None = None,
    *,
    tolerance: float | None = None,
    observable: str | None = None,
    within: str | float | None = None,
) -> matplotlib.figure.Figure:
    """Draw one of the report's figures.

    Args:
        summary: From `sweep` or `open_store`.
        name: The figure's, such as "epr_comparison"; by default the one that the report leads with.
        tolerance: The line that figures of the rates show, per site and unit time; by default the
            report's limit.
        observable: The one that figures of the bias show.
        within: The band that they show; by default the report's limit.

    Raises:
        KmcEprError: If the summary has no such figure or observable.
    """
    from kmc_epr.api.presenting import plot_summary

    return plot_summary(summary, name, tolerance, observable, within)


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a trace or summary store, after checking its format version and every chunk.

    Args:
        path: A `.zarr` folder that this or any earlier release wrote; a study's results, for
            their summary; or a file that one of our datasets' `to_netcdf` saved.

    Returns:
        Its dataset, in memory but for any `frames`, which are read as they are used. One in an
        earlier format is migrated; the files stay as they are.

    Raises:
        KmcEprError: If the store is missing, damaged, or from a later release.
    """
    from kmc_epr.summary.datasets import load_dataset

    return load_dataset(path)
