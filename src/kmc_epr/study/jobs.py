"""A job of our own simulator or methods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.methods.protocol import Goal, Solver, Surveyor
from kmc_epr.methods.registry import solvers, surveyors
from kmc_epr.study.cost import ROUND_JOB_SECONDS
from kmc_epr.study.names import TRACES_FOLDER
from kmc_epr.study.plan import Job, chain_ranges
from kmc_epr.study.point import Point, describe_partition, digest
from kmc_epr.study.starts import Start
from kmc_epr.study.timing import SampleTimes, merged_times, nearest, with_earlier


class SurveyPlan(NamedTuple):
    sources: tuple[str, ...]  # the stores whose chains it goes on from
    accuracy: float
    budget: float

    @property
    def goal(self) -> Goal:
        return Goal(self.accuracy, self.budget)


@dataclass(frozen=True)
class LatticeJob(Job):
    """The chains of one seed at one point, with any samplers; or one other method there."""

    point: Point
    starts: tuple[Start, ...]
    methods: tuple[str, ...]
    steps: int = 0
    stride: int = 1  # steps between samples
    survey: SurveyPlan | None = None
    times: tuple[SampleTimes, ...] = ()  # if set, chains are sampled at all of these
    is_transient: bool = False
    copies: int = 1  # chains from each start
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
    def runs(self) -> int:
        return self.chain_count if self.runs_chains else 0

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

    @property
    def sources(self) -> tuple[str, ...]:
        return self.survey.sources if self.survey else ()

    @cached_property
    def store(self) -> str:
        """The name leaves out where the files lie, so a moved folder keeps its results."""
        point, partition = self.point, self.point.partition
        identity = [
            *(
                NUMERICS_VERSION,
                point.name,
                [start.content or start.label for start in self.starts],
            ),
            *(self.methods, self.seed, self.survey, self.copies, self.earlier_copies),
            *(self.steps, self.stride, self.times, self.is_transient),
        ]
        step = f"nstop{point.nstop:g}" if point.nstop else f"dt{point.dt:g}"
        label = f"{partition.decomposition}-w{partition.width}-{point.scheme}-{step}"
        label, ending = point.scheme if point.is_serial else label, digest(identity)[:12]
        if self.runs_chains:
            return f"{TRACES_FOLDER}/{label}-seed{self.seed}-{ending}.zarr"
        return f"{self.methods[0]}/{label}-{ending}.zarr"

    def up_to(self, chains: int) -> list[Self]:
        if not self.runs_chains:
            return [self]
        affordable = int(ROUND_JOB_SECONDS * self.copies / self.cost.seconds)
        longest = min(max(affordable, 1), limits.CHAINS_PER_JOB)
        jobs = [self]
        for added in chain_ranges(self.copies, self.copies, chains, longest):
            cost = self.cost.times(len(added) / self.copies)
            jobs.append(replace(self, copies=len(added), earlier_copies=added.start, cost=cost))
        return jobs

    def start_entropy(self, chain: int, fingerprint: str) -> list[int]:
        """In a transient all points share their starts, so that a bias can be taken from pairs."""
        if self.is_transient:
            return [int(digest([self.seed, chain]), 16)]
        return self.entropy(chain, fingerprint)

    def entropy(self, chain: int, fingerprint: str) -> list[int]:
        """A chain's seed differs between points, but not with how the model is written."""
        point = self.point
        physics = [point.particles, *describe_partition(point.partition).values(), point.scheme]
        return [int(digest([fingerprint, physics, point.dt, self.seed, chain]), 16)]
