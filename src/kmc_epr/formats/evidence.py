"""What one snapshot file shows about a study: what it confirms, and what it contradicts."""

from dataclasses import dataclass, field
from enum import StrEnum

from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice, shape_label


class Topic(StrEnum):
    PLACES = "the sites' places"
    BOX = "the box"
    NEIGHBOURS = "the neighbours"
    BOUNDARIES = "the boundaries"
    RATES = "the rates"
    CONSERVED = "what the model conserves"


@dataclass
class Evidence:
    force: bool = False  # go on after a contradiction
    confirmed: dict[Topic, str] = field(default_factory=dict)  # and by what
    contradictions: dict[Topic, str] = field(default_factory=dict)  # the first of each
    doubts: dict[str, str] = field(default_factory=dict)  # warnings, by their cause

    def confirm(self, topic: Topic, by: str) -> None:
        self.confirmed.setdefault(topic, by)

    def contradict(self, topic: Topic, problem: str) -> None:
        if not self.force:
            raise KmcEprError(f"{problem}.\nMend the study, or go on all the same with --force.")
        self.contradictions.setdefault(topic, problem)


def wrong_shape(found: str, lattice: Lattice) -> str:
    problem = f"the snapshot has {found}, but lattice.shape is {shape_label(lattice.shape)}"
    if lattice.basis > 1:
        problem += f", with {lattice.basis} sites in each unit cell of {lattice.unit_cell.name}"
    return problem


def wrong_lattice(lattice: Lattice) -> str:
    return f"the snapshot is not on the study's lattice.kind, {lattice.unit_cell.name}"
