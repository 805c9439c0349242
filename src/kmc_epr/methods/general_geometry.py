"""Lets a kernel be compiled once for all lattices, where unrolled offsets would gain little."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kmc_epr.base.arrays import untouched_zeros

if TYPE_CHECKING:
    from kmc_epr.kernels.grid import Grid
    from kmc_epr.kernels.sites import Geometry


def general_geometry(grid: Grid) -> Geometry:
    """The geometry that looks offsets up by kind of site, even if there is only one kind."""
    if not grid.lattice.is_uniform:
        return grid.geometry
    kinds = untouched_zeros((grid.size,), np.uint16)
    return grid.geometry._replace(uniform_offsets=(0,), kinds=kinds)
