"""Predicts which engine is faster from the state alone, so that the choice is reproducible.

The costs are in seconds on a recent x86 core. Only their ratios matter, and they are part of the
numerics: changing one changes which trajectory a seed gives.
"""

from kmc_epr.system import System

LARGE_SLOTS = 2**20  # beyond this the move lists leave the cache, and threads pay
MOST_LISTED_SLOTS = 2**31


def seconds_per_time(system: System, mean_rate: float) -> dict[str, float]:
    """Each engine's cost per unit of simulated time, at this mean rate per slot."""
    tables = system.tables
    attempt = 9e-9 if tables.has_pair_moves else 5e-9
    relisted = (2 * tables.dimension + 1) * len(tables.channels.axis)
    event = 30e-9 + 10e-9 * relisted * (4 if tables.has_pair_moves else 1)
    if system.slots > LARGE_SLOTS:
        event *= 5
    costs = {"thinning": system.slots * tables.largest_rate * attempt}
    if system.slots < MOST_LISTED_SLOTS:
        costs["rejection_free"] = system.slots * mean_rate * event
    return costs
