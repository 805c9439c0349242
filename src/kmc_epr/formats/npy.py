"""Reads a .npy array: one frame, or frames along a first axis."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import wrong_shape
from kmc_epr.lattice.geometry import Lattice, shape_label, unpadded


def is_array(file: IO[bytes]) -> bool:
    magic = file.read(len(npy.MAGIC_PREFIX))
    file.seek(0)
    return magic == npy.MAGIC_PREFIX


def array_frames(path: Path, file: IO[bytes], lattice: Lattice) -> Iterator[Array]:
    """Yields the values of each frame, from the file's beginning."""
    shape = lattice.state_shape
    file.seek(0)
    try:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        found, fortran_order, dtype = read_header(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"the array holds {dtype}, not numbers")
        is_stack = found[1:] == shape
        if not is_stack and unpadded(found) != unpadded(shape):
            raise ValueError(wrong_shape(f"shape {shape_label(found)}", lattice))
        count = found[0] if is_stack else 1
        if fortran_order and count > 1:  # its frames are interleaved
            file.seek(0)
            yield from np.load(path, "r") if path.suffix == ".npy" else np.load(file)
            return
        for _ in range(count):
            raw = file.read(prod(shape) * dtype.itemsize)
            if len(raw) < prod(shape) * dtype.itemsize:
                raise EOFError
            yield np.frombuffer(raw, dtype).reshape(shape, order="F" if fortran_order else "C")
    except ValueError as error:
        raise KmcEprError(f"{path}: {error}") from error
