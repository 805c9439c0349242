"""The bins of a profile, which runs along axis 0 across a cell of even colour and one of odd."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import Partition

EDGE_BINS = 8
MIDDLE_BINS = 16


def _bins(width: int) -> Array:
    """The bin of each offset in a cell. Wide cells keep single layers only near their edges."""
    offsets = np.arange(width)
    if width <= 2 * EDGE_BINS + MIDDLE_BINS:
        return offsets
    bins = EDGE_BINS + (offsets - EDGE_BINS) * MIDDLE_BINS // (width - 2 * EDGE_BINS)
    bins[:EDGE_BINS] = offsets[:EDGE_BINS]
    bins[-EDGE_BINS:] = EDGE_BINS + MIDDLE_BINS + offsets[:EDGE_BINS]
    return bins


def layer_bins(partition: Partition) -> Array:
    """The bin of each layer of unit cells across axis 0.

    Where cells are uneven, a wider cell's extra layer joins its middle, so that the edges line up.
    """
    edges, width = partition.edges(0), partition.narrowest[0]
    layers = np.arange(edges[-1])
    cell = partition.cell_index(0, layers)
    offsets, is_wider = layers - edges[cell], np.diff(edges)[cell] > width
    offsets[is_wider & (offsets > width // 2)] -= 1
    return _bins(width)[offsets]


def sites_in_bins(partition: Partition) -> Array:
    """Counts the sites in each bin, as [parity of the colour, bin]."""
    lattice, bins = partition.lattice, layer_bins(partition)
    # The first layer of each of two cells stands for all layers of cells of that parity.
    across = np.indices((2, *lattice.shape[1:]), sparse=True)
    cells = [across[0], *(partition.cell_index(a, across[a]) for a in range(1, len(across)))]
    odd_in_a_layer = (partition.colour_of(cells) % 2).reshape(2, -1).sum(axis=1) * lattice.basis
    odd = np.bincount(bins, odd_in_a_layer[partition.cell_index(0, np.arange(len(bins))) % 2])
    return np.stack([np.bincount(bins) * (lattice.sites // len(bins)) - odd, odd])


def unit_cell_bins(partition: Partition) -> Array:
    """Gives each unit cell's place in the whole profile, whose odd cell comes second."""
    coordinates, bins = np.indices(partition.lattice.shape, sparse=True), layer_bins(partition)
    is_odd = partition.colour_at(coordinates) % 2
    return bins.astype(np.uint8)[coordinates[0]] + is_odd * np.uint8(bins.max() + 1)


def at_edges(profile: Array, partition: Partition) -> Array:
    """Averages a profile [..., bin] over a cell's first and last layers, as [..., parity]."""
    sites = sites_in_bins(partition)[:, [0, -1]]
    edges = profile.reshape(*profile.shape[:-1], 2, -1)[..., [0, -1]]
    return (edges * sites).sum(axis=-1) / sites.sum(axis=-1)


def profile_positions(partition: Partition) -> Array:
    """The mean offset of each bin, in unit cells, across a cell of each parity."""
    width = partition.narrowest[0]
    bins = _bins(width)
    centres = np.bincount(bins, np.arange(width)) / np.bincount(bins)
    return np.append(centres, centres + width)
