"""What one job is asked to do. A job's name ends in a hash of all that decides its numbers."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.methods.protocol import Goal, Solver, Surveyor
from kmc_epr.methods.registry import solvers, surveyors
from kmc_epr.models.potts import POTTS
from kmc_epr.study.names import TRACES_FOLDER
from kmc_epr.study.point import Point, describe_partition, digest
from kmc_epr.study.starts import Start
from kmc_epr.study.timing import SampleTimes, merged_times, nearest, with_earlier

# Left out while they have their defaults, so that the jobs of earlier releases keep their names.
LATER_FIELDS = ("survey", "times", "is_transient", "copies", "observes", "earlier_copies")


class SurveyPlan(NamedTuple):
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
    survey: SurveyPlan | None = None
    times: tuple[SampleTimes, ...] = ()  # if set, chains are sampled at all of these
    is_transient: bool = False
    copies: int = 1  # chains from each start
    observes: bool = False  # a solver adds the observables
    earlier_copies: int = 0  # those that other jobs of this seed and point run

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
    def chain_count(self) -> int:
        return len(self.starts) * self.copies

    @property
    def chain_numbers(self) -> range:
        """The numbers that its chains would have if one job ran all of this seed and point."""
        first = len(self.starts) * self.earlier_copies
        return range(first, first + self.chain_count)

    def start_of(self, chain: int) -> Start:
        """The starts take turns, so that more copies leave the earlier chains as they were."""
        return self.starts[chain % len(self.starts)]

    @cached_property
    def sample_times(self) -> Array:
        if self.times:
            return with_earlier(merged_times(self.times), self.point.extras.lags)
        return np.arange(self.samples) * self.stride * self.point.dt

    @cached_property
    def kept_samples(self) -> Array:
        """The samples whose lattices are kept: the nearest to each multiple of `keep_frames`."""
        if not (every := self.point.extras.keep_frames):
            return np.zeros(0, int)
        multiples = np.round(self.sample_times / every) * every
        wanted = multiples[multiples <= self.duration * (1 + 1e-9)]
        return np.unique(nearest(self.sample_times, wanted))

    @property
    def samples(self) -> int:
        return len(self.sample_times) if self.times else self.steps // self.stride + 1

    @property
    def last_mark(self) -> int:
        """The `step` of a finished chain's bookmark."""
        return self.samples - 1 if self.times else self.steps

    @property
    def duration(self) -> float:
        return max((schedule.end for schedule in self.times), default=self.steps * self.point.dt)

    def as_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        for name in LATER_FIELDS:
            if fields[name] == self.__dataclass_fields__[name].default:
                del fields[name]
        return fields | {
            "point": self.point.as_dict(),
            "starts": [s.as_dict() for s in self.starts],
        }

    def to_json(self) -> str:
        return json.dumps(self.as_dict())

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        fields["starts"] = tuple(map(Start.from_dict, fields["starts"]))
        fields["times"] = tuple(SampleTimes(*schedule) for schedule in fields.get("times", ()))
        fields["point"] = Point.from_dict(fields["point"])
        fields["methods"] = tuple(fields["methods"])
        if survey := fields.get("survey"):
            fields["survey"] = SurveyPlan(tuple(survey[0]), *survey[1:])
        return cls(**fields)

    @property
    def numerics_version(self) -> int:
        """Version 3 changed only Potts and nstop, so other jobs keep their stores."""
        is_unchanged = self.point.kind != POTTS and not self.point.nstop
        return 2 if NUMERICS_VERSION == 3 and is_unchanged else NUMERICS_VERSION

    @cached_property
    def name(self) -> str:
        """The name leaves out where the files lie, so a moved folder keeps its results."""
        point, partition, identity = self.point, self.point.partition, self.as_dict()
        identity["point"]["file"] = None
        identity["starts"] = [start.content or start.label for start in self.starts]
        step = f"nstop{point.nstop:g}" if point.nstop else f"dt{point.dt:g}"
        label = f"{partition.decomposition}-w{partition.width}-{point.scheme}-{step}"
        if point.is_serial:
            label = point.scheme
        seed = f"seed{self.seed}" if self.runs_chains else self.methods[0]
        return f"{label}-{seed}-{digest([self.numerics_version, identity])[:12]}"

    @property
    def store(self) -> str:
        """The path of the job's store in the study's results."""
        return f"{TRACES_FOLDER if self.runs_chains else self.methods[0]}/{self.name}.zarr"

    def entropy(self, chain: int, fingerprint: str) -> list[int]:
        """A chain's seed differs between points, but not with how the model is written."""
        point = self.point
        physics = [point.particles, *describe_partition(point.partition).values(), point.scheme]
        return [int(digest([fingerprint, physics, point.dt, self.seed, chain]), 16)]
