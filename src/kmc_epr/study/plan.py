"""A study's plan: its points, their jobs, and what each round adds to them.

Our simulator fills it in by lattice_plan.py, and a user's program by programs/plan.py. It holds
none of the user's code but the observables, and so can be pickled for a job on another node.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import floor, log2
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import __version__
from kmc_epr.study.cost import Cost, refuse_excess
from kmc_epr.study.criterion import Criterion, Objection, Sampling
from kmc_epr.study.names import Label
from kmc_epr.study.point import Point, digest

FEW_CHAINS = 8
SPARE_PARTS = (125, 25, 5)  # of the smallest step: those that rounds may add


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """The work for one store, whose name ends in a hash of all that decides its numbers."""

    seed: int = 0
    cost: Cost = field(default=Cost(0, 0), compare=False, repr=False)

    @property
    @abstractmethod
    def store(self) -> str:
        """Its path in the study's results."""

    @property
    def name(self) -> str:
        return Path(self.store).stem

    @property
    def sources(self) -> tuple[str, ...]:
        """The stores that it goes on from."""
        return ()

    @property
    def ranks(self) -> int:
        """Those of MPI that it needs."""
        return 1

    @property
    @abstractmethod
    def runs(self) -> int:
        """Its chains, or runs of a program. Any other work has none."""

    @abstractmethod
    def up_to(self, chains: int) -> list[Self]:
        """The jobs that do its work with so many chains, as a larger run.chains would have.

        The plan alone decides how they are cut, so any run of the study finds the same stores.
        """


def chain_ranges(done: int, first: int, count: int, longest: int) -> Iterator[range]:
    """Cuts the chains from `done` to `count` into jobs, of which none spans two rounds."""
    # With powers of two, a budget that ends a round early seldom cuts through a job.
    end_of_round, longest = first, 2 ** floor(log2(longest))
    while done < count:
        if done == end_of_round:
            end_of_round *= 2
        yield (chains := range(done, min(done + longest, end_of_round, count)))
        done = chains.stop


def part_of(step: float, parts: int) -> float:
    """Divides a step, without the last digits of rounding."""
    return step if parts == 1 else float(f"{step / parts:.13g}")


def step_axis(dt: list[float] | None, nstop: list[float] | None) -> tuple[str, list[float]]:
    """Returns the key that sets the step, and its values."""
    if dt and nstop:
        raise KmcEprError("sweep.nstop: give either dt or nstop, not both")
    if not (steps := dt or nstop):
        raise KmcEprError(
            "sweep.dt: this key is required, or else nstop; `kmc-epr init` writes an example"
        )
    return "dt" if dt else "nstop", sorted(steps)


AJob = TypeVar("AJob", bound=Job)


@dataclass(frozen=True)
class PlannedPoint(Generic[AJob]):
    name: str  # the summary's `point`
    coordinates: dict[str, Label]  # along the sweep's axes, of which the step is the last
    jobs: list[AJob]
    reference: list[AJob]  # the jobs that it is held against, which other points share
    is_spare: bool  # its step is smaller than the study's own, and runs only if a round adds it

    @property
    def step(self) -> Label:
        return [*self.coordinates.values()][-1]

    def up_to(self, chains: int, of_reference: int) -> Self:
        """The point with so many chains, or with no job if that is 0."""
        jobs = [more for job in self.jobs if chains for more in job.up_to(chains)]
        reference = [more for job in self.reference if chains for more in job.up_to(of_reference)]
        return replace(self, jobs=jobs, reference=reference)


APoint = TypeVar("APoint", bound=PlannedPoint)


def axes_of(points: Sequence[PlannedPoint]) -> dict[str, list[Label]]:
    places = [point.coordinates for point in points]
    return {axis: list(dict.fromkeys(place[axis] for place in places)) for axis in places[0]}


class Round(NamedTuple):
    """How far a study has come. Only a program's reference can be in doubt."""

    chains: list[int]  # run.chains so far at each of the plan's points, or 0 if it is not in use
    probes: int = 0  # likewise at the very small steps that test the reference
    probe: int = 0  # which of those steps
    reference: int = 0  # which of the program's references
    objection: Objection = None  # to the first of them
    overshoot: float = 0.0  # how long the reference goes on after the script's end
    set_aside_seconds: float = 0.0  # spent on runs that are no longer in use
    is_spent: bool = False  # the budget allows no round after this


class Needs(NamedTuple):
    """What a verdict still needs, by the names of points."""

    more_chains: Collection[str]
    smaller_step: Collection[str]
    # The others are of a program.
    doubting: Collection[str] = ()  # smallest steps that are beyond: the reference may be at fault
    objection: Objection = None  # why it is
    other_probe: bool = False  # this one's runs are not fair
    overshoot: float = 0.0  # how much longer the reference must run, to cover all rows


@dataclass(frozen=True)
class Stage(Generic[APoint]):
    """A study as it stands in one round, with all the jobs so far."""

    plan: "Plan[APoint]"
    round: Round
    points: list[APoint]  # in C order over the axes
    probes: list[APoint]
    criterion: Criterion

    @cached_property
    def jobs(self) -> list[Any]:
        """Each job once: points share their reference, and two densities can round alike."""
        every = (job for p in (*self.points, *self.probes) for job in (*p.jobs, *p.reference))
        return list({job.store: job for job in every}.values())

    def missing_jobs(self, results: Path) -> list[Job]:
        return [job for job in self.jobs if not (results / job.store).exists()]


