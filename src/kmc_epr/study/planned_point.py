"""The jobs of each point of one physical system, and the serial reference that they share."""

from dataclasses import dataclass, replace
from functools import cached_property

from kmc_epr.base.errors import KmcEprError
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.protocol import Task
from kmc_epr.methods.registry import METHODS, comparing, samplers, solvers, surveyors
from kmc_epr.models.model_file import ModelFile
from kmc_epr.splitting.schemes import SCHEMES, SERIAL, find_fault
from kmc_epr.study.cost import Cost, sampling_cost, solving_cost, surveying_cost
from kmc_epr.study.facts import Facts
from kmc_epr.study.jobs import Job, SurveyPlan
from kmc_epr.study.names import Label
from kmc_epr.study.point import Point, model_content
from kmc_epr.study.schema import Study
from kmc_epr.study.subject import Subject
from kmc_epr.study.timing import SampleTimes, Timing, sample_interval, timing_of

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
    reference: list[tuple[Job, Cost]]  # the serial chains; a serial point has no others
    times: tuple[SampleTimes, ...]  # those of a transient, at which the reference is read


@dataclass(frozen=True)
class PointPlanner:
    study: Study
    model: ModelFile
    subject: Subject  # the first of those that differ only in who owns a hop
    partitions: tuple[Partition, ...]
    steps: list[float]  # the values of dt or nstop

    def _step(self, step: float) -> tuple[float, float | None]:
        """The Δt and the nstop of a value along the step's axis."""
        if self.study.sweep.nstop:
            return step / self.subject.rates.most_site_rate, step
        return step, None

    def _timing(self, step: float) -> Timing:
        run, (dt, nstop) = self.study.run, self._step(step)
        if not dt:
            return timing_of(run, sample_interval(run), is_adaptive=run.is_transient)
        quantities = (q for method in samplers(self.study.methods) for q in method.quantities())
        return timing_of(run, dt, bool(nstop), any(q.has_run_mean for q in quantities))

    def _point(
        self,
        subject: Subject,
        partition: Partition,
        scheme: str,
        dt: float,
        nstop: float | None = None,
    ) -> Point:
        is_custom = self.study.model.kind == "custom"
        return Point(
            kind=self.study.model.kind,
            file=str(self.model.path) if is_custom else None,
            content=model_content(
                self.model.source if is_custom else "", subject.rates.fingerprint
            ),
            parameters=subject.variant.parameters,
            hop_owner=subject.variant.hop_owner,
            particles=subject.particles,
            reversible=subject.violation is None,
            partition=partition,
            scheme=scheme,
            dt=dt,
            nstop=nstop,
            planned_rates=subject.rates,
        )

    def _chains(self, point: Point, timing: Timing, methods: tuple[str, ...] = ()) -> Job:
        run, seed = self.study.run, self.study.sweep.seed[0]
        return Job(
            point,
            self.subject.starts,
            methods,
            seed,
            timing.steps,
            timing.stride,
            times=timing.times,
            is_transient=run.is_transient,
            copies=run.chains,
        )

    def _task(self, subject: Subject, job: Job) -> Task:
        system, counts = job.point.system(), subject.start_counts
        return Task(system, self.model.conserved, counts, job.steps, job.samples, job.is_transient)

    def _each_seed(self, chains: Job, task: Task) -> list[tuple[Job, Cost]]:
        cost = sampling_cost(chains, task, self.study.run.threads)
        return [(replace(chains, seed=seed), cost) for seed in self.study.sweep.seed]

    @cached_property
    def _reference(self) -> list[tuple[Job, Cost]]:
        """The serial jobs, sampled wherever one of the set-ups is, and across the cells of each."""
        run, methods = self.study.run, comparing(self.study.methods)
        point = self._point(self.subject, self.partitions[0], SERIAL.name, sample_interval(run))
        timing = timing_of(run, point.dt)
        if run.is_transient:
            times = dict.fromkeys(t for step in self.steps for t in self._timing(step).times)
            timing = timing._replace(times=tuple(times))
        chains = self._chains(replace(point, views=self.partitions), timing, methods)
        return self._each_seed(chains, self._task(self.subject, chains))

    def _solutions(self, chains: Job, task: Task, able: list[str]) -> list[tuple[Job, Cost]]:
        job = Job(chains.point, chains.starts[:1], (), observes=True)
        if chains.is_transient:
            job = replace(job, starts=chains.starts, steps=chains.steps, is_transient=True)
        return [
            (replace(job, methods=(solver.name,)), solving_cost(solver, task))
            for solver in solvers(able)
        ]

    def _plan_serial(
        self, subject: Subject, partition: Partition, step: float, coordinates: dict[str, Label]
    ) -> PlannedPoint:
        """Only solvers have anything to do here, and for them a transient is one long step."""
        run, methods, times = self.study.run, self.study.methods, self._timing(step).times
        dt = times[0].end if run.is_transient else sample_interval(run)
        point = self._point(subject, partition, SERIAL.name, dt)
        task = self._task(subject, whole := self._chains(point, Timing(1, 1)))
        reasons = {solver.name: solver.why_not(task) for solver in solvers(methods)}
        jobs = self._solutions(whole, task, [name for name, why in reasons.items() if not why])
        only_solves = bool(methods) and len(reasons) == len(methods)
        return PlannedPoint(
            coordinates,
            point,
            Facts.of(task.system, subject.violation),
            skipped={name: why for name, why in reasons.items() if why},
            slow=[],
            chains=self._reference[0][0],
            jobs=jobs,
            reference=[] if only_solves else self._reference,
            times=times if run.is_transient else (),
        )

    def plan(
        self,
        subject: Subject,
        partition: Partition,
        scheme: str,
        step: float,
        coordinates: dict[str, Label],
    ) -> PlannedPoint:
        if scheme == SERIAL.name:
            return self._plan_serial(subject, partition, step, coordinates)
        if fault := find_fault(SCHEMES[scheme], partition.colour_count):
            raise KmcEprError(f"sweep.scheme: {scheme} cannot run on {partition}: {fault}")
        study, point = self.study, self._point(subject, partition, scheme, *self._step(step))
        task = self._task(subject, chains := self._chains(point, self._timing(step)))
        reasons = {name: METHODS[name].why_not(task) for name in METHODS if name in study.methods}
        able = [name for name, reason in reasons.items() if not reason]
        chains = replace(chains, methods=tuple(method.name for method in samplers(able)))

        jobs = []
        if chains.methods or surveyors(able) or not study.methods:
            if study.run.time < point.dt and not point.nstop:
                raise KmcEprError(
                    f"run.time: it is shorter than one step of dt = {point.dt:g}; raise it"
                )
            jobs += self._each_seed(chains, task)
        is_drawn_beside_serial = SERIAL.name in study.sweep.scheme and chains.is_transient
        is_compared = jobs and (comparing(able) or is_drawn_beside_serial)
        # A transient's surveyor makes runs of its own.
        sources = () if chains.is_transient else tuple(job.name for job, _ in jobs)
        for surveyor in surveyors(able):
            survey = SurveyPlan(sources, study.run.accuracy, study.run.budget)
            job = replace(chains, methods=(surveyor.name,), survey=survey)
            jobs.append((job, surveying_cost(surveyor, task, job)))
        return PlannedPoint(
            coordinates,
            point,
            Facts.of(task.system, subject.violation),
            skipped={name: reason for name, reason in reasons.items() if reason},
            slow=[
                name for name in chains.methods if METHODS[name].cost(task).seconds > SLOW_SECONDS
            ],
            chains=chains,
            jobs=jobs + self._solutions(chains, task, able),
            reference=self._reference if is_compared else [],
            times=chains.times if chains.is_transient else (),
        )
