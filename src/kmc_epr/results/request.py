"""What aggregation needs to know about a study. It travels to the summary's job as JSON."""

import os
from dataclasses import replace
from typing import Self

from pydantic import BaseModel

from kmc_epr.models.loading import ModelFile, has_empty_state
from kmc_epr.study.facts import Facts
from kmc_epr.study.plan import Plan, PlannedPoint
from kmc_epr.study.variants import Label


def history_of(model: ModelFile) -> str:
    """The observable whose course tells most about equilibration."""
    varies = has_empty_state(model.states) and not model.conserves_particles
    return "coverage" if varies else "unlike_neighbours"


class PointRequest(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    point: str  # as JSON, without the model file's path
    dt: float
    facts: Facts
    samplers: tuple[str, ...]  # the methods that watched the chains
    chains: list[str]  # the name of each seed's job
    solutions: dict[str, str]  # solver or surveyor: the name of its job
    skipped: dict[str, str]  # method: why it is out of reach

    @classmethod
    def of(cls, planned: PlannedPoint) -> Self:
        return cls(
            coordinates=planned.coordinates,
            point=replace(planned.point, file=None).to_json(),
            dt=planned.point.dt,
            facts=planned.facts,
            samplers=planned.chains.methods,
            chains=[job.name for job, _ in planned.jobs if job.runs_chains],
            solutions={job.methods[0]: job.name for job, _ in planned.jobs if not job.runs_chains},
            skipped=planned.skipped,
        )


class SummaryRequest(BaseModel, frozen=True):
    name: str
    model: str
    model_file: str | None  # relative, so that moving the whole folder reruns nothing
    states: tuple[str, ...]
    history: str  # the observable whose course is kept
    axes: dict[str, list[Label]]
    burn_in: float | None
    budget: float  # for the advice
    starts: list[str]
    points: list[PointRequest]  # in C order over the axes

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study = plan.loaded.study
        return cls(
            name=study.name,
            model=study.model.kind,
            model_file=os.path.relpath(plan.model.path) if study.model.kind == "custom" else None,
            states=plan.model.states,
            history=history_of(plan.model),
            axes=plan.axes,
            burn_in=study.run.burn_in,
            budget=study.run.budget,
            starts=[start.label for start in plan.points[0].chains.starts],
            points=[PointRequest.of(planned) for planned in plan.points],
        )
