"""The appendix of arXiv:1605.02375 read literally, which regenerates its published curves."""

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion import cluster_effort
from kmc_epr.methods.protocol import (
    Effort,
    Observer,
    Quantity,
    Role,
    Sampler,
    Samples,
    Section,
    Task,
)
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.splitting.system import System

RATE_OF = {"A": "rer", "D": "discrepancy", "E": "epr"}


class Printed(Sampler):
    name = "printed"
    role = Role.AS_PUBLISHED
    rank = 2
    needs_tables = True

    def quantities(self) -> list[Quantity]:
        zero_by = Symmetry.COMMUTING
        return [
            *(Quantity(c, f"printed_{c}", Section.COEFFICIENTS, zero_by) for c in RATE_OF),
            *(
                Quantity(rate, f"printed_{c}", Section.RATES, zero_by, is_leading_term=True)
                for c, rate in RATE_OF.items()
            ),
        ]

    def out_of_reach(self, task: Task) -> str | None:
        tables = task.system.tables
        if task.system.scheme.shuffled:
            return "the paper has formulas for lie and strang only"
        if tables.has_pair_moves or not (tables.unconstrained and task.system.reversible):
            return "it needs single-site moves in detailed balance, none with a rate of 0"
        if not tables.splits_into_clusters:
            return "the model's moves are too many to share one table on this lattice"
        return None

    def cost(self, task: Task) -> Effort:
        return cluster_effort(task)

    def caveat(self, quantity: Quantity, symmetries: frozenset[Symmetry]) -> str:
        return "the paper's appendix read literally; not the true value"

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.expansion.clusters import ClusterEstimator

        estimator = ClusterEstimator(system, printed=True)

        def observe(frames: Array) -> Samples:
            terms = estimator(frames)
            a, d = terms["printed_A"], terms["printed_D"]
            return {"printed_A": a, "printed_D": d, "printed_E": a + d}

        return observe


METHOD = Printed()
