"""What the summary needs to know of a simulated study. It travels to its job as JSON."""

from dataclasses import replace
from typing import Self

from pydantic import BaseModel

from kmc_epr.methods.observables import every_observable
from kmc_epr.rates.protocol import Conserved
from kmc_epr.study.names import Label
from kmc_epr.study.plan import Plan
from kmc_epr.study.planned_point import Facts, PlannedPoint
from kmc_epr.study.timing import SampleTimes


class PointRequest(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    point: str  # as JSON, without the model file's path
    facts: Facts
    samplers: tuple[str, ...]  # the methods that watched the chains
    chains: dict[int, str]  # seed: the name of its job
    reference: dict[int, str]  # the same for the serial process
    view: int  # the point's partition among those of the reference
    times: tuple[SampleTimes, ...]  # of a transient's samples
    solutions: dict[str, str]  # solver or surveyor: the name of its job
    skipped: dict[str, str]  # method: why it is out of reach

    @classmethod
    def of(cls, planned: PlannedPoint) -> Self:
        point = planned.point
        views = planned.reference[0][0].point.views if planned.reference else (point.partition,)
        return cls(
            coordinates=planned.coordinates,
            point=replace(point, file=None).to_json(),
            facts=planned.facts,
            samplers=planned.chains.methods,
            chains={job.seed: job.name for job, _ in planned.jobs if job.runs_chains},
            reference={job.seed: job.name for job, _ in planned.reference},
            view=views.index(point.partition),
            times=planned.times,
            solutions={job.methods[0]: job.name for job, _ in planned.jobs if not job.runs_chains},
            skipped=planned.skipped,
        )


class SummaryRequest(BaseModel, frozen=True):
    name: str
    model: str
    states: tuple[str, ...]
    observables: dict[str, str]  # name: its trace
    methods: list[str]
    is_transient: bool
    history: str
    axes: dict[str, list[Label]]
    burn_in: float | None
    budget: float  # for the advice
    starts: list[str]
    conserved: Conserved
    points: list[PointRequest]  # in C order over the axes

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study, observables = plan.loaded.study, every_observable(plan.points[0].point.rates())
        return cls(
            name=study.name,
            model=study.model.kind,
            states=plan.model.states,
            observables={quantity.name: quantity.trace for quantity in observables},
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
