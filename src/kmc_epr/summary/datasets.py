"""Traces and summaries as users get them: from a store, or from a netCDF file that they saved."""

import json
import os
from functools import cache, wraps
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.run.labels import labelled
from kmc_epr.run.layout import FRAMES
from kmc_epr.run.store import check_format, verify
from kmc_epr.summary.migrations import migrate

SUMMARY = "summary.zarr"
AS_JSON = "attributes_in_json"  # the names of those that are saved as JSON text
OUR_ATTRIBUTES = {"format_version", "numerics_version"}
FIRST_BYTES = (b"CDF", b"\x89HD")


def _fits(value: Any) -> bool:
    """Whether every version of netCDF can hold it as an attribute."""
    if type(value) is int:
        return abs(value) < 2**31
    return isinstance(value, float) or (isinstance(value, str) and value != "")


def _encoded(dataset: xr.Dataset) -> xr.Dataset:
    if AS_JSON in dataset.attrs or not dataset.attrs.keys() >= OUR_ATTRIBUTES:
        return dataset
    texts = {
        name: json.dumps(value, default=lambda array: array.tolist())
        for name, value in dataset.attrs.items()
        if not _fits(value)
    }
    return dataset.assign_attrs(texts | {AS_JSON: json.dumps(list(texts))})


@cache
def teach_xarray_our_attributes() -> None:
    """Makes `to_netcdf` encode what netCDF lacks, such as a mapping or None, in our datasets alone.

    Released programs rely on the attributes' types, and on a plain Dataset: xarray.testing holds
    a subclass unequal to one. So neither can change.
    """
    save = xr.Dataset.to_netcdf

    @wraps(save)
    def to_netcdf(dataset: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        return save(_encoded(dataset), *arguments, **options)

    xr.Dataset.to_netcdf = to_netcdf  # type: ignore[method-assign, assignment]


def _load_netcdf(path: Path) -> xr.Dataset:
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


def _is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) in FIRST_BYTES


def load_dataset(where: str | os.PathLike[str]) -> xr.Dataset:
    """A study's folder stands for its summary. As in xarray, `encoding` keeps the `source`."""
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
    dataset = labelled(migrate(dataset.drop_encoding()))
    dataset.encoding["source"] = str(path.absolute())
    teach_xarray_our_attributes()
    return dataset
