"""Entropy production of parallel kinetic Monte Carlo. The names here are the whole public API."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import __version__
from kmc_epr.models.definition import Model

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["KmcEprError", "Model", "__version__", "open_store", "simulate"]


# Imports wait until the call, so that a job loads only what it uses.
def simulate(study: Mapping[str, Any] | str | os.PathLike[str]) -> xr.Dataset:
    """Run a study of one point and one seed in memory. No results are written.

    Args:
        study: The path of a study file, or its keys as a mapping.

    Returns:
        The observables and the methods' traces over `chain` and `time`, and the `final_state`.
        Other methods add their values, such as `exact_epr`, or `boxes_rer` with the interval
        `boxes_rer_low` to `boxes_rer_high`. The attribute `events` counts the moves.

    Raises:
        KmcEprError: If the study or its model has a mistake, or sweeps anything.
    """
    from kmc_epr.execution.memory import simulate_study

    return simulate_study(study)


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a trace or summary store, after checking its format version and every chunk.

    Args:
        path: A `.zarr` folder that this or any earlier release wrote.

    Returns:
        Its dataset, in memory. One in an earlier format is migrated; the files stay as they are.

    Raises:
        KmcEprError: If the store is missing, damaged, or from a later release.
    """
    from kmc_epr.results.store import load_dataset

    return load_dataset(path)
