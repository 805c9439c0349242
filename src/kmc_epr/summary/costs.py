"""What a study's runs have taken, as their stores recorded it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kmc_epr.base.amounts import MINUTE
from kmc_epr.run.layout import SECONDS
from kmc_epr.run.store import verify
from kmc_epr.study.criterion import Costs
from kmc_epr.study.plan import Job, Stage


def seconds_of(job: Job, results: Path) -> float:
    """Only runs are timed, so other work counts as it was planned."""
    return verify(results / job.store).get(SECONDS, job.cost.seconds)


def with_costs(stage: Stage, results: Path) -> Stage:
    """Times differ from one run to the next, so a summary has them only where they are used."""
    criterion = stage.criterion
    if criterion.costs or not (criterion.program or criterion.sampling.core_minutes):
        return stage
    seconds = {job.store: seconds_of(job, results) for job in stage.jobs}

    def of_one_run(jobs: Sequence[Job]) -> float:
        runs = sum(job.runs for job in jobs)
        return sum(seconds[job.store] / runs for job in jobs if job.runs)

    points = [point for point in (*stage.probes, *stage.points) if point.jobs]
    trials = MINUTE * (stage.plan.loaded.study.run.trial_minutes or 0)
    costs = Costs(
        spent=trials + stage.round.set_aside_seconds + sum(seconds.values()),
        by_point={point.name: of_one_run(point.jobs) for point in points},
        reference=max(of_one_run(point.reference) for point in points),
    )
    return replace(stage, criterion=criterion.model_copy(update={"costs": costs}))
