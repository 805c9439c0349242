"""What is derived from a lattice's data, against counts made site by site."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base import limits
from kmc_epr.lattice.catalogue import CATALOGUE, UNIT_CELLS
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import DECOMPOSITIONS, Partition, divided_axes, find_conflict
from kmc_epr.lattice.schemes import SCHEMES
from kmc_epr.models.loading import load_model
from kmc_epr.simulator.kernels import bits
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.queues import build_lanes
from kmc_epr.simulator.system import System

SEEDED = settings(max_examples=200, derandomize=True, deadline=None, database=None)
# The number of neighbours, and the distance of the furthest.
SHELLS = {
    "line/2n": (2, 1),
    "sq/4n": (4, 1),
    "sq/8n": (8, 2**0.5),
    "tri": (6, 1),
    "honeycomb": (3, 1),
    "sc/6n": (6, 1),
    "sc/26n": (26, 3**0.5),
    "bcc": (8, 3**0.5 / 2),
    "fcc": (12, 0.5**0.5),
}


@st.composite
def partitions(draw):
    cell, decomposition = draw(st.sampled_from(CATALOGUE)), draw(st.sampled_from(DECOMPOSITIONS))
    axes = range(cell.dimension)
    shape = tuple(draw(st.integers(2, 12 if cell.dimension < 3 else 5)) for _ in axes)
    periodic = tuple(draw(st.booleans()) for _ in axes)
    cells = [1] * cell.dimension
    for axis in divided_axes(decomposition, cell.dimension):
        counts = range(2, shape[axis] + 1, 2 if periodic[axis] else 1)
        cells[axis] = draw(st.sampled_from([*counts, 1] if axis else counts))
    return Partition(Lattice(cell, shape, periodic), decomposition, tuple(cells))


def bonds_and_cells(partition):
    """Both ends of each bond, in both orders, and each site's cell by the manual's formula."""
    lattice, table = partition.lattice, partition.lattice.neighbour_table()
    sites, directions = np.nonzero(table >= 0)
    x = np.indices((*lattice.shape, lattice.basis)).reshape(-1, lattice.sites)[:-1].T
    cells = np.ravel_multi_index(tuple((x * partition.cells // lattice.shape).T), partition.cells)
    return sites, table[sites, directions], cells


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("name", SHELLS)
def test_neighbours_are_the_sites_within_a_distance(name, periodic):
    cell, (coordination, distance) = UNIT_CELLS[name], SHELLS[name]
    lattice = Lattice(cell, (4, 3, 3)[: cell.dimension], (periodic,) * cell.dimension)
    *x, basis = np.indices((*lattice.shape, lattice.basis)).reshape(-1, lattice.sites)
    apart = (places := np.transpose(x) + np.array(cell.sites, float)[basis])[:, None] - places
    if periodic:
        apart -= np.rint(apart / lattice.shape) * lattice.shape
    lengths = np.linalg.norm(apart * cell.sides, axis=-1)
    expected = [np.flatnonzero((row > 0) & (row < 1.01 * distance)).tolist() for row in lengths]
    assert [sorted(row[row >= 0]) for row in lattice.neighbour_table()] == expected
    assert max(map(len, expected)) == cell.coordination == coordination


@SEEDED
@given(partitions())
def test_counts_of_bonds_sites_and_cells(partition):
    starts, ends, cells = bonds_and_cells(partition)
    cut, colours = cells[starts] != cells[ends], partition.colours()
    assert partition.lattice.bonds == len(starts) / 2
    assert partition.cut_bonds == cut.sum() / 2
    assert partition.boundary_sites == len(set(starts[cut]))
    assert partition.most_sites_of_a_colour == np.bincount(colours).max()
    of_each = [len(set(cells[colours == colour])) for colour in range(partition.colour_count)]
    assert partition.fewest_cells_of_a_colour == min(of_each)
    assert np.repeat(partition.near_a_cut(1).ravel(), partition.lattice.basis)[starts[cut]].all()


@SEEDED
@given(partitions(), st.integers(1, 3))
def test_no_conflict_is_missed_and_none_is_invented_on_even_periodic_cells(partition, reach):
    starts, ends, cells = bonds_and_cells(partition)
    colours, sites = partition.colours(), partition.lattice.sites
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(sites, sites))
    close = csgraph.dijkstra(graph, unweighted=True, limit=reach) <= reach
    conflict = (close & (colours[:, None] == colours) & (cells[:, None] != cells)).any()
    if conflict or (partition.is_even and all(partition.lattice.periodic)):
        assert bool(find_conflict(partition, reach)) == conflict


@SEEDED
@given(partitions())
def test_each_colours_lanes_list_each_bond_that_touches_it_once(partition):
    lattice = partition.lattice
    tables = load_model("exclusion").rates((("hop_rate", 1),), lattice, "origin")
    system = System(tables, partition, SCHEMES["lie"], 1e4, True)
    grid, table, colours = grid_for(system), lattice.neighbour_table(), partition.colours()
    lanes = build_lanes(system, grid)
    # Pack each site's number, one bit at a time, to learn which site an image stands for.
    numbers = np.arange(1, lattice.sites + 1)
    site_at = sum((grid.pack(numbers >> n & 1) & 1).astype(int) << n for n in range(12)) - 1
    for colour, rows in enumerate(lanes.rows):
        listed = Counter(
            (site, bits.channel_of.py_func(first))
            for first, length in zip(rows.flat, (rows & bits.DRAW).flat, strict=True)
            for site in site_at[bits.anchor_of.py_func(first) + lanes.stride * np.arange(length)]
        )
        for channel, axis in enumerate(tables.channels.axis):
            partners = table[:, 2 * axis + 1]
            for site in np.flatnonzero(partners >= 0):
                assert listed[site, channel] == (colour in colours[[site, partners[site]]])


def test_the_packed_fields_hold_the_stated_limits():
    stated = (limits.STATES, limits.COLOURS, limits.CHANNELS)
    assert stated == (bits.STATES, bits.COLOURS, bits.CHANNELS)