@dataclass(frozen=True)
class Plan(ABC, Generic[APoint]):
    loaded: Any  # the study's settings, and where they came from
    all_points: list[APoint]  # in C order over the axes, with the spare ones

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The study with its defaults filled in, as a study file would have it."""

    @abstractmethod
    def warnings(self) -> list[str]: ...

    @property
    def model_source(self) -> str:
        return ""

    @property
    def custom_points(self) -> list[Point]:
        """A point for each of a custom model's rate tables, which the results keep."""
        return []

    def surveyed_job(self) -> Job | None:
        """A small job whose point is likely to be surveyed: by the study, or for the advice."""
        return None

    @property
    def starts(self) -> int:
        """The states that chains start from. Each has run.chains of its own."""
        return 1

    @property
    def has_rounds(self) -> bool:
        return bool(self.loaded.study.run.max_chains)

    @cached_property
    def points(self) -> list[APoint]:
        return [point for point in self.all_points if not point.is_spare]

    @cached_property
    def axes(self) -> dict[str, list[Label]]:
        return axes_of(self.points)

    @property
    def step_key(self) -> str:
        return list(self.axes)[-1]

    @property
    def steps(self) -> list[Label]:
        return self.axes[self.step_key]

    @property
    def most_chains(self) -> int:
        """The largest run.chains that rounds come to."""
        run = self.loaded.study.run
        return max((run.max_chains or 0) // self.starts, run.chains)

    def sampling(self, now: Round) -> Sampling:
        run, seeds = self.loaded.study.run, len(self.loaded.study.sweep.seed)
        most = run.max_chains and self.most_chains * self.starts
        return Sampling(
            seeds=seeds,
            chains=run.chains * self.starts,
            max_chains=most,
            core_minutes=run.core_minutes,
            is_spent=now.is_spent,
        )

    @abstractmethod
    def first_round_fits(self, seconds: float, budget: float) -> bool:
        """Whether it is known to fit the budget, if its jobs' costs add up to so many seconds."""

    def guard(self, results: Path | None, cores: int | None, insist: str) -> None:
        """Refuses a first round that is too large, for the machine or for the budget."""
        if self.loaded.is_forced:
            return
        stage, found = self.first_stage, []
        costs = [job.cost for job in (stage.missing_jobs(results) if results else stage.jobs)]
        seconds, minutes = sum(cost.seconds for cost in costs), self.loaded.study.run.core_minutes
        if costs and minutes and not self.first_round_fits(seconds, minutes * MINUTE):
            found.append(
                f"the first round is not known to fit in run.core_minutes, which is {minutes:g}: "
                f"it may take {duration(seconds)} of one core, or more. Shorten the runs, or raise "
                "that and use a cluster"
            )
        refuse_excess(costs, cores, results, insist, found)

    def check(self) -> None:
        """Refuses what is wrong in a study of any kind."""
        run, current = self.loaded.study.run, self.loaded.study.report.current_step
        if run.max_chains and run.max_chains < run.chains:
            raise KmcEprError(f"run.max_chains: it is below run.chains, which is {run.chains}")
        if current and current not in self.steps:
            raise KmcEprError(
                f"report.current_step: {current:g} is not in sweep.{self.step_key}; add it"
            )

    def evenly(self, chains: int) -> Round:
        """So many chains at each of the study's own steps."""
        return Round([0 if point.is_spare else chains for point in self.all_points])

    @cached_property
    def first_stage(self) -> Stage[APoint]:
        return self.stage(self.evenly(self.loaded.study.run.chains))

    @cached_property
    def stamp(self) -> str:
        """A digest of all that the rounds and the summary depend on."""
        settings = self.loaded.study.model_dump(mode="json", exclude={"figures", "model"})
        first = self.first_stage
        points = [[point.name, point.coordinates] for point in first.points]
        stores, asked = [job.store for job in first.jobs], first.criterion.model_dump_json()
        return digest([__version__, settings, points, stores, asked])[:16]

    @abstractmethod
    def stage(self, now: Round) -> Stage[APoint]: ...

    def after(self, now: Round, needs: Needs) -> Round | None:
        """The next round, or None if nothing that is needed can be added."""
        grown, first = list(now.chains), self.loaded.study.run.chains
        smallest = self.all_points[0].step
        for index, (point, chains) in enumerate(zip(self.all_points, now.chains, strict=True)):
            if point.name in needs.more_chains:
                grown[index] = min(2 * chains, self.most_chains)
            has_unused_below = point.step != smallest and not now.chains[index - 1]
            if point.name in needs.smaller_step and has_unused_below:
                # With less bias it needs fewer chains than the step above it took.
                grown[index - 1] = max(chains // 4, first)
        return None if grown == now.chains else now._replace(chains=grown)


def with_chains(points: Sequence[APoint], chains: Sequence[int]) -> list[APoint]:
    """The points at the steps in use, with all their jobs. A reference keeps up with its points."""
    in_use = {point.step for point, count in zip(points, chains, strict=True) if count}
    references = [point.reference[0].store if point.reference else "" for point in points]
    most = dict(sorted(zip(references, chains, strict=True)))  # the largest count comes last
    return [
        point.up_to(count, most[reference])
        for point, count, reference in zip(points, chains, references, strict=True)
        if point.step in in_use
    ]
