"""What SPPARKS's rule for the step reads: the mean propensity of a cell's active sites.

A site's propensity is the total rate of the moves that start there. It is active if that is not 0.
While steps change few sites, the cells' sums are kept up to date around those. Otherwise a colour's
cells are read afresh.
"""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.bits import HALO, first_of, without_first
from kmc_epr.simulator.kernels.bonds import Bonds, bond_count, bonds_of, far_end, kind_of, original
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.simulator.kernels.jit import helper, kernel, polymorphic, subroutine
from kmc_epr.simulator.kernels.machine import BLOCK, differences, i64, u64
from kmc_epr.simulator.system import System

CELL = np.dtype(
    [
        ("first", np.int64),  # its place in Readings.sites
        ("stop", np.int64),
        ("total", float),  # of its sites' propensities
        ("active", np.int64),
        ("peak", float),  # the largest total since it was last summed afresh
    ]
)
LEAST_OF_PEAK = 1e-6  # a total that has fallen further has lost too many digits


class Readings(NamedTuple):
    moves: Any  # from the model's Dynamics
    bonds: Bonds
    reaches_two_bonds: bool  # whether a propensity depends on sites so far away
    sites: Array  # positions, cell by cell
    cells: Array  # a CELL each, colour by colour
    first_cells: Array  # [colour]; and then the end
    cell_of: Array  # [position]
    propensities: Array  # [position]
    seen: Array  # the frame that these hold for, while changes are followed
    most_events: float  # of a step, for that to pay


@polymorphic
def propensity_at(moves: Any, frame: Array, site: int) -> Any:
    """The total rate of the moves that start at a site."""


@kernel
def fill_propensities(moves: Any, frame: Array, sites: Array, out: Array) -> None:
    for number in range(len(sites)):
        out[number] = propensity_at(moves, frame, i64(sites[number]))


def propensities(moves: Any, frame: Array, sites: Array) -> Array:
    fill_propensities(moves, frame, sites, each := np.empty(len(sites)))
    return each


def new_readings(system: System, grid: Grid) -> Readings:
    partition, lattice, rates = system.partition, system.lattice, system.rates
    colours, _, widths = partition.cell_boxes()
    by_colour = np.argsort(colours, kind="stable")
    numbers = np.argsort(by_colour).astype(np.int32).reshape(partition.cells)
    coordinates = enumerate(np.indices(lattice.shape, sparse=True))
    cell_of = grid.spread(numbers[tuple(partition.cell_index(axis, x) for axis, x in coordinates)])
    sites, cells = grid.positions(np.ones(lattice.shape, bool)), np.zeros(len(colours), CELL)
    cells["stop"] = widths[by_colour].prod(axis=1).cumsum() * lattice.basis
    cells["first"][1:] = cells["stop"][:-1]
    reaches_two_bonds = rates.has_pair_moves and rates.pair_reads_neighbours
    sites_reached = (1 + lattice.unit_cell.coordination) ** (2 if reaches_two_bonds else 1)
    return Readings(
        moves=rates.dynamics(grid).listed_moves(1),
        bonds=bonds_of(grid),
        reaches_two_bonds=reaches_two_bonds,
        sites=sites[np.argsort(cell_of[sites], kind="stable")],
        cells=cells,
        first_cells=np.append(0, np.bincount(colours, minlength=partition.colour_count).cumsum()),
        cell_of=cell_of,
        propensities=np.empty(grid.size),
        seen=np.empty(grid.size, grid.dtype),
        most_events=lattice.sites / sites_reached / 2,
    )


@subroutine
def _read_afresh(readings: Readings, frame: Array, number: int) -> None:
    cell, total, active = readings.cells[u64(number)], 0.0, 0
    for place in range(cell.first, cell.stop):
        site = i64(readings.sites[u64(place)])
        readings.propensities[u64(site)] = propensity = propensity_at(readings.moves, frame, site)
        total += propensity
        active += propensity > 0.0
    cell.total, cell.active, cell.peak = total, active, total


@helper
def _update(readings: Readings, frame: Array, site: int) -> None:
    cell = readings.cells[u64(readings.cell_of[u64(site)])]
    old, new = readings.propensities[u64(site)], propensity_at(readings.moves, frame, site)
    readings.propensities[u64(site)] = new
    cell.total += new - old
    cell.active += i64(new > 0.0) - i64(old > 0.0)
    cell.peak = max(cell.peak, cell.total)


@helper
def _near(frame: Array, bonds: Bonds, site: int, bond: int) -> int:
    """The neighbour along a bond, or for -1 the site itself."""
    if bond < 0:
        return site
    return original(frame, bonds, far_end(bonds, site, kind_of(bonds, site), bond))


@helper
def _update_around(readings: Readings, frame: Array, site: int) -> None:
    bonds = readings.bonds
    for bond in range(-1, bond_count(bonds, kind_of(bonds, site))):
        near = _near(frame, bonds, site, bond)
        onward = bond_count(bonds, kind_of(bonds, near)) if readings.reaches_two_bonds else 0
        for next_bond in range(-1, onward):
            _update(readings, frame, _near(frame, bonds, near, next_bond))


@subroutine
def follow_changes(readings: Readings, frame: Array) -> None:
    """Bring the cells up to date, where the frame is no longer what was seen."""
    for first in range(0, len(frame) - SPARE_BYTES, BLOCK):
        changed = differences(frame, readings.seen, first)
        while changed:
            position, changed = first + first_of(changed), without_first(changed)
            readings.seen[u64(position)] = frame[u64(position)]
            if not frame[u64(position)] & HALO:
                _update_around(readings, frame, position)


@subroutine
def begin_following(readings: Readings, frame: Array) -> None:
    for number in range(len(readings.cells)):
        _read_afresh(readings, frame, number)
    for position in range(len(frame)):
        readings.seen[position] = frame[position]


@helper
def pays_to_follow(readings: Readings, step_length: float) -> bool:
    """Whether a step will have few events. Unlike a count, this does not depend on the threads."""
    rate = 0.0
    for cell in readings.cells:
        rate += cell.total
    return rate * step_length < readings.most_events


@helper
def largest_mean(readings: Readings, frame: Array, colour: int, is_up_to_date: bool) -> float:
    """The largest mean among the cells of one colour, or 0 if no site is active."""
    largest = 0.0
    for number in range(readings.first_cells[u64(colour)], readings.first_cells[u64(colour + 1)]):
        cell = readings.cells[u64(number)]
        if not is_up_to_date or cell.total < LEAST_OF_PEAK * cell.peak:
            _read_afresh(readings, frame, number)
        largest = max(largest, cell.total / max(cell.active, 1))
    return largest


@kernel
def largest_mean_of_all(readings: Readings, frame: Array) -> float:
    largest = 0.0
    for colour in range(len(readings.first_cells) - 1):
        largest = max(largest, largest_mean(readings, frame, colour, False))
    return largest
