"""Traces and summaries as users get them: from a store, or from a netCDF file that they saved."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.run.labels import labelled
from kmc_epr.run.layout import FRAMES, SECONDS
from kmc_epr.run.store import check_format, verify
from kmc_epr.study.criterion import Criterion, Invocation
from kmc_epr.study.names import INVOCATION_FILE
from kmc_epr.summary.migrations import migrate, without_json_text

SUMMARY = "summary.zarr"
FIRST_BYTES = (b"CDF", b"\x89HD")  # of netCDF
# The attributes that are lists. netCDF gives a list of one back as that one.
LISTS = {"axes", "states", "moves", "functions", "start", "methods", "shape", "periodic", "cells"}
LISTS |= {"columns", "warnings", "columns_by_interval"}


def _fit_for_netcdf(value: Any) -> Any:
    if isinstance(value, list):
        return [_fit_for_netcdf(item) for item in value]
    if isinstance(value, bool):
        return int(value)
    is_huge = isinstance(value, int) and abs(value) >= 2**63
    return json.dumps(value) if value is None or isinstance(value, dict) or is_huge else value


def for_users(dataset: xr.Dataset) -> xr.Dataset:
    """Adds the labels, and leaves only such attributes as `to_netcdf` can save."""
    return labelled(dataset).assign_attrs({k: _fit_for_netcdf(v) for k, v in dataset.attrs.items()})


def _load_netcdf(path: Path) -> xr.Dataset:
    try:
        dataset = xr.load_dataset(path)
    except (ValueError, TypeError, IndexError, OSError) as error:
        raise KmcEprError(f"{path} cannot be read as netCDF: {error}") from error
    if not {"format_version", "numerics_version"} <= dataset.attrs.keys():
        raise KmcEprError(f"{path} was not saved from kmc-epr; xarray.open_dataset reads it")
    dataset.attrs = {
        name: (np.atleast_1d(value) if name in LISTS else np.asarray(value)).tolist()
        for name, value in without_json_text(dataset.attrs).items()
    }
    check_format(path, dataset.attrs)
    return dataset


def _is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) in FIRST_BYTES


def load_dataset(where: str | os.PathLike[str]) -> xr.Dataset:
    """A study's folder stands for its summary. As in xarray, `encoding` keeps the `source`.

    A job's time is there too, so that two runs of it give identical datasets.
    """
    path = Path(where)
    if (path / SUMMARY).is_dir():
        path /= SUMMARY
    if _is_netcdf(path):
        dataset = _load_netcdf(path)
    else:
        attributes = verify(path)
        dataset = xr.open_zarr(path.absolute(), chunks=None, zarr_format=2)
        for name in dataset.variables.keys() - {FRAMES}:
            dataset.variables[name].load()
        dataset.attrs = attributes
    dataset = for_users(migrate(dataset.drop_encoding(), path))
    dataset.encoding["source"] = str(path.absolute())
    if SECONDS in dataset.attrs:
        dataset.encoding[SECONDS] = dataset.attrs.pop(SECONDS)
    return dataset


def criterion_of(summary: xr.Dataset, folder: Path | None = None) -> Criterion:
    criterion = Criterion.model_validate_json(summary.attrs["criterion"])
    if not folder or not (folder / INVOCATION_FILE).exists():
        return criterion
    invocation = Invocation.model_validate_json((folder / INVOCATION_FILE).read_bytes())
    return criterion.model_copy(update={"invocation": invocation})
