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
    """Run a study of one point and one seed in memory, and return its traces."""
    from kmc_epr.execution.memory import simulate_study

    return simulate_study(study)


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load a trace or summary store, after checking its format version and every chunk."""
    from kmc_epr.results.store import load_dataset

    return load_dataset(path)
