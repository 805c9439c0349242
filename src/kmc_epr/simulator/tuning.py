"""Choices made for speed: the engine and the number of lanes. They never depend on a clock.

The costs are in seconds on a recent x86 core. Only their ratios matter, and they are part of the
numerics: changing one changes which trajectory a seed gives.
"""

from math import ceil

from kmc_epr.lattice.geometry import Lattice
from kmc_epr.simulator.rate_tables import RateTables
from kmc_epr.simulator.system import System

LARGE_SLOTS = 2**20  # beyond this the move lists leave the cache, and threads pay
FEWEST_SHARED_SLOTS = 2**17  # of rejection-free selection
MOST_LISTED_SLOTS = 2**30
MOST_ATTEMPTS_PER_STEP = 1e11  # thinning's table of Poisson counts grows with the root of this
ATTEMPTS_PER_LANE = 2048  # per window; fewer would not repay a barrier
DRAWS_PER_SLAB = 8  # likewise
MOST_LANES = 128
THINNEST_SLAB = 32  # in unit cells; a thinner one would put too much off
RUNS = 32  # of a transient, for a surveyor's frames; as many as a survey has batches


def seconds_per_time(
    tables: RateTables, lattice: Lattice, dt: float, mean_rate: float
) -> dict[str, float]:
    """Each engine's cost per unit of simulated time, at this mean rate per slot."""
    directions = len(lattice.unit_cell.offsets)
    slots = tables.slots_per_site * lattice.sites
    attempt = 9e-9 if tables.has_pair_moves else 5e-9
    relisted = (directions + 1) * len(tables.channels.axis)
    event = 30e-9 + 10e-9 * relisted * (4 if tables.has_pair_moves else 1)
    if lattice.is_uniform and len(tables.states) == 2:  # it usually has keys
        attempt *= 0.65
    if not lattice.is_uniform:  # a rate then takes a loop over the directions
        attempt, event = (cost * (1 + directions / 8) for cost in (attempt, event))
    if slots > LARGE_SLOTS:
        event *= 5
    costs = {"thinning": slots * tables.largest_rate * attempt}
    if slots < MOST_LISTED_SLOTS:
        costs["rejection_free"] = slots * mean_rate * event
        if slots * tables.largest_rate * dt > MOST_ATTEMPTS_PER_STEP:
            del costs["thinning"]
    return costs


def least_cost(system: System, mean_rate: float) -> float:
    """The cost per unit of simulated time of the engine which would be chosen."""
    return min(system.rates.engine_costs(system.lattice, system.dt, mean_rate).values())


def _power_of_two_below(most: float) -> int:
    return 2 ** (max(int(most), 1).bit_length() - 1)


def lane_count(system: System) -> int:
    """The number of thinning's lanes: a power of two."""
    if system.conflict:
        return 1
    partition = system.partition
    attempts = system.slots * system.tables.largest_rate * system.dt / partition.colour_count
    most = min(attempts / ATTEMPTS_PER_LANE, partition.fewest_cells_of_a_colour, MOST_LANES)
    return _power_of_two_below(most)


def slab_count(system: System, draw_rate: float) -> int:
    """The number of lanes of rejection-free selection: a power of two."""
    partition = system.partition
    draws = draw_rate * system.dt / partition.colour_count
    pairs_of_cells = partition.cells[0] // 2
    thick_enough = pairs_of_cells // ceil(THINNEST_SLAB / 2 / partition.narrowest[0])
    lanes = _power_of_two_below(min(draws / DRAWS_PER_SLAB, thick_enough, MOST_LANES))
    return 1 if system.slots < FEWEST_SHARED_SLOTS or system.conflict else lanes
