"""EPR, RER, I and the observables from whole transition matrices, on small lattices."""

from collections.abc import Mapping
from math import comb, lgamma, log

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import Effort, Quantity, Role, Section, Solver, Task
from kmc_epr.simulator.system import Symmetry, System

MOST_STATES = 8192
MOST_SITES = 256
MOST_PRODUCTS = 10**11  # steps × states², in a transient run
HUGE = 10**18
ROUNDING = 1e-7  # generous, for a probability; an entropy per step goes as its square


def state_count(task: Task) -> int:
    """An upper bound on the states that the start leads to; at most HUGE."""
    sites = task.system.lattice.sites
    if not task.conserved.particles:
        return min(task.system.rates.state_count ** min(sites, 64), HUGE)
    empty, *others = task.start_counts
    counts, relabellings = task.start_counts, 1
    if not task.conserved.every_state:
        counts, relabellings = (empty, sites - empty), len(others) ** min(sites - empty, 64)
    if lgamma(sites + 1) - sum(lgamma(count + 1) for count in counts) > log(HUGE):
        return HUGE
    arrangements, placed = 1, 0
    for count in counts:
        placed += count
        arrangements *= comb(placed, count)
    return min(arrangements * relabellings, HUGE)


class Exact(Solver):
    name = "exact"
    role = Role.TRUE_RATE
    rank = 3
    serves_transients = True

    def quantities(self) -> list[Quantity]:
        zero_by = {
            "epr": Symmetry.BALANCED,
            "rer": Symmetry.COMMUTING,
            "discrepancy": Symmetry.COMMUTING,
            "one_way_flux": Symmetry.TWO_WAY,
            "tv": Symmetry.SAME_LAW,
        }
        return [
            Quantity(name, name, Section.RATES, zero, has_run_mean=name == "rer")
            for name, zero in zero_by.items()
        ]

    def out_of_reach(self, task: Task) -> str | None:
        if (states := state_count(task)) > MOST_STATES:
            size = f"over {HUGE:.0e}" if states == HUGE else f"{states:,}"
            return (
                f"the lattice has {size} states, past the limit of {MOST_STATES:,} "
                "(13 two-state sites)"
            )
        if task.system.lattice.sites > MOST_SITES:
            return f"the lattice is past the limit of {MOST_SITES} sites"
        if task.is_transient and task.steps * max(states, 100) ** 2 > MOST_PRODUCTS:
            return f"it follows every step, and {task.steps:,} are too many for {states:,} states"
        return None

    def cost(self, task: Task) -> Effort:
        entries = state_count(task) ** 2
        products = task.steps if task.is_transient else 0
        return Effort((1e-6 + 1e-9 * products) * entries, 50 * entries)

    def solve(self, system: System, start: Array, observes: bool = False) -> dict[str, float]:
        from kmc_epr.methods.exact.solver import solve

        return solve(system, start, observes)

    def follow(self, system: System, starts: Array, chances: Array, steps: int) -> dict[str, float]:
        from kmc_epr.methods.exact.solver import follow

        return follow(system, starts, chances, steps)

    def move_rate(self, system: System, start: Array) -> float:
        from kmc_epr.methods.exact.solver import move_rate

        return move_rate(system, start)

    def refutes(self, values: Mapping[str, float], dt: float) -> set[Symmetry]:
        """The whole lattice can show a cycle that the check of the model on patches missed."""
        shown = {
            Symmetry.BALANCED: values.get("epr", 0) * dt > ROUNDING**2,
            Symmetry.TWO_WAY: values.get("one_way_flux", 0) > 0,
            Symmetry.SAME_LAW: values.get("tv", 0) > ROUNDING,
        }
        return {symmetry for symmetry, refuted in shown.items() if refuted}


METHOD = Exact()
