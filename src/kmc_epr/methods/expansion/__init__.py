"""The leading coefficients in Δt, for any model on any lattice."""

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import (
    Effort,
    Observer,
    Quantity,
    Role,
    Sampler,
    Samples,
    Section,
    Task,
    Trace,
)
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.splitting.system import System

MAY_HIDE = "a finite leading term can hide one-way steps of a higher order, and an infinite EPR"


def cluster_effort(task: Task) -> Effort:
    system = task.system
    clusters = system.partition.cut_bonds
    if system.scheme.order == 3:
        clusters *= 2 * system.lattice.unit_cell.coordination
    each = 6e-9 if len(system.tables.states) == 2 else 30e-9
    return Effort(clusters * (100e-9 + task.samples * each), 60 * clusters)


def _path_effort(task: Task) -> Effort:
    """`partners` is about how many moves interact with one move."""
    system, tables = task.system, task.system.tables
    partners, coordination = len(tables.channels.axis), system.lattice.unit_cell.coordination
    if tables.has_pair_moves and tables.reads_neighbours:
        partners *= coordination
    targets = system.partition.cut_bonds * partners
    if system.scheme.order == 3:
        targets *= partners * (10 if tables.has_pair_moves else coordination)
    return Effort(task.samples * targets * 2e-6, 80 * system.partition.cut_bonds + targets)


def _estimator(system: System) -> Observer:
    if system.potts:
        from kmc_epr.methods.expansion.potts import PottsEstimator

        return PottsEstimator(system)
    from kmc_epr.methods.expansion.clusters import ClusterEstimator
    from kmc_epr.methods.expansion.paths import PathEstimator

    if system.tables.splits_into_clusters:
        return ClusterEstimator(system, printed=False)
    return PathEstimator(system)


def _potts_effort(task: Task) -> Effort:
    system, clusters, solving = task.system, task.system.partition.cut_bonds, 0.01
    if system.scheme.order == 3:
        clusters, solving = clusters * 2 * system.lattice.unit_cell.coordination, 0.03
    return Effort(task.samples * (clusters * 5e-9 + min(clusters * 1e-6, solving)), 30 * clusters)


class Expansion(Sampler):
    name = "expansion"
    role = Role.LEADING_TERM
    rank = 1
    decides_burn_in = ("A",)
    serves_potts = serves_transients = serves_nstop = True

    def quantities(self, states: tuple[str, ...]) -> list[Quantity]:
        coefficient, rate = Section.COEFFICIENTS, Section.RATES
        return [
            Quantity(
                "A", "A", coefficient, Symmetry.COMMUTING, non_negative=True, has_run_mean=True
            ),
            Quantity("D", "D", coefficient, Symmetry.COMMUTING),
            Quantity("E", "E", coefficient, Symmetry.BALANCED, non_negative=True),
            Quantity("W", "W", coefficient, Symmetry.TWO_WAY, non_negative=True),
            Quantity(
                "rer",
                "A",
                rate,
                Symmetry.COMMUTING,
                non_negative=True,
                is_leading_term=True,
                has_run_mean=True,
            ),
            Quantity("discrepancy", "D", rate, Symmetry.COMMUTING, is_leading_term=True),
            Quantity("epr", "E", rate, Symmetry.BALANCED, non_negative=True, is_leading_term=True),
        ]

    def traces(self, system: System) -> list[Trace]:
        return super().traces(system) if system.reversible else [Trace("A")]

    def cost(self, task: Task) -> Effort:
        if task.system.potts:
            return _potts_effort(task)
        return (cluster_effort if task.system.tables.splits_into_clusters else _path_effort)(task)

    def caveat(self, quantity: Quantity, symmetries: frozenset[Symmetry]) -> str:
        return MAY_HIDE if quantity.trace == "E" and Symmetry.TWO_WAY not in symmetries else ""

    def observer(self, system: System) -> Observer:
        estimator, names = _estimator(system), [trace.name for trace in self.traces(system)]

        def observe(frames: Array) -> Samples:
            terms = estimator(frames)
            terms["D"] = terms["E"] - terms["A"]
            return {name: terms[name] for name in names}

        return observe


METHOD = Expansion()
