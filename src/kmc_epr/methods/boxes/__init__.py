"""The true rates at any Δt and on any lattice, by inclusion and exclusion over small boxes."""

from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import Finding, Goal, Quantity, Role, Section, Surveyor
from kmc_epr.simulator.system import Symmetry, System


class Boxes(Surveyor):
    name = "boxes"
    role = Role.TRUE_RATE
    rank = 4
    needs_every_colour = serves_transients = True

    def quantities(self) -> list[Quantity]:
        zero_by = {"epr": Symmetry.BALANCED, "rer": Symmetry.COMMUTING}
        return [
            Quantity(name, name, Section.RATES, zero, non_negative=True, has_run_mean=name == "rer")
            for name, zero in zero_by.items()
        ]

    def survey(
        self, system: System, frames: Array, goal: Goal, entropy: list[int]
    ) -> dict[str, Finding]:
        from kmc_epr.methods.boxes.survey import survey_boxes

        return survey_boxes(system, frames, goal, entropy)


METHOD = Boxes()
