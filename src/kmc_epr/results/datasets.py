"""Traces and summaries as users get them: from a store, or from a netCDF file that they saved."""

import os
from pathlib import Path

import xarray as xr

from kmc_epr.results.migrations import migrate
from kmc_epr.results.netcdf import is_netcdf, load_netcdf, teach_xarray_our_attributes
from kmc_epr.results.store import verify

SUMMARY = "summary.zarr"


def load_dataset(where: str | os.PathLike[str]) -> xr.Dataset:
    """A study's folder stands for its summary. As in xarray, `encoding` keeps the `source`."""
    path = Path(where)
    if (path / SUMMARY).is_dir():
        path /= SUMMARY
    if is_netcdf(path):
        dataset = load_netcdf(path)
    else:
        attributes = verify(path)
        dataset = xr.open_zarr(path, chunks=None, zarr_format=2).load()
        dataset.attrs = attributes
    dataset = migrate(dataset.drop_encoding())
    dataset.encoding["source"] = str(path.absolute())
    teach_xarray_our_attributes()
    return dataset
