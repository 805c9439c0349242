"""The jobs that rounds add to a study: more chains at some points, and smaller steps.

A point's chains double, and are those that a larger run.chains would have given. The plan alone
decides which jobs they are cut into, so any run of the study finds and reuses the same stores.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from kmc_epr.base import limits
from kmc_epr.study.cost import START_UP_SECONDS, Cost
from kmc_epr.study.criterion import Objection
from kmc_epr.study.jobs import Job
from kmc_epr.study.plan import SPARE_PARTS, Plan
from kmc_epr.study.planned_point import Jobs, PlannedPoint
from kmc_epr.study.point import Point

JOB_SECONDS = 30.0  # a round's chains are cut into jobs this long, for more cores to share

# How far the rounds have come, as plain data. Here it has a number for each of Rounds.points: its
# run.chains so far, or 0 if it is not in use.
Tally = Sequence[Any]


class Needs(NamedTuple):
    """What a verdict still needs, by the names of points."""

    more_chains: Collection[str]
    smaller_step: Collection[str]
    # The others are of a program.
    doubting: Collection[str] = ()  # smallest steps that are beyond: the reference may be at fault
    objection: Objection = None  # why it is
    other_probe: bool = False  # this one's runs are not fair
    overshoot: float = 0.0  # how much longer the reference must run, to cover all rows


def doubled(
    names: list[str], tally: Tally, needs: Needs, steps: int, first: int, most: int
) -> list[int] | None:
    """The chains of these points in the next round, unless none can be added."""
    grown = list(tally)
    for index, (name, copies) in enumerate(zip(names, tally, strict=True)):
        if name in needs.more_chains:
            grown[index] = min(2 * copies, most)
        if name in needs.smaller_step and index % steps and not tally[index - 1]:
            # With less bias it needs fewer chains than the step above it took.
            grown[index - 1] = max(copies // 4, first)
    return None if grown == list(tally) else grown


def chain_ranges(done: int, first: int, count: int, longest: int) -> Iterator[range]:
    """Cuts the chains from `done` to `count` into jobs, of which none spans two rounds."""
    end_of_round = first
    while done < count:
        if done == end_of_round:
            end_of_round *= 2
        yield (chains := range(done, min(done + longest, end_of_round, count)))
        done = chains.stop


@dataclass(frozen=True)
class Rounds:
    points: list[PlannedPoint]  # in C order, with each set-up's spare steps before its own
    steps: int  # of each set-up, with the spare ones
    first: int  # chains from each start, for each seed
    most: int
    paces: dict[Point, float]  # measured seconds over those of the formulas, where a pilot ran

    @classmethod
    def of(cls, plan: Plan, measured: Iterable[tuple[Job, Cost]] = ()) -> Self | None:
        run, spare, own = plan.loaded.study.run, len(SPARE_PARTS), len(plan.steps)
        if not run.max_chains:
            return None
        points = []
        for setup in range(len(plan.points) // own):
            points += plan.spare[setup * spare :][:spare] + plan.points[setup * own :][:own]
        most = max(run.max_chains // len(points[0].chains.starts), run.chains)
        formulas = {job.name: cost for job, cost in plan.jobs()}
        paces = {
            job.point: cost.work_seconds / formulas[job.name].work_seconds
            for job, cost in measured
            if job.runs_chains
        }
        return cls(points, spare + own, run.chains, most, paces)

    def better_cost(self, job: Job, cost: Cost) -> Cost:
        """A point that no pilot tried gets the slowest pace of those that one did."""
        pace = self.paces.get(job.point) or max(self.paces.values(), default=1.0)
        return replace(cost, seconds=START_UP_SECONDS + pace * cost.work_seconds)

    def evenly(self, copies: int) -> Tally:
        """So many chains at each of the study's own steps."""
        is_spare = (index % self.steps < len(SPARE_PARTS) for index in range(len(self.points)))
        return [0 if spare else copies for spare in is_spare]

    @property
    def start(self) -> Tally:
        return self.evenly(self.first)

    def after(self, tally: Tally, needs: Needs) -> Tally | None:
        """The next round, or None if nothing that is needed can be added."""
        names = [planned.name for planned in self.points]
        return doubled(names, tally, needs, self.steps, self.first, self.most)

    def _added(self, job: Job, cost: Cost, copies: int) -> Iterator[tuple[Job, Cost]]:
        """Yields the jobs that bring one of the first round up to so many chains."""
        affordable = int(JOB_SECONDS * job.copies / cost.work_seconds)
        longest = min(max(affordable, 1), limits.CHAINS_PER_JOB)
        for chains in chain_ranges(job.copies, job.copies, copies, longest):
            share = len(chains) / job.copies
            seconds = START_UP_SECONDS + cost.work_seconds * share
            yield (
                replace(job, copies=len(chains), earlier_copies=chains.start),
                replace(cost, seconds=seconds, disk_mb=cost.disk_mb * share),
            )

    def _extended(self, jobs: Jobs, copies: int) -> Jobs:
        sampling = [(job, cost) for job, cost in jobs if job.runs_chains]
        return jobs + [pair for job, cost in sampling for pair in self._added(job, cost, copies)]

    def planned(self, tally: Tally) -> list[PlannedPoint]:
        """The study's points with all their jobs. A reference keeps up with its points' chains."""
        in_use = {index % self.steps for index, copies in enumerate(tally) if copies}
        of_reference: dict[str, int] = {}
        for planned, copies in zip(self.points, tally, strict=True):
            for job, _ in planned.reference[:1]:
                of_reference[job.name] = max(of_reference.get(job.name, 0), copies)
        points = []
        for index, (planned, copies) in enumerate(zip(self.points, tally, strict=True)):
            if copies:
                most = of_reference[planned.reference[0][0].name]
                jobs = self._extended(planned.jobs, copies)
                reference = self._extended(planned.reference, most)
                points.append(replace(planned, jobs=jobs, reference=reference))
            elif index % self.steps in in_use:  # only another set-up needs this step
                points.append(replace(planned, jobs=[], reference=[], skipped={}))
        return points
