"""The Potts model with any number of states, as in SPPARKS.

A site's energy is its number of unlike neighbours, and a move has the rate min(1, exp(−ΔE/T)). The
states are interchangeable, so a rate depends on two counts alone: the site's neighbours in the new
state, and those in the old one. `moves: distinct` adds a third: the states around the site.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods.observables import ENERGY, RADIUS, SIZE_TRACE, cluster_sizes
from kmc_epr.methods.protocol import (
    BoxMoves,
    Measurable,
    Observables,
    Observer,
    Quantity,
    Samples,
    Trace,
)
from kmc_epr.models.model_file import ModelFile, Parameters
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.rates import Conserved, Dynamics
from kmc_epr.simulator.system import System

# ── The energy of the Potts model, and the sizes of its grains.


class Grains(Observables):
    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in (ENERGY, "grain_size", RADIUS)]

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), SIZE_TRACE]

    def observer(self, system: System) -> Observer:
        from kmc_epr.models.potts.grains import GrainCounter

        return GrainCounter(system)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        sizes = cluster_sizes(lattice, states)
        # A sum over the sites, each divided by the size of its grain, is a sum over the grains.
        grains, radii = ((sizes ** (p - 1)).sum(axis=1) for p in (0.0, 1 / lattice.dimension))
        return {"grain_size": lattice.sites / grains, RADIUS: radii / grains}


if TYPE_CHECKING:  # it imports Numba
    from kmc_epr.simulator.kernels.grid import Grid

POTTS = "potts"
MOVES = ("neighbour", "any", "distinct")
DEFAULTS: dict[str, float | str | None] = {"states": 100, "temperature": 0.0, "moves": "neighbour"}


class Potts(PottsRates, Measurable):
    """The rates with their kernels, each of which is imported only when it is needed."""

    def dynamics(self, grid: Grid) -> Dynamics:
        from kmc_epr.models.potts.engine import PottsDynamics

        return PottsDynamics(self, grid)

    def observables(self) -> Grains:
        return Grains()

    def box_moves(self, system: System) -> BoxMoves:
        from kmc_epr.models.potts.boxes import potts_box_moves

        return potts_box_moves(self, system)

    def why_no_leading_terms(self) -> str | None:
        if self.shared_attempts:
            return (
                "under `moves: distinct` a rate depends on the number of states around a site, "
                "which the leading terms in Δt leave out, so judge these moves by their `bias`"
            )
        return None

    def leading_terms(self, system: System) -> Observer:
        from kmc_epr.models.potts.leading_terms import PottsEstimator

        return PottsEstimator(self, system)


class PottsModel(ModelFile):
    has_labels = True
    conserved = Conserved(particles=False, every_state=False)

    def checked(self, name: str, value: Any) -> Any:
        if name != "states":
            return super().checked(name, value)
        if value % 1 or not 2 <= value <= limits.POTTS_STATES:
            raise KmcEprError(
                f"model.states: {value:.10g} is not allowed; it must be a whole number from 2 to "
                f"{limits.POTTS_STATES:,}"
            )
        return int(value)

    def state_count(self, parameters: Parameters) -> int:
        return int(dict(parameters)["states"])

    def rates(self, parameters: Parameters, lattice: Lattice, hop_owner: str) -> Potts:
        values, count = dict(parameters), self.state_count(parameters)
        coordination = lattice.unit_cell.coordination
        return Potts(count, values["temperature"], values["moves"], coordination)


def potts_model() -> PottsModel:
    path = Path(__file__).with_name("rates.py")
    return PottsModel(path, read_text(path), (), DEFAULTS, non_negative=("temperature",))
