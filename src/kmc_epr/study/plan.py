"""Expands a study into its points and jobs, refusing what cannot run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from math import prod
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.methods.observables import ALL, EDGES, ENERGY, proper_names
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import comparing, only_compare, solvers
from kmc_epr.models.loading import has_empty_state
from kmc_epr.models.model_file import ModelFile
from kmc_epr.simulator.extras import Extras
from kmc_epr.study.cost import Cost, advice_cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.names import BIAS, Label
from kmc_epr.study.observables import asked_observables, check_names, observables_of, read_extras
from kmc_epr.study.partitions import divisions_of, lattices_of, partition_of
from kmc_epr.study.planned_point import (
    Jobs,
    PlannedPoint,
    PointPlanner,
    jobs_of,
    part_of,
    summary_cost_of,
)
from kmc_epr.study.schema import ReportSection, SweepSection
from kmc_epr.study.start_reading import read_starts
from kmc_epr.study.timing import fault_in_times
from kmc_epr.study.variants import model_of, variants_of

FEW_CHAINS = 8
SPARE_PARTS = (125, 25, 5)  # of the smallest step


@dataclass(frozen=True)
class Plan:
    loaded: LoadedStudy
    model: ModelFile
    points: list[PlannedPoint]  # in C order over the axes
    balance_was_checked: bool  # on patches, at every point
    spare: list[PlannedPoint]  # likewise in C order: smaller steps, which rounds may add

    @cached_property
    def axes(self) -> dict[str, list[Label]]:
        return {
            name: list(dict.fromkeys(planned.coordinates[name] for planned in self.points))
            for name in self.points[0].coordinates
        }

    def jobs(self) -> Iterator[tuple[Job, Cost]]:
        return iter(jobs_of(self.points))

    def users_inputs(self) -> dict[str, Any]:
        """A custom model's rates, the states of start files and the functions, each by its key."""
        inputs: dict[str, Any] = {}
        if self.extras.functions:
            inputs[self.extras.content] = self.extras.pickled
        for planned in self.points:
            point, given = planned.point, [start for start in planned.chains.starts if start.file]
            inputs |= {start.states_key(point.lattice): start.given_states for start in given}
            if point.kind == "custom":
                inputs[point.rates_key] = point.rates()
        return inputs

    @property
    def steps(self) -> list[Label]:
        """The values of dt or nstop."""
        return list(self.axes.values())[-1]

    @property
    def main_observable(self) -> str:
        """The observable whose course tells most."""
        varies = has_empty_state(self.model.states) and not self.model.conserved.particles
        return "coverage" if varies else ENERGY

    @property
    def extras(self) -> Extras:
        return self.points[0].point.extras

    @property
    def quantities(self) -> list[Quantity]:
        """Every observable, with those next to the cuts even where there are none."""
        rates, run = self.points[0].point.rates(), self.loaded.study.run
        return observables_of(rates, self.extras, run.is_transient)

    @property
    def observables(self) -> list[str]:
        has_edges = any(0 in planned.point.partition.cut_axes for planned in self.points)
        return [q.name for q in self.quantities if has_edges or not q.name.endswith(EDGES)]

    def judged_observables(self) -> list[str]:
        """The proper names of what the verdict is about, which may be ALL, or refuses a wrong one.

        By default those that tell most come first, for the figures.
        """
        wanted = self.loaded.study.report.observable
        wanted = wanted or [self.main_observable, *asked_observables(self.extras), ALL]
        try:
            return proper_names(wanted, self.observables, self.model.unnamed_moves)
        except KmcEprError as error:
            raise KmcEprError(f"report.observable: {error}") from None

    @cached_property
    def summary_cost(self) -> Cost:
        return summary_cost_of(self.points)

    @cached_property
    def advice_cost(self) -> Cost:
        largest = max((cost for _, cost in self.jobs()), key=lambda cost: cost.memory_mb)
        return advice_cost(len(self.points) // len(self.steps), largest)

    def warnings(self) -> list[str]:
        found = []
        for planned in self.points:
            if conflict := planned.facts.conflict:
                found.append(f"{planned.point.partition} cannot run in parallel: {conflict}")
            found += [f"{m} skips some points: {why}" for m, why in planned.skipped.items()]
            found += [
                f"{method} may take over an hour for a chain under {planned.point.scheme}; a "
                "smaller lattice or fewer samples cost less, and `kmc-epr check` predicts the time"
                for method in planned.slow
            ]
        study = self.loaded.study
        chains = self.points[0].chains.chain_count * len(study.sweep.seed)
        is_sampled = any(job.runs_chains for job, _ in self.jobs())
        if study.run.is_transient and is_sampled and chains < FEW_CHAINS and not self.spare:
            found.append(
                f"a transient's intervals come from independent chains alone, and there are "
                f"only {chains}; raise run.chains"
            )
        violation = next((p.facts.violation for p in self.points if p.facts.violation), None)
        if violation and not (study.run.is_transient or only_compare(study.methods)):
            found.append(
                f"the model breaks detailed balance, so only the RER is reported: {violation}"
            )
        return list(dict.fromkeys(found))


def one_step_key(dt: list[float] | None, nstop: list[float] | None) -> tuple[str, list[float]]:
    """Returns the key that sets the step, and its values."""
    if dt and nstop:
        raise KmcEprError("sweep.nstop: give either dt or nstop, not both")
    if not (steps := dt or nstop):
        raise KmcEprError(
            "sweep.dt: this key is required, or else nstop; `kmc-epr init` writes an example"
        )
    return "dt" if dt else "nstop", sorted(steps)


def step_axis(sweep: SweepSection) -> tuple[str, list[float]]:
    """The unsplit process has a Δt of 0."""
    if sweep.scheme == [SERIAL.name] and not (sweep.dt or sweep.nstop):
        return "dt", [0.0]
    return one_step_key(sweep.dt, sweep.nstop)


def check_current_step(report: ReportSection, key: str, steps: list[float]) -> None:
    if report.current_step and report.current_step not in steps:
        raise KmcEprError(
            f"report.current_step: {report.current_step:g} is not in sweep.{key}; add it"
        )


def _check_methods(plan: Plan) -> None:
    for method in plan.loaded.study.methods:
        if all(method in planned.skipped for planned in plan.points):
            raise KmcEprError(
                f"methods: {method} can serve no point of this study: "
                f"{plan.points[0].skipped[method]}. Change that, or remove {method}."
            )


def _check_rounds(plan: Plan) -> None:
    study = plan.loaded.study
    if not study.run.max_chains:
        return
    if not comparing(study.methods) or study.sweep.scheme == [SERIAL.name]:
        raise KmcEprError(
            f"run.max_chains: rounds decide a verdict on the bias, so they need `{BIAS}` among the "
            "methods, and a scheme other than serial"
        )
    if study.run.max_chains < study.run.chains:
        raise KmcEprError(f"run.max_chains: it is below run.chains, which is {study.run.chains}")


def _check_report(plan: Plan) -> None:
    study = plan.loaded.study
    keys = study.report.keys_on_the_bias
    if keys and not (comparing(study.methods) or solvers(study.methods)):
        raise KmcEprError(f"report.{keys[0]}: it needs `{BIAS}` among the methods")
    plan.judged_observables()
    if during := study.report.during:
        end = study.run.time if study.run.is_transient else None
        if fault := fault_in_times(during, end, is_sampled=bool(comparing(study.methods))):
            raise KmcEprError(f"report.during: {fault}")
    check_current_step(study.report, *step_axis(study.sweep))


def plan_study(loaded: LoadedStudy) -> Plan:
    study, sweep, model = loaded.study, loaded.study.sweep, model_of(loaded)
    variants, lattices = variants_of(loaded, model), lattices_of(study.lattice, model.site_types)
    divisions, (step_key, steps) = divisions_of(sweep, lattices), step_axis(sweep)
    if step_key in variants[0].coordinates:
        raise KmcEprError(
            f"model.{step_key}: it cannot be swept along with sweep.{step_key}; rename it"
        )
    splittings = (sweep.decomposition, divisions, sweep.scheme, steps)
    jobs = prod(len(values) for values in (variants, lattices, *splittings, sweep.seed))
    if jobs > limits.JOBS:
        raise KmcEprError(
            f"sweep: {jobs:,} jobs are past the limit of {limits.JOBS:,}; split the study"
        )

    extras = read_extras(loaded, model, steps)
    starts_of = cache(partial(read_starts, loaded, model))
    references: dict[object, Callable[[], Jobs]] = {}
    points, spare, checked = [], list[PlannedPoint](), True
    for variant, lattice in product(variants, lattices):
        starts = starts_of(lattice, model.state_count(variant.parameters))
        planner = PointPlanner(study, model, variant, lattice, starts, extras)
        checked &= planner.balance.was_searched
        shape = {"shape": shape_label(lattice.shape)} if len(lattices) > 1 else {}
        partitions = {
            key: partition_of(lattice, *key) for key in product(sweep.decomposition, divisions)
        }
        # Who owns a hop belongs to the splitting, so both owners share a serial reference.
        reference = references.setdefault(
            (variant.parameters, planner.unsplit.particles, lattice),
            cache(partial(planner.reference, tuple(dict.fromkeys(partitions.values())), steps)),
        )
        for decomposition, division, scheme, step in product(*splittings):
            coordinates = {**variant.coordinates, **shape, "decomposition": decomposition}
            coordinates |= {division.key: division.label, "scheme": scheme, step_key: step}
            partition = partitions[decomposition, division]
            points.append(planner.plan(partition, scheme, step, coordinates, reference))
            for parts in SPARE_PARTS if study.run.max_chains and step == steps[0] else ():
                smaller = coordinates | {step_key: part_of(step, parts)}
                spare.append(planner.plan(partition, scheme, step, smaller, reference, parts))
    plan = Plan(loaded, model, points, checked, spare)
    check_names(plan.quantities, extras)
    _check_methods(plan)
    _check_report(plan)
    _check_rounds(plan)
    return plan
