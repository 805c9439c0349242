"""What one job is asked to do. A job's name ends in a hash of all that decides its numbers."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.methods.protocol import Goal, Solver, Surveyor
from kmc_epr.methods.registry import solvers, surveyors
from kmc_epr.study.names import TRACES_FOLDER
from kmc_epr.study.point import Point, describe_partition, digest
from kmc_epr.study.starts import Start


class Survey(NamedTuple):
    sources: tuple[str, ...]  # the names of the jobs whose chains it goes on from
    accuracy: float
    budget: float

    @property
    def goal(self) -> Goal:
        return Goal(self.accuracy, self.budget)


@dataclass(frozen=True)
class Job:
    """The chains of one seed at one point, with any samplers; or one other method there."""

    point: Point
    starts: tuple[Start, ...]
    methods: tuple[str, ...]
    seed: int = 0
    steps: int = 0
    stride: int = 1  # steps between samples
    survey: Survey | None = None

    @property
    def solver(self) -> Solver | None:
        return next(iter(solvers(self.methods)), None)

    @property
    def surveyor(self) -> Surveyor | None:
        return next(iter(surveyors(self.methods)), None)

    @property
    def runs_chains(self) -> bool:
        return not (self.solver or self.surveyor)

    @property
    def samples(self) -> int:
        return self.steps // self.stride + 1

    def as_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if not self.survey:  # so that other jobs keep their names
            del own["survey"]
        return own | {"point": self.point.as_dict(), "starts": [vars(s) for s in self.starts]}

    def to_json(self) -> str:
        return json.dumps(self.as_dict())

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        starts = (s | {"values": s["values"] and tuple(s["values"])} for s in fields["starts"])
        fields["starts"] = tuple(Start(**start) for start in starts)
        fields["point"] = Point.from_dict(fields["point"])
        fields["methods"] = tuple(fields["methods"])
        if survey := fields.get("survey"):
            fields["survey"] = Survey(tuple(survey[0]), *survey[1:])
        return cls(**fields)

    @cached_property
    def name(self) -> str:
        """Leaves out where the files lie, so that a moved folder keeps its results."""
        point, partition, identity = self.point, self.point.partition, self.as_dict()
        identity["point"]["file"] = None
        identity["starts"] = [start.content or start.label for start in self.starts]
        label = f"{partition.decomposition}-w{partition.width}-{point.scheme}-dt{point.dt:g}"
        seed = f"seed{self.seed}" if self.runs_chains else self.methods[0]
        return f"{label}-{seed}-{digest([NUMERICS_VERSION, identity])[:12]}"

    @property
    def store(self) -> str:
        """Its path in the study's results."""
        return f"{TRACES_FOLDER if self.runs_chains else self.methods[0]}/{self.name}.zarr"

    def entropy(self, chain: int, fingerprint: str) -> list[int]:
        """Differs between points, seeds and chains, but not with how the model is written."""
        point = self.point
        physics = [point.particles, *describe_partition(point.partition).values(), point.scheme]
        return [int(digest([fingerprint, physics, point.dt, self.seed, chain]), 16)]
