"""Zarr stores that appear whole or not at all, and whose damage is noticed.

Zarr reads a missing chunk as fill values, so each store lists a checksum for each of its files.
Format 2 of Zarr is used because it has consolidated metadata and strings without warnings.
"""

import json
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import FORMAT_VERSION
from kmc_epr.methods.registry import METHODS
from kmc_epr.run.labels import trace_label
from kmc_epr.study.names import TABLES_FOLDER, TRACES_FOLDER

CHECKSUMS = "checksums"
STAGING_FOLDER = ".partial"
SUBFOLDERS = (TRACES_FOLDER, TABLES_FOLDER, *METHODS)  # of a study's results


def staging_path(path: Path) -> Path:
    """A result is built here: on the same file system, but where no one takes it for whole."""
    folder = path.parent.resolve()
    is_subfolder = path.stem != "summary" and folder.name in SUBFOLDERS
    study_folder = folder.parent if is_subfolder and path.suffix == ".zarr" else folder
    return study_folder / STAGING_FOLDER / f"{path.name}.unfinished"


def add_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
) -> zarr.Array:
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        order="C",  # or it would follow the user's configuration of Zarr
        # xarray masks the fill value, so integers must have none.
        fill_value=np.nan if np.issubdtype(dtype, np.floating) else None,
        attributes={"_ARRAY_DIMENSIONS": list(dimensions), **trace_label(name, dimensions)},
        config={"write_empty_chunks": True},
    )


def add_values(group: zarr.Group, name: str, dimensions: tuple[str, ...], values: Array) -> None:
    add_array(group, name, dimensions, values.shape, values.dtype, values.shape)[...] = values


def publish(staged: Path, path: Path, attributes: dict[str, Any]) -> None:
    """Seal a finished store and move it into place."""
    checksums = {}
    for file in sorted(staged.glob("*/*")):
        if file.suffix == ".partial":  # Zarr's own temporary file, from a killed run
            file.unlink()
            continue
        with file.open("rb") as handle:
            checksums[file.relative_to(staged).as_posix()] = zlib.crc32(handle.read())
            os.fsync(handle.fileno())
    group = zarr.open_group(staged, mode="r+", zarr_format=2, use_consolidated=False)
    group.attrs.update(attributes | {CHECKSUMS: checksums})
    zarr.consolidate_metadata(staged, zarr_format=2)
    if path.exists():
        shutil.rmtree(path)
    path.parent.mkdir(exist_ok=True)
    staged.rename(path)


@contextmanager
def new_store(path: Path, attributes: dict[str, Any]) -> Iterator[Path]:
    """Gives an empty place to build a store in, which is published if no error occurs."""
    staged = staging_path(path)
    shutil.rmtree(staged, ignore_errors=True)
    try:
        yield staged
        publish(staged, path, attributes)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def write_store(
    path: Path, arrays: Mapping[str, Array | float], attributes: dict[str, Any]
) -> None:
    """Writes numbers, or arrays that share no dimension."""
    with new_store(path, attributes) as staged:
        group = zarr.create_group(staged, zarr_format=2)
        for name, values in arrays.items():
            dimensions = tuple(f"{name}_{axis}" for axis in range(np.ndim(values)))
            add_values(group, name, dimensions, np.asarray(values))


def write_text(path: Path, text: str) -> None:
    """Write a text file whole or not at all."""
    staged = staging_path(path)
    staged.parent.mkdir(parents=True, exist_ok=True)
    try:
        staged.write_text(text, encoding="utf-8")
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def _not_a_store(path: Path) -> str | None:
    """Tells why the path is no store of ours, if it is none. Only ours can be called damaged."""
    if not path.exists():
        return f"there is no store at {path}"
    described = [file for name in (".zattrs", ".zmetadata") if (file := path / name).exists()]
    if any(f'"{CHECKSUMS}"'.encode() in file.read_bytes() for file in described):
        return None
    return (
        f"{path} is not a store that kmc-epr wrote; give results/<name>, or a .zarr folder in "
        "that. xarray.open_zarr reads other stores"
    )


def link_store(store: Path, path: Path) -> None:
    """Gives a store a second name, which takes no room where the file system has hard links."""
    shutil.rmtree(staged := staging_path(path).with_suffix(".linked"), ignore_errors=True)
    try:
        shutil.copytree(store, staged, copy_function=os.link)
    except shutil.Error:
        shutil.rmtree(staged)
        shutil.copytree(store, staged)
    shutil.rmtree(path, ignore_errors=True)
    path.parent.mkdir(exist_ok=True)
    staged.rename(path)


def check_format(path: Path, attributes: Mapping[str, Any]) -> None:
    if attributes["format_version"] > FORMAT_VERSION:
        raise KmcEprError(
            f"{path} has format {attributes['format_version']}, but this release reads up "
            f"to {FORMAT_VERSION}; upgrade kmc-epr"
        )


def verify(path: Path) -> dict[str, Any]:
    """Returns a store's attributes, after checking its format version and all its files."""
    name = ".zattrs"
    try:
        attributes = json.loads((path / name).read_bytes())
        check_format(path, attributes)
        checksums, name = attributes.pop(CHECKSUMS), ".zmetadata"
        consolidated = json.loads((path / name).read_bytes())["metadata"]
        for name, checksum in checksums.items():
            content = (path / name).read_bytes()
            if zlib.crc32(content) != checksum:
                raise ValueError
            if name.endswith(".zarray") and json.loads(content) != consolidated[name]:
                name = ".zmetadata"
                raise ValueError
    except KmcEprError:
        raise
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError) as error:
        state = "missing" if isinstance(error, FileNotFoundError) else "damaged"
        raise KmcEprError(
            _not_a_store(path)
            or f"{path}: its file {name} is {state}. Delete this store and run the study again."
        ) from error
    return attributes


def read_array(folder: Path) -> Array:
    return np.asarray(zarr.open_array(folder.absolute(), mode="r", zarr_format=2)[...])


def load_arrays(path: Path, skip: tuple[str, ...] = ()) -> tuple[dict[str, Array], dict[str, Any]]:
    """Verifies a job's store, and returns its arrays and attributes."""
    attributes = verify(path)
    arrays = zarr.open_consolidated(path.absolute(), mode="r", zarr_format=2).arrays()
    return {name: np.asarray(x[...]) for name, x in sorted(arrays) if name not in skip}, attributes
