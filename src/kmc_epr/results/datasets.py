"""Traces and summaries as users get them: from a store, or from a netCDF file that they saved."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.results.migrations import migrate
from kmc_epr.results.store import check_format, verify

SUMMARY = "summary.zarr"
AS_JSON = "attributes_in_json"  # the names of those, in a netCDF file
NETCDF_MARKS = (b"CDF", b"\x89HD")


def _fits_netcdf(value: Any) -> bool:
    """In each of its versions."""
    if type(value) is int:
        return abs(value) < 2**31
    return isinstance(value, float) or (isinstance(value, str) and value != "")


class Results(xr.Dataset):
    """A dataset whose attributes, such as `parameters`, do not keep it from being saved."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        plain = xr.Dataset(self.data_vars, self.coords, self.attrs)
        names = [name for name, value in self.attrs.items() if not _fits_netcdf(value)]
        for name in names:
            plain.attrs[name] = json.dumps(self.attrs[name], default=lambda own: own.tolist())
        plain.attrs[AS_JSON] = json.dumps(names)
        return plain.to_netcdf(*arguments, **options)


def _is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) in NETCDF_MARKS


def _from_netcdf(path: Path) -> xr.Dataset:
    try:
        dataset = xr.load_dataset(path)
    except (ValueError, TypeError, IndexError, OSError) as error:
        raise KmcEprError(f"{path} cannot be read as netCDF: {error}") from error
    if not {AS_JSON, "format_version"} <= dataset.attrs.keys():
        raise KmcEprError(f"{path} was not saved from kmc-epr; xarray.open_dataset reads it")
    attributes = {k: v.item() if hasattr(v, "item") else v for k, v in dataset.attrs.items()}
    in_json = json.loads(attributes.pop(AS_JSON))
    dataset.attrs = attributes | {name: json.loads(attributes[name]) for name in in_json}
    check_format(path, dataset.attrs)
    return dataset


def load_dataset(where: str | os.PathLike[str]) -> xr.Dataset:
    """A study's folder stands for its summary. As in xarray, `encoding` keeps the `source`."""
    path = Path(where)
    if (path / SUMMARY).is_dir():
        path /= SUMMARY
    if _is_netcdf(path):
        dataset = _from_netcdf(path)
    else:
        attributes = verify(path)
        dataset = xr.open_zarr(path, chunks=None, zarr_format=2).load()
        dataset.attrs = attributes
    dataset = migrate(dataset.drop_encoding())
    results = Results(dataset.data_vars, dataset.coords, dataset.attrs)
    results.encoding["source"] = str(path.absolute())
    return results
