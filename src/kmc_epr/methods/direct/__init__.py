"""The true EPR by the Gallavotti–Cohen average, for small cells under `lie`."""

from math import prod

import numpy as np

from kmc_epr.methods.protocol import Effort, Observer, Quantity, Role, Sampler, Section, Task
from kmc_epr.methods.stationary import stationary_law
from kmc_epr.simulator.rate_tables import RateTables
from kmc_epr.simulator.symmetry import Symmetry
from kmc_epr.simulator.system import System

MOST_CELL_STATES = 4096
MOST_CELL_EVENTS = 500
MOST_STEPS = 10**9


def _cell_sites(system: System) -> int:
    return prod(system.partition.narrowest) * system.lattice.basis


def _typical_site(tables: RateTables) -> tuple[float, float]:
    """A rough event rate and entropy of one site, with each move at its geometric mean rate."""
    channels, count = tables.channels, len(tables.states)
    rates = np.full((count, count), 1e-9 * tables.largest_rate)
    for channel, state in np.ndindex(len(channels.axis), count):
        block = channels.rates[channels.base[channel, state, state] :][: tables.site_block]
        if block.any():
            target = state ^ channels.change[channel, state, state, 0]
            rates[state, target] += np.exp(np.log(block[block > 0]).mean())
    law = stationary_law(rates)
    return float(law @ rates.sum(axis=1)), float(-law @ np.log(law))


class Direct(Sampler):
    name = "direct"
    role = Role.TRUE_RATE
    rank = 5
    needs_tables = True
    sees_every_step = True

    def quantities(self) -> list[Quantity]:
        return [Quantity("epr", "direct_epr", Section.RATES, Symmetry.BALANCED, non_negative=True)]

    def out_of_reach(self, task: Task) -> str | None:
        system, tables, cell = task.system, task.system.tables, _cell_sites(task.system)
        if not system.scheme.runs_each_colour_once_in_turn(system.partition.colour_count):
            return "it needs the scheme lie"
        if tables.has_pair_moves or not system.reversible:
            return "it needs single-site moves in detailed balance"
        if tables.site_block is None:
            return "the model's moves are too many to share one table on this lattice"
        if system.conflict:
            return "it needs cells of one colour that do not touch, as stripes and sectors are"
        if not system.partition.is_even:
            return "it needs cells of one shape"
        if len(tables.states) ** min(cell, 64) > MOST_CELL_STATES:
            return (
                f"a cell of {cell} sites is past the limit of {MOST_CELL_STATES:,} states "
                "(12 two-state sites)"
            )
        if cell * len(tables.channels.axis) * tables.largest_rate * system.dt > MOST_CELL_EVENTS:
            return f"a cell could make over {MOST_CELL_EVENTS} moves in one step"
        if task.steps > MOST_STEPS:
            return f"it visits every step, and there are over {MOST_STEPS:,}"
        return None

    def cost(self, task: Task) -> Effort:
        system, (rate, entropy) = task.system, _typical_site(task.system.tables)
        sites, cell = system.lattice.sites, _cell_sites(system)
        around = 2 * system.partition.cut_bonds * cell / sites
        lookups = 2 * task.steps * min(1.0, around * rate * system.dt / 2) * sites / cell
        # Entries are remembered, so only the different ones cost: few, if the model is ordered.
        different = min(lookups, 100 * np.exp(min(entropy * (2 * cell + around), 100)))
        entry = len(system.tables.states) ** cell * cell * 3e-8
        return Effort(task.steps * sites * 2e-10 + lookups * 1e-7 + different * entry)

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.direct.entropy import DirectEstimator

        return DirectEstimator(system)


METHOD = Direct()
