"""The rounds and the request of a study of either kind: of a lattice model, or of a program."""

from collections.abc import Sequence
from typing import NamedTuple

from pydantic import TypeAdapter

from kmc_epr.programs.jobs import AnyJob
from kmc_epr.programs.loading import AnyPlan
from kmc_epr.programs.plan import ProgramPlan, ProgramRequest
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.planned_point import Jobs, jobs_of, summary_cost_of
from kmc_epr.study.rounds import Rounds, Tally
from kmc_epr.summary.request import SummaryRequest

AnyJobs = Sequence[tuple[AnyJob, Cost]]
AnyRequest = SummaryRequest | ProgramRequest
AnyRounds = Rounds | ProgramPlan


class Stage(NamedTuple):
    """A study as it stands in one round."""

    jobs: AnyJobs
    request: AnyRequest
    summary_cost: Cost


def simulated(jobs: AnyJobs) -> Jobs:
    """Keeps those that are our own simulator's."""
    return [(job, cost) for job, cost in jobs if isinstance(job, Job)]


def read_request(text: str) -> AnyRequest:
    return TypeAdapter(AnyRequest).validate_json(text)


def request_of(plan: AnyPlan) -> AnyRequest:
    return plan.stage(plan.start)[1] if isinstance(plan, ProgramPlan) else SummaryRequest.of(plan)


def rounds_of(plan: AnyPlan, measured: AnyJobs = ()) -> AnyRounds | None:
    """A program always has them, since its first reference may not serve."""
    if isinstance(plan, ProgramPlan):
        return plan
    return Rounds.of(plan, simulated(measured))


def stage_at(rounds: AnyRounds, tally: Tally, first: AnyRequest) -> Stage:
    if isinstance(rounds, ProgramPlan):
        return Stage(*rounds.stage(tally), rounds.summary_cost)
    assert isinstance(first, SummaryRequest)
    points = rounds.planned(tally)
    return Stage(jobs_of(points), first.with_points(points), summary_cost_of(points))


def with_measured_costs(rounds: AnyRounds, jobs: AnyJobs) -> AnyJobs:
    if isinstance(rounds, ProgramPlan):
        return jobs
    return [(job, rounds.better_cost(job, cost)) for job, cost in simulated(jobs)]
