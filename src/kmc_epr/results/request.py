"""What aggregation needs to know about a study. It travels to the summary's job as JSON."""

from dataclasses import replace
from typing import Self

from pydantic import BaseModel

from kmc_epr.study.facts import Facts
from kmc_epr.study.plan import Plan, PlannedPoint
from kmc_epr.study.variants import Label


class PointRequest(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    point: str  # as JSON, without the model file's path
    dt: float
    facts: Facts
    samplers: tuple[str, ...]  # the methods that watched the chains
    chains: list[str]  # the name of each seed's job
    solutions: dict[str, str]  # solver: the name of its job
    skipped: dict[str, str]  # method: why it is out of reach

    @classmethod
    def of(cls, planned: PlannedPoint) -> Self:
        return cls(
            coordinates=planned.coordinates,
            point=replace(planned.point, file=None).to_json(),
            dt=planned.point.dt,
            facts=planned.facts,
            samplers=planned.chains.methods,
            chains=[job.name for job, _ in planned.jobs if not job.solver],
            solutions={job.solver.name: job.name for job, _ in planned.jobs if job.solver},
            skipped=planned.skipped,
        )


class SummaryRequest(BaseModel, frozen=True):
    name: str
    model: str
    states: tuple[str, ...]
    history: str  # the observable whose course is kept
    axes: dict[str, list[Label]]
    burn_in: float | None
    starts: list[str]
    points: list[PointRequest]  # in C order over the axes

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study = plan.loaded.study
        return cls(
            name=study.name,
            model=study.model.kind,
            states=plan.model.states,
            history="unlike_neighbours" if plan.model.conserves_particles else "coverage",
            axes=plan.axes,
            burn_in=study.run.burn_in,
            starts=[start.label for start in plan.points[0].chains.starts],
            points=[PointRequest.of(planned) for planned in plan.points],
        )
