"""The array type used in annotations, and arrays that are mostly never used."""

import mmap
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def untouched_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Only the small pages that are written take memory. NumPy's huge ones would take it all."""
    if not prod(shape):
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, prod(shape) * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE)
    return np.frombuffer(memory, dtype).reshape(shape)
