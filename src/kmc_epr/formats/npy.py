"""A .npy array: one frame, or frames along a first axis."""

import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.lines import CutShort
from kmc_epr.formats.placement import wrong_shape
from kmc_epr.formats.site_values import StateValues, to_states
from kmc_epr.geometry.lattice import Lattice, shape_label, unpadded


def _raw_frames(path: Path, file: IO[bytes], lattice: Lattice) -> Iterator[Array]:
    shape = lattice.state_shape
    file.seek(0)
    try:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        found, fortran_order, dtype = (
            np.lib.format.read_array_header_1_0(file)
            if is_first_version
            else np.lib.format.read_array_header_2_0(file)
        )
        if dtype.kind not in "biuf":
            raise ValueError(f"the array holds {dtype}, not numbers")
        if shape not in (found, found[1:]) and unpadded(found) == unpadded(shape):
            found = shape
        if shape not in (found, found[1:]):
            raise ValueError(wrong_shape(f"shape {shape_label(found)}", lattice))
        count = 1 if found == shape else found[0]
        if fortran_order and count > 1:  # its frames are interleaved
            file.seek(0)
            yield from np.load(path, "r") if path.suffix == ".npy" else np.load(file)
            return
        for _ in range(count):
            raw = file.read(prod(shape) * dtype.itemsize)
            if len(raw) < prod(shape) * dtype.itemsize:
                raise CutShort
            yield np.frombuffer(raw, dtype).reshape(shape, order="F" if fortran_order else "C")
    except EOFError:
        raise CutShort from None
    except (ValueError, zlib.error) as error:
        raise KmcEprError(f"{path}: {error}") from error


def _infer_values(path: Path, frames: Iterator[Array], states: StateValues) -> range:
    """Arrays number their states from 0 or from 1; only a 0 or the top value tells which."""
    count = states.number
    for frame in frames:
        if frame.dtype == bool or (frame == 0).any():
            return range(count)
        if not ((frame >= 1) & (frame < count) & (frame % 1 == 0)).all():
            return range(1, count + 1)
    if states.are_alike:
        return range(1, count + 1)
    raise KmcEprError(
        f"{path}: its values could count the states from 0 or from 1; list the value of each "
        "state with --values (analyze) or run.start_values"
    )


def read_npy(path: Path, file: IO[bytes], lattice: Lattice, states: StateValues) -> Iterator[Array]:
    known = states.given or _infer_values(path, _raw_frames(path, file, lattice), states)
    for number, values in enumerate(_raw_frames(path, file, lattice)):
        frame, complaint = to_states(values, known)
        if complaint:
            raise KmcEprError(f"{path}, frame {number}: {complaint}")
        yield frame
