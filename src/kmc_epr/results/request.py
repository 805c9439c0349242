"""What aggregation needs to know about a study. It travels to the summary's job as JSON."""

from dataclasses import replace
from typing import Self

from pydantic import BaseModel

from kmc_epr.methods.observables import every_observable
from kmc_epr.methods.protocol import Quantity
from kmc_epr.rates.protocol import Conserved
from kmc_epr.study.facts import Facts
from kmc_epr.study.plan import Plan
from kmc_epr.study.planned_point import PlannedPoint
from kmc_epr.study.timing import SampleTimes
from kmc_epr.study.variants import Label


class PointRequest(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    point: str  # as JSON, without the model file's path
    dt: float
    facts: Facts
    samplers: tuple[str, ...]  # the methods that watched the chains
    chains: list[str]  # the name of each seed's job
    reference: list[str]  # the same for the serial process
    view: int  # the point's partition among those of the reference
    times: tuple[SampleTimes, ...]  # of a transient's samples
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
            reference=[job.name for job, _ in planned.reference],
            view=planned.reference[0][0].point.views.index(planned.point.partition)
            if planned.reference
            else 0,
            times=planned.times,
            solutions={job.methods[0]: job.name for job, _ in planned.jobs if not job.runs_chains},
            skipped=planned.skipped,
        )


class SummaryRequest(BaseModel, frozen=True):
    name: str
    model: str
    states: tuple[str, ...]
    observables: list[Quantity]
    moves: tuple[str, ...]  # the names of their rates
    methods: list[str]
    is_transient: bool
    history: str  # the observable whose course is kept
    axes: dict[str, list[Label]]
    burn_in: float | None
    budget: float  # for the advice
    starts: list[str]
    conserved: Conserved
    points: list[PointRequest]  # in C order over the axes

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study = plan.loaded.study
        return cls(
            name=study.name,
            model=study.model.kind,
            states=plan.model.states,
            observables=every_observable(plan.points[0].point.rates()),
            moves=plan.move_names,
            methods=study.methods,
            is_transient=study.run.is_transient,
            history=plan.main_observable,
            axes=plan.axes,
            burn_in=study.run.burn_in,
            budget=study.run.budget,
            starts=[start.label for start in plan.points[0].chains.starts],
            conserved=plan.model.conserved,
            points=[PointRequest.of(planned) for planned in plan.points],
        )
