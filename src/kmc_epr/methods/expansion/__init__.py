"""The leading coefficients in Δt, for any model on any lattice."""

from dataclasses import replace

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import (
    Observer,
    Quantity,
    Role,
    Sampler,
    Samples,
    Section,
    Task,
    Trace,
    measurable,
)
from kmc_epr.simulator.rate_tables import EITHER_END
from kmc_epr.simulator.system import Symmetry, System

MAY_HIDE = "a finite leading term can hide one-way steps of a higher order, and an infinite EPR"
RATE_OF = {"A": "rer", "D": "discrepancy", "E": "epr"}
# Routes take a while to list, which a few cut bonds would not repay.
MOST_ROUTES, MOST_ROUTES_PER_CUT_BOND = 300_000, 400


def with_their_rates(coefficients: list[Quantity]) -> list[Quantity]:
    """The coefficients, and then the rates whose leading terms they give."""
    return coefficients + [
        replace(quantity, name=RATE_OF[quantity.name], section=Section.RATES, is_leading_term=True)
        for quantity in coefficients
        if quantity.name in RATE_OF
    ]


def _route_count(system: System) -> float:
    """About how many routes there are for each site."""
    cell, tables = system.lattice.unit_cell, system.tables
    moves = np.count_nonzero(tables.channels.base) * cell.coordination / len(cell.offsets)
    sites_felt = 2 * cell.coordination if tables.reads_neighbours else 2
    return moves * (2 * sites_felt * moves) ** (system.scheme.order - 1)


def has_routes(system: System) -> bool:
    """Routes must not reach round a periodic side, nor leave it to rates who owns their reverse."""
    lattice, longest = system.lattice, 2 * system.scheme.order
    sides = [side for side, wraps in zip(lattice.shape, lattice.periodic, strict=True) if wraps]
    return all(side > longest for side in sides) and EITHER_END not in system.tables.reverse_origins


def _routes_pay(system: System) -> bool:
    most = min(MOST_ROUTES, MOST_ROUTES_PER_CUT_BOND * system.partition.cut_bonds)
    return _route_count(system) * system.lattice.basis <= most and has_routes(system)


def tabled_estimator(system: System) -> Observer:
    from kmc_epr.methods.expansion.clusters import ClusterEstimator
    from kmc_epr.methods.expansion.paths import PathEstimator
    from kmc_epr.methods.expansion.routes import RouteEstimator

    if system.tables.splits_into_clusters:
        return ClusterEstimator(system, printed=False)
    return (RouteEstimator if _routes_pay(system) else PathEstimator)(system)


class Expansion(Sampler):
    name = "expansion"
    role = Role.LEADING_TERM
    rank = 1
    decides_burn_in = ("A",)
    needs_every_colour = serves_transients = serves_nstop = True

    def quantities(self) -> list[Quantity]:
        section = Section.COEFFICIENTS
        coefficients = [
            Quantity("A", "A", section, Symmetry.COMMUTING, non_negative=True, has_run_mean=True),
            Quantity("D", "D", section, Symmetry.COMMUTING),
            Quantity("E", "E", section, Symmetry.BALANCED, non_negative=True),
            Quantity("W", "W", section, Symmetry.TWO_WAY, non_negative=True),
        ]
        return with_their_rates(coefficients)

    def out_of_reach(self, task: Task) -> str | None:
        return measurable(task.system.rates).why_no_leading_terms()

    def traces(self, system: System) -> list[Trace]:
        return super().traces(system) if system.reversible else [Trace("A")]

    def caveat(self, quantity: Quantity, symmetries: frozenset[Symmetry]) -> str:
        return MAY_HIDE if quantity.trace == "E" and Symmetry.TWO_WAY not in symmetries else ""

    def observer(self, system: System) -> Observer:
        estimator = measurable(system.rates).leading_terms(system)
        names = [trace.name for trace in self.traces(system)]

        def observe(frames: Array) -> Samples:
            terms = estimator(frames)
            terms["D"] = terms["E"] - terms["A"]
            return {name: terms[name] for name in names}

        return observe


METHOD = Expansion()
