"""The jobs of each point of one physical system, and the serial reference that they share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition
from kmc_epr.lattice.schemes import SERIAL, find_fault
from kmc_epr.methods.protocol import DEFAULT_GOAL, Task
from kmc_epr.methods.registry import METHODS, comparing, samplers, solvers, surveyors
from kmc_epr.models.model_file import ModelFile
from kmc_epr.simulator.system import Extras, Symmetry, System, symmetries_of
from kmc_epr.simulator.tuning import RUNS
from kmc_epr.study.cost import BASE_MB, Cost, chains_cost
from kmc_epr.study.jobs import LatticeJob, SurveyPlan
from kmc_epr.study.names import Label
from kmc_epr.study.plan import PlannedPoint, part_of
from kmc_epr.study.point import Point, model_content
from kmc_epr.study.schema import Study
from kmc_epr.study.start_reading import count_particles
from kmc_epr.study.starts import Start, count_states, named_counts
from kmc_epr.study.timing import SampleTimes, Timing, sample_interval, span_to_divide, timing_of
from kmc_epr.study.variants import Variant

Jobs = list[LatticeJob]


@dataclass(frozen=True)
class Facts:
    """What is known of a point before it runs."""

    sites: int
    length: float
    cell_width: int | str
    order: int
    largest_rate: float
    synchronisations_per_step: int
    exchanged_per_step: int
    conflict: str  # why the cells cannot run in parallel, if so
    violation: str  # how the model breaks detailed balance, if it does
    symmetries: tuple[Symmetry, ...]

    @classmethod
    def of(cls, system: System, violation: str | None) -> Self:
        partition = system.partition
        windows = system.scheme.synchronisations_per_step(partition.colour_count)
        return cls(
            sites=system.lattice.sites,
            length=system.lattice.length,
            cell_width=system.profiled[0].width,
            order=system.scheme.order,
            largest_rate=system.rates.largest_rate,
            synchronisations_per_step=windows,
            exchanged_per_step=windows * partition.boundary_sites // partition.colour_count,
            conflict=system.conflict or "",
            violation=violation or "",
            symmetries=tuple(sorted(symmetries_of(system))),
        )


@dataclass(frozen=True)
class LatticePoint(PlannedPoint[LatticeJob]):
    """A serial point has no chains but its reference's."""

    facts: Facts
    skipped: dict[str, str]  # method: why it is out of reach
    chains: LatticeJob  # the first seed's job, even where only solvers run
    point: Point
    times: tuple[SampleTimes, ...]  # those of a transient, at which the reference is read

    def up_to(self, chains: int, of_reference: int) -> Self:
        grown = super().up_to(chains, of_reference)
        return grown if chains else replace(grown, skipped={})


def _check_scheme(point: Point) -> None:
    colours = point.partition.colour_count
    if fault := find_fault(point.schedule, colours):
        raise KmcEprError(
            f"sweep.scheme: {point.scheme} cannot run on {point.partition}, whose colours are 0 "
            f"to {colours - 1}: {fault}"
        )
    if point.nstop and point.schedule.runs_one:
        raise KmcEprError(
            f"sweep.nstop: SPPARKS's rule needs every colour to run in each step, and "
            f"{point.scheme} runs one; give sweep.dt"
        )


def _cost(job: LatticeJob, chains: int, threads: int) -> Cost:
    samples = (job.samples, len(job.kept_samples))
    return chains_cost(job.point.system(), job.duration, *samples, chains, threads)


