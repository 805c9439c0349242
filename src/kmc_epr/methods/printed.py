"""The appendix of arXiv:1605.02375 read literally, which regenerates its published curves."""

from kmc_epr.methods.expansion import with_their_rates
from kmc_epr.methods.protocol import Observer, Quantity, Role, Sampler, Section, Task
from kmc_epr.simulator.system import Symmetry, System


class Printed(Sampler):
    name = "printed"
    role = Role.AS_PUBLISHED
    rank = 2
    needs_tables = True

    def quantities(self) -> list[Quantity]:
        section, zero_by = Section.COEFFICIENTS, Symmetry.COMMUTING
        return with_their_rates([Quantity(c, f"printed_{c}", section, zero_by) for c in "ADE"])

    def out_of_reach(self, task: Task) -> str | None:
        tables = task.system.tables
        if task.system.scheme.shuffled:
            return "the paper has formulas for lie and strang only"
        if tables.has_pair_moves or not (tables.unconstrained and task.system.reversible):
            return "it needs single-site moves in detailed balance, none with a rate of 0"
        if not tables.splits_into_clusters:
            return "the model's moves are too many to share one table on this lattice"
        return None

    def caveat(self, quantity: Quantity, symmetries: frozenset[Symmetry]) -> str:
        return "the paper's appendix read literally; not the true value"

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.expansion.clusters import ClusterEstimator

        return ClusterEstimator(system, printed=True)


METHOD = Printed()
