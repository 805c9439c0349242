"""What the summary needs to know of a simulated study. It travels to its job as JSON."""

from typing import Self

from pydantic import BaseModel

from kmc_epr.methods.observables import overlap_name
from kmc_epr.simulator.rates import Conserved, MoveGroups
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import Label
from kmc_epr.study.plan import Plan
from kmc_epr.study.planned_point import Facts, Jobs, PlannedPoint
from kmc_epr.study.timing import SampleTimes


def _by_seed(jobs: Jobs) -> dict[int, list[str]]:
    names: dict[int, list[str]] = {}
    for job, _ in jobs:
        if job.runs_chains:
            names.setdefault(job.seed, []).append(job.name)
    return names


def _distinct_moves(groups: MoveGroups) -> list[str]:
    """Names rates that count each move once."""
    names, counted = [], set[int]()
    for name, moves in groups:
        if counted.isdisjoint(moves):
            names.append(name)
            counted.update(moves)
    return names


class PointRequest(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    point: str  # as JSON, without the model file's path
    facts: Facts
    samplers: tuple[str, ...]  # the methods that watched the chains
    chains: dict[int, list[str]]  # seed: the names of its jobs, in the order of their chains
    reference: dict[int, list[str]]  # the same for the serial process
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
            point=planned.name,
            facts=planned.facts,
            samplers=planned.chains.methods,
            chains=_by_seed(planned.jobs),
            reference=_by_seed(planned.reference),
            view=views.index(point.partition),
            times=planned.times,
            solutions={job.methods[0]: job.name for job, _ in planned.jobs if not job.runs_chains},
            skipped=planned.skipped,
        )

    @property
    def jobs(self) -> list[str]:
        groups = (*self.chains.values(), self.solutions.values(), *self.reference.values())
        return [job for group in groups for job in group]


class SummaryRequest(BaseModel, frozen=True):
    name: str
    model: str
    states: tuple[str, ...]
    observables: dict[str, str]  # name: its trace
    overlaps: list[str]
    functions: list[str]  # the user's
    moves: list[str]  # the observables that add up to the rate of all moves
    unnamed: dict[str, str]  # observable: the words for it
    criterion: Criterion
    methods: list[str]
    is_transient: bool
    history: str
    axes: dict[str, list[Label]]
    burn_in: float | None
    keep_frames: float
    budget: float  # for the advice
    starts: list[str]
    conserved: Conserved
    points: list[PointRequest]  # in C order over the axes

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study, rates = plan.loaded.study, plan.points[0].point.rates()
        return cls(
            name=study.name,
            model=study.model.kind,
            states=plan.model.states,
            observables={quantity.name: quantity.trace for quantity in plan.quantities},
            overlaps=list(map(overlap_name, plan.extras.lags)),
            functions=list(plan.extras.functions),
            moves=_distinct_moves(rates.move_groups),
            unnamed=plan.model.unnamed_moves,
            criterion=Criterion.of(plan),
            methods=study.methods,
            is_transient=study.run.is_transient,
            history=plan.main_observable,
            axes=plan.axes,
            burn_in=study.run.burn_in,
            keep_frames=plan.extras.keep_frames,
            budget=study.run.budget,
            starts=[start.label for start in plan.points[0].chains.starts],
            conserved=plan.model.conserved,
            points=[PointRequest.of(planned) for planned in plan.points],
        )

    def with_points(self, points: list[PlannedPoint]) -> Self:
        """The same study, with the chains and steps that rounds have added."""
        key = list(self.axes)[-1]
        axes = self.axes | {key: list(dict.fromkeys(p.coordinates[key] for p in points))}
        return self.model_copy(update={"axes": axes, "points": list(map(PointRequest.of, points))})
