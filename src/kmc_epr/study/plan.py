"""Expands a study into its points and jobs, refusing what cannot run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.geometry.lattice import shape_label
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.protocol import Task
from kmc_epr.methods.registry import METHODS, samplers, solvers, surveyors
from kmc_epr.models.loading import ModelFile
from kmc_epr.splitting.schemes import SCHEMES, find_fault
from kmc_epr.splitting.system import System
from kmc_epr.study.cost import (
    Cost,
    advice_cost,
    sampling_cost,
    solving_cost,
    summary_cost,
    surveying_cost,
)
from kmc_epr.study.facts import Facts
from kmc_epr.study.jobs import Job, Survey
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.partitions import divisions_of, lattices_of, partition_of
from kmc_epr.study.point import Point, model_content
from kmc_epr.study.schema import RunSection, Study
from kmc_epr.study.subject import Subject, read_starts, subject_of
from kmc_epr.study.variants import Label, model_of, variants_of

SLOW_SECONDS = 3600


@dataclass(frozen=True)
class PlannedPoint:
    coordinates: dict[str, Label]
    point: Point
    facts: Facts
    skipped: dict[str, str]  # method: why it is out of reach
    slow: list[str]  # the methods that take over SLOW_SECONDS for one chain
    chains: Job  # the first seed's job, even where only solvers run
    jobs: list[tuple[Job, Cost]]


@dataclass(frozen=True)
class Plan:
    loaded: LoadedStudy
    model: ModelFile
    points: list[PlannedPoint]  # in C order over the axes
    balance_was_checked: bool  # on patches, at every point

    @cached_property
    def axes(self) -> dict[str, list[Label]]:
        return {
            name: list(dict.fromkeys(planned.coordinates[name] for planned in self.points))
            for name in self.points[0].coordinates
        }

    def jobs(self) -> Iterator[tuple[Job, Cost]]:
        """Each once, although two densities can round to the same number of particles."""
        return iter({job.name: (job, cost) for p in self.points for job, cost in p.jobs}.values())

    @cached_property
    def summary_cost(self) -> Cost:
        return summary_cost([[job for job, _ in planned.jobs] for planned in self.points])

    @cached_property
    def advice_cost(self) -> Cost:
        largest = max((cost for _, cost in self.jobs()), key=lambda cost: cost.memory_mb)
        return advice_cost(len(self.points) // len(self.axes["dt"]), largest)

    def warnings(self) -> list[str]:
        found = []
        for planned in self.points:
            if conflict := planned.facts.conflict:
                found.append(f"{planned.point.partition} cannot run in parallel: {conflict}")
            found += [f"{m} skips some points: {why}" for m, why in planned.skipped.items()]
            found += [
                f"{method} will take over an hour for a chain under {planned.point.scheme}; a "
                "smaller lattice or fewer samples cost less, and `kmc-epr check` predicts the time"
                for method in planned.slow
            ]
        if violation := next((p.facts.violation for p in self.points if p.facts.violation), None):
            found.append(
                f"the model breaks detailed balance, so only the RER is reported: {violation}"
            )
        return list(dict.fromkeys(found))


def _steps_and_stride(run: RunSection, dt: float) -> tuple[int, int]:
    if run.time / dt > limits.STEPS_PER_CHAIN:
        raise KmcEprError(
            f"sweep.dt: run.time / dt = {run.time / dt:.3g} steps is past the limit of "
            f"{limits.STEPS_PER_CHAIN:.0e}; raise dt or shorten the run"
        )
    steps = max(round(run.time / dt), 1)
    every = run.sample_every or min(run.time / 200, max(0.5, run.time / 2000))
    stride = max(round(min(every / dt, steps)), 1)
    if steps // stride > limits.SAMPLES_PER_CHAIN:
        raise KmcEprError(
            f"run.sample_every: {steps // stride:,} samples per chain are past the limit of "
            f"{limits.SAMPLES_PER_CHAIN:,}; sample less often"
        )
    if run.burn_in is not None and run.burn_in >= run.time:
        raise KmcEprError(f"run.burn_in: {run.burn_in:g} leaves no samples; keep it below run.time")
    return steps, stride


def _point(
    study: Study, model: ModelFile, subject: Subject, partition: Partition, scheme: str, dt: float
) -> Point:
    if fault := find_fault(SCHEMES[scheme], partition.colour_count):
        raise KmcEprError(f"sweep.scheme: {scheme} cannot run on {partition}: {fault}")
    is_custom = study.model.kind == "custom"
    return Point(
        kind=study.model.kind,
        file=str(model.path) if is_custom else None,
        content=model_content(model.source if is_custom else "", subject.tables.fingerprint),
        parameters=subject.variant.parameters,
        hop_owner=subject.variant.hop_owner,
        particles=subject.particles,
        reversible=subject.violation is None,
        partition=partition,
        scheme=scheme,
        dt=dt,
    )


def _plan_point(
    study: Study, model: ModelFile, subject: Subject, point: Point, coordinates: dict[str, Label]
) -> PlannedPoint:
    scheme = SCHEMES[point.scheme]
    system = System(subject.tables, point.partition, scheme, point.dt, point.reversible)
    steps, stride = _steps_and_stride(study.run, point.dt)
    chains = Job(point, subject.starts, (), study.sweep.seed[0], steps, stride)
    task = Task(system, model.conserved, subject.start_counts, chains.steps, chains.samples)
    reasons = {name: METHODS[name].out_of_reach(task) for name in METHODS if name in study.methods}
    able = [name for name, reason in reasons.items() if not reason]
    watching = tuple(method.name for method in samplers(able) if method.name in able)
    chains = replace(chains, methods=watching)

    jobs = []
    if chains.methods or surveyors(able) or not study.methods:
        if study.run.time < point.dt:
            raise KmcEprError(
                f"run.time: it is shorter than one step of dt = {point.dt:g}; raise it"
            )
        cost = sampling_cost(chains, task, study.run.threads)
        jobs += [(replace(chains, seed=seed), cost) for seed in study.sweep.seed]
    sampled = [job for job, _ in jobs]
    for surveyor in surveyors(able):
        survey = Survey(tuple(job.name for job in sampled), study.run.accuracy, study.run.budget)
        job = replace(chains, methods=(surveyor.name,), survey=survey)
        jobs.append((job, surveying_cost(surveyor, task, survey.goal)))
    for solver in solvers(able):
        jobs.append((Job(point, subject.starts[:1], (solver.name,)), solving_cost(solver, task)))
    skipped = {name: reason for name, reason in reasons.items() if reason}
    facts = Facts.of(system, subject.violation)
    slow = [name for name in chains.methods if METHODS[name].cost(task).seconds > SLOW_SECONDS]
    return PlannedPoint(coordinates, point, facts, skipped, slow, chains, jobs)


def plan_study(loaded: LoadedStudy) -> Plan:
    study, sweep, model = loaded.study, loaded.study.sweep, model_of(loaded)
    variants, lattices = variants_of(loaded, model), lattices_of(study.lattice)
    divisions = divisions_of(sweep, lattices)
    splittings = (sweep.decomposition, divisions, sweep.scheme, sorted(sweep.dt))
    jobs = prod(len(values) for values in (variants, lattices, *splittings, sweep.seed))
    if jobs > limits.JOBS:
        raise KmcEprError(
            f"sweep: {jobs:,} jobs are past the limit of {limits.JOBS:,}; split the study"
        )

    starts = {lattice: read_starts(loaded, model, lattice) for lattice in lattices}
    points, checked = [], True
    for variant, lattice in product(variants, lattices):
        subject = subject_of(model, study.model.kind == "custom", variant, lattice, starts[lattice])
        checked &= subject.balance_was_checked
        shape = {"shape": shape_label(lattice.shape)} if len(lattices) > 1 else {}
        for decomposition, division, scheme, dt in product(*splittings):
            partition = partition_of(lattice, decomposition, division)
            coordinates = {
                **variant.coordinates,
                **shape,
                "decomposition": decomposition,
                division.key: division.label,
                "scheme": scheme,
                "dt": dt,
            }
            point = _point(study, model, subject, partition, scheme, dt)
            points.append(_plan_point(study, model, subject, point, coordinates))
    for method in study.methods:
        if all(method in planned.skipped for planned in points):
            raise KmcEprError(
                f"methods: {method} can serve no point of this study: "
                f"{points[0].skipped[method]}. Change that, or remove {method}."
            )
    return Plan(loaded, model, points, checked)