class PointPlanner:
    """Plans the points of one variant of the model on one lattice."""

    def __init__(
        self,
        study: Study,
        model: ModelFile,
        variant: Variant,
        lattice: Lattice,
        starts: list[Start],
        extras: Extras,
    ) -> None:
        if not lattice.bonds:
            raise KmcEprError(f"lattice.shape: no two sites of {lattice} are neighbours")
        rates = model.rates(variant.parameters, lattice, variant.hop_owner)
        if rates.pair_reads_neighbours and lattice.has_double_bonds:
            raise KmcEprError(
                f"lattice.shape: on {lattice}, the sites of a two-site move are each other's "
                "neighbours twice; use periodic sides of 3 or more"
            )
        self._study, self._conserved, self._starts = study, model.conserved, tuple(starts)
        is_custom, first = study.model.kind == "custom", starts[0]
        self.balance, particles = rates.balance(lattice, is_custom), None
        if model.conserved.particles:
            particles = count_particles(variant, lattice.sites, starts)
        self._start_counts: tuple[int, ...] = ()
        if first.given_states is not None:
            self._start_counts = count_states(first.given_states, model.states)
        elif states := len(model.states):
            self._start_counts = named_counts(first.label, lattice.sites, states, particles)
        self._span = span_to_divide(study.run, extras)
        self.unsplit = Point(
            kind=study.model.kind,
            file=str(model.path) if is_custom else None,
            content=model_content(model.source if is_custom else "", rates.fingerprint),
            parameters=variant.parameters,
            hop_owner=variant.hop_owner,
            particles=particles,
            reversible=self.balance.violation is None,
            partition=Partition.uncut(lattice),
            scheme=SERIAL.name,
            dt=sample_interval(study.run, rates.fastest_move, self._span),
            extras=extras,
            planned_rates=rates,
        )

    def plan(
        self,
        partition: Partition,
        scheme: str,
        step: float,
        coordinates: dict[str, Label],
        reference: Callable[[], Jobs],
        parts: int = 1,
    ) -> LatticePoint:
        """`step` is a value of dt or nstop. The reference is planned only if a point needs it.

        With `parts`, the point takes that part of the step. It keeps the step's own sample times,
        which the reference has.
        """
        study, is_serial = self._study, scheme == SERIAL.name
        timing = self._timing(step).divided(parts)
        point = replace(self.unsplit, partition=partition)
        if is_serial:  # only solvers have work here, and for them a transient is one long step
            dt = timing.times[0].end if study.run.is_transient else point.dt
            chains = self._chains(replace(point, dt=dt), Timing(1, 1))
            methods = [solver.name for solver in solvers(study.methods)]
        else:
            dt, nstop = self._step(part_of(step, parts))
            windows = tuple(study.schemes.get(scheme, ()))
            point = replace(point, scheme=scheme, windows=windows, dt=dt, nstop=nstop)
            _check_scheme(point)
            chains = self._chains(point, timing)
            methods = [name for name in METHODS if name in study.methods]
        task = self._task(chains)
        skipped = {name: reason for name in methods if (reason := METHODS[name].why_not(task))}
        able = [name for name in methods if name not in skipped]
        chains = replace(chains, methods=tuple(method.name for method in samplers(able)))

        if is_serial:
            only_solves = bool(methods) and methods == study.methods
            jobs, is_compared = [], not only_solves
        else:
            jobs = self._chains_and_surveys(chains, able)
            is_drawn_beside_serial = SERIAL.name in study.sweep.scheme and chains.is_transient
            is_drawn_beside_serial |= bool(study.run.keep_frames)
            is_compared = bool(jobs and (comparing(able) or is_drawn_beside_serial))
        return LatticePoint(
            name=chains.point.name,
            coordinates=coordinates,
            jobs=jobs + self._solutions(chains, task, able),
            reference=reference() if is_compared else [],
            is_spare=parts > 1,
            facts=Facts.of(task.system, self.balance.violation),
            skipped=skipped,
            chains=reference()[0] if is_serial else next(iter(jobs), chains),
            point=chains.point,
            times=timing.times if chains.is_transient else (),
        )

    def reference(self, partitions: tuple[Partition, ...], steps: list[float]) -> Jobs:
        """Plans the serial jobs, sampled whenever a set-up is, and across the cells of each."""
        run = self._study.run
        timing = timing_of(run, self.unsplit.dt, self.unsplit.dt)
        if run.is_transient:
            times = dict.fromkeys(t for step in steps for t in self._timing(step).times)
            timing = timing._replace(times=tuple(times))
        point = replace(self.unsplit, partition=partitions[0], views=partitions)
        chains = replace(self._chains(point, timing), methods=comparing(self._study.methods))
        return self._each_seed(chains)

    def _step(self, step: float) -> tuple[float, float | None]:
        """Returns the Δt and the nstop of a value along the step's axis."""
        if self._study.sweep.nstop:
            return step / self.unsplit.rates().most_site_rate, step
        return step, None

    def _timing(self, step: float) -> Timing:
        run, (dt, nstop) = self._study.run, self._step(step)
        every, methods = self.unsplit.dt, self._study.methods
        if not dt:
            return timing_of(run, every, every, is_adaptive=run.is_transient)
        is_solved = bool(methods) and len(solvers(methods)) == len(methods)
        if is_solved and not run.is_transient and run.time / dt > limits.STEPS_PER_CHAIN:
            return Timing(1, 1)  # run.time means nothing to a solver
        quantities = (q for method in samplers(methods) for q in method.quantities())
        has_run_means = any(quantity.has_run_mean for quantity in quantities)
        return timing_of(run, every, dt, bool(nstop), has_run_means, self._span)

    def _chains(self, point: Point, timing: Timing) -> LatticeJob:
        run, seed = self._study.run, self._study.sweep.seed[0]
        job = LatticeJob(point, self._starts, (), is_transient=run.is_transient, copies=run.chains)
        return replace(job, seed=seed, **timing._asdict())

    def _task(self, job: LatticeJob) -> Task:
        system, counts = job.point.system(), self._start_counts
        return Task(system, self._conserved, counts, job.steps, job.is_transient)

    def _each_seed(self, job: LatticeJob) -> Jobs:
        cost = _cost(job, job.chain_count, self._study.run.threads)
        return [replace(job, seed=seed, cost=cost) for seed in self._study.sweep.seed]

    def _chains_and_surveys(self, chains: LatticeJob, able: list[str]) -> Jobs:
        run, point = self._study.run, chains.point
        if self._study.methods and not (chains.methods or surveyors(able)):
            return []
        if run.time < point.dt and not point.nstop:
            raise KmcEprError(
                f"run.time: it is shorter than one step of dt = {point.dt:g}; raise it"
            )
        jobs = self._each_seed(chains)
        # A transient's surveyor makes runs of its own. Any stops early once it is accurate enough.
        sources = () if chains.is_transient else tuple(job.store for job in jobs)
        survey = SurveyPlan(sources, run.accuracy, run.budget)
        own_runs = _cost(chains, RUNS if chains.is_transient else 0, threads=1)
        seconds, least = run.budget + own_runs.seconds, min(run.budget, DEFAULT_GOAL.seconds)
        cost = Cost(seconds, BASE_MB + jobs[0].cost.memory_mb, least_seconds=least)
        return jobs + [
            replace(chains, methods=(surveyor.name,), survey=survey, cost=cost)
            for surveyor in surveyors(able)
        ]

    def _solutions(self, chains: LatticeJob, task: Task, able: list[str]) -> Jobs:
        job = LatticeJob(chains.point, chains.starts[:1], ())
        if chains.is_transient:
            job = replace(job, starts=chains.starts, steps=chains.steps, is_transient=True)
        efforts = {solver.name: solver.cost(task) for solver in solvers(able)}
        return [
            replace(job, methods=(name,), cost=Cost(effort.seconds, BASE_MB + effort.bytes / 1e6))
            for name, effort in efforts.items()
        ]
