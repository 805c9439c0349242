"""The sites at which a dump of a parallel SPPARKS run may be out of date.

A rank works out `energy` and `propensity` from its copies of other ranks' sites, which it does not
refresh for a dump. The file does not say how many ranks there were.
"""

from functools import reduce

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice

MOST_RANKS_ALONG = 128
PROBES = 64  # as many as a word has bits
ROUNDING = 1e-6


def _positions(lattice: Lattice, sites: Array) -> Array:
    """Returns where the sites lie, in unit cells, as [axis, site]."""
    *unit_cells, basis = np.unravel_index(sites, (*lattice.shape, lattice.basis))
    return unit_cells + np.array(lattice.unit_cell.sites)[basis].T


def _span(lattice: Lattice, axis: int, bonds: int) -> float:
    return bonds * float(lattice.unit_cell.offsets[:, axis].max())


def _near_a_cut(lattice: Lattice, axis: int, ranks: Array | int, x: Array, bonds: int) -> Array:
    """Rounding may put a site that lies on a cut in either rank."""
    side, span = lattice.shape[axis], _span(lattice, axis, bonds) + ROUNDING
    low, high = x - span, x + span
    if not lattice.periodic[axis]:  # its box may begin up to a unit cell before the sites
        low, high = np.clip([low, high + 1 - 2 * ROUNDING], 0, side - ROUNDING)
    return (ranks > 1) & (np.floor(low * ranks / side) != np.floor(high * ranks / side))


def at_edges(lattice: Lattice, ranks: tuple[int, ...], sites: Array, bonds: int) -> Array:
    """Marks the sites within so many bonds of another rank, with `ranks` along each axis."""
    along = enumerate(zip(ranks, _positions(lattice, sites), strict=True))
    return np.any([_near_a_cut(lattice, axis, n, x, bonds) for axis, (n, x) in along], axis=0)


def at_sides(lattice: Lattice, sites: Array) -> Array:
    """Marks the sites within a bond of a side of the box."""
    spans = np.array([[_span(lattice, axis, 1)] for axis in range(lattice.dimension)])
    x = _positions(lattice, sites)
    return ((x < spans) | (x + spans >= np.transpose([lattice.shape]))).any(axis=0)


def ranks_explaining(lattice: Lattice, sites: Array, bonds: int) -> tuple[int, ...] | None:
    """Finds the grid of fewest ranks that has all these sites at its edges, and others inside."""
    probes = _positions(lattice, sites[np.linspace(0, len(sites) - 1, PROBES).astype(int)])
    covered = []  # for each axis and number of ranks along it: a bit for each probe
    for axis, side in enumerate(lattice.shape):
        most = side // (2 * _span(lattice, axis, bonds) + 2)
        ranks = np.arange(1, np.clip(most, 1, MOST_RANKS_ALONG) + 1)[:, None]
        near = _near_a_cut(lattice, axis, ranks, probes[axis], bonds)
        covered.append(np.packbits(near, axis=1).view(np.uint64).ravel())
    grids = np.argwhere(~reduce(np.bitwise_or.outer, covered) == 0) + 1
    for grid in map(tuple, grids[np.argsort(grids.prod(axis=1))][:PROBES].tolist()):
        if at_edges(lattice, grid, sites, bonds).all():
            return grid
    return None
