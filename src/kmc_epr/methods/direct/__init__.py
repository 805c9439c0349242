"""The true EPR by the Gallavotti–Cohen average, for small cells under `lie`."""

from math import prod

from kmc_epr.methods.protocol import Observer, Quantity, Role, Sampler, Section, Task
from kmc_epr.simulator.system import Symmetry, System

MOST_CELL_STATES = 4096
MOST_CELL_EVENTS = 500
MOST_STEPS = 10**9


def _cell_sites(system: System) -> int:
    return prod(system.partition.narrowest) * system.lattice.basis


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

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.direct.entropy import DirectEstimator

        return DirectEstimator(system)


METHOD = Direct()
