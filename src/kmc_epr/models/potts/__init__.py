"""The Potts model with any number of states, as in SPPARKS.

A site's energy is its number of unlike neighbours, and a move has the rate min(1, exp(−ΔE/T)). The
states are interchangeable, so a rate depends on two counts alone: the site's neighbours in the new
state, and those in the old one.
"""

from pathlib import Path
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.models.model_file import ModelFile, Parameters
from kmc_epr.models.potts import rates
from kmc_epr.simulator.rates import Conserved

POTTS = "potts"
MOVES = ("neighbour", "any")
DEFAULTS: dict[str, float | str | None] = {"states": 100, "temperature": 0.0, "moves": "neighbour"}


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

    def rates(self, parameters: Parameters, lattice: Lattice, hop_owner: str) -> rates.PottsRates:
        values, count = dict(parameters), self.state_count(parameters)
        coordination = lattice.unit_cell.coordination
        return rates.PottsRates(count, values["temperature"], values["moves"], coordination)


def potts_model() -> PottsModel:
    path = Path(rates.__file__)
    return PottsModel(path, read_text(path), (), DEFAULTS, non_negative=("temperature",))
