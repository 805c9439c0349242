"""The plan of a study of the user's program, whose rounds also find a reference that serves."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import inf, prod
from typing import Any, Self

from kmc_epr.base import limits
from kmc_epr.base.amounts import MINUTE
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.study.cost import BASE_MB, ROUND_JOB_SECONDS, STORE_MB, Cost
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.loading import StudyFile
from kmc_epr.study.names import RANKS, REFERENCE, TRACES_FOLDER, Label
from kmc_epr.study.plan import (
    FEW_CHAINS,
    Job,
    Needs,
    Plan,
    PlannedPoint,
    Round,
    Stage,
    chain_ranges,
    step_axis,
    with_chains,
)
from kmc_epr.study.point import digest
from kmc_epr.study.programs.program import Launch, Program, Splitting
from kmc_epr.study.programs.schema import CommandStudy, SpparksStudy

LAUNCH_SECONDS = 0.25  # of each rank, if MPI starts it
LONGER_IF_PARALLEL = 10  # such a job cannot share a submission with others
MOST_RUNS_IN_A_JOB = 256  # they are in memory together
RUN_MB = 0.005
# SPPARKS takes seeds up to 900,000,000. The stride is prime to their number, so none comes twice.
SEEDS, SEED_STRIDE = 899_000_000, 104_729


@dataclass(frozen=True)
class LoadedProgram(StudyFile):
    study: SpparksStudy | CommandStudy
    listed: frozenset[str]  # the variables that were given as lists


@dataclass(frozen=True)
class ProgramJob(Job):
    """Some runs of the program at one point."""

    program: Program
    splitting: Splitting
    is_reference: bool
    chains: range  # the numbers of its runs, among those of this seed and point
    timeout: float | None  # as in the study
    overshoot: float  # of a reference: how long it goes on after the script's end
    affordable_seconds: float  # of one run: the budget does not reach for a longer one

    @property
    def ranks(self) -> int:
        return self.splitting.ranks

    @property
    def runs(self) -> int:
        return len(self.chains)

    @property
    def seconds(self) -> float:
        """What one run is expected to take."""
        return self.cost.seconds / len(self.chains)

    def launch(self, chain: int) -> Launch:
        """All set-ups have the same seeds, and so where the seed decides it, the same starts."""
        seed = 1 + (int(digest([self.seed]), 16) + SEED_STRIDE * chain) % SEEDS
        launch = self.program.launch(self.splitting, seed, self.is_reference)
        return launch._replace(overshoot=self.overshoot)

    @cached_property
    def store(self) -> str:
        """The name leaves out where the files lie and what starts the ranks."""
        program, (ranks, key, step, _) = self.program, self.splitting
        files = [(file.is_copied and file.name, file.digest) for file in program.inputs]
        runs = [self.launch(self.chains.start), len(self.chains)]
        label = REFERENCE if self.is_reference else f"ranks{ranks}-{key}{step:g}"
        identity = digest([NUMERICS_VERSION, program.identity, files, runs])
        return f"{TRACES_FOLDER}/{label}-seed{self.seed}-{identity[:12]}.zarr"

    def up_to(self, chains: int) -> list[Self]:
        budget = ROUND_JOB_SECONDS * (LONGER_IF_PARALLEL if self.ranks > 1 else 1)
        longest = min(max(int(budget / self.seconds), 1), MOST_RUNS_IN_A_JOB)
        return [
            replace(self, chains=runs, cost=self.cost.times(len(runs) / len(self.chains)))
            for runs in chain_ranges(0, len(self.chains), chains, longest)
        ]


@dataclass(frozen=True)
class ProgramPoint(PlannedPoint[ProgramJob]):
    """Its reference is known only in a round."""

    program: Program
    splitting: Splitting


def launch_seconds(ranks: int) -> float:
    return LAUNCH_SECONDS * ranks if ranks > 1 else 0.0


def _jobs(
    loaded: LoadedProgram,
    program: Program,
    how: Splitting,
    is_reference: bool = False,
    overshoot: float = 0.0,
) -> list[ProgramJob]:
    model, run, seeds = loaded.study.model, loaded.study.run, loaded.study.sweep.seed
    timed = model.reference_seconds if is_reference else model.step_seconds.get(how.step)
    seconds = run.chains * ((timed or model.seconds) + launch_seconds(how.ranks))
    disk_mb, affordable = STORE_MB + run.chains * RUN_MB, inf
    cost = Cost(seconds, BASE_MB + model.memory_mb, disk_mb, how.ranks, seconds)
    if run.core_minutes and not loaded.is_forced:
        affordable = run.core_minutes * MINUTE / (run.chains * len(seeds))
    job = ProgramJob(
        program, how, is_reference, range(run.chains), model.timeout, overshoot, affordable
    )
    return [replace(job, seed=seed, cost=cost) for seed in seeds]


def _point(
    loaded: LoadedProgram,
    variables: dict[str, Label],
    program: Program,
    how: Splitting,
    is_spare: bool = False,
) -> ProgramPoint:
    place = variables | {RANKS: max(program.stands_for, default=how.ranks), how.key: how.step}
    jobs = _jobs(loaded, program, how)
    return ProgramPoint(json.dumps(place), place, jobs, [], is_spare, program, how)


@dataclass(frozen=True)
class ProgramPlan(Plan[ProgramPoint]):
    loaded: LoadedProgram
    programs: Sequence[tuple[dict[str, Label], Program]]  # for each value of the swept variables

    @classmethod
    def of(
        cls, loaded: LoadedProgram, programs: Sequence[tuple[dict[str, Label], Program]]
    ) -> Self:
        sweep = loaded.study.sweep
        key, steps = step_axis(sweep.dt, sweep.nstop)
        ranks = [1] if programs[0][1].stands_for else sorted(sweep.ranks)
        if (count := prod(map(len, (programs, ranks, steps, sweep.seed)))) > limits.JOBS:
            raise KmcEprError(
                f"sweep: {count:,} jobs are past the limit of {limits.JOBS:,}; split the study"
            )
        spare = programs[0][1].smaller_steps(Splitting(ranks[0], key, steps[0]))
        every = product(programs, ranks, [*spare, *steps] if loaded.study.run.max_chains else steps)
        points = [
            _point(loaded, variables, program, Splitting(count, key, step), step not in steps)
            for (variables, program), count, step in every
        ]
        (plan := cls(loaded, points, programs)).check()
        plan.first_stage.criterion.check_limit()
        return plan

    def first_round_fits(self, seconds: float, budget: float) -> bool:
        return seconds <= budget and not self.loaded.study.model.lower_bounds

    @property
    def has_rounds(self) -> bool:
        """Even without run.max_chains, since the first reference may not serve."""
        return True

    def _smallest(self, now: Round) -> Splitting:
        """The smallest step in use, on the fewest ranks."""
        pairs = zip(self.all_points, now.chains, strict=True)
        step = min(point.splitting.step for point, chains in pairs if chains)
        return self.points[0].splitting._replace(step=step)

    def _references(self, now: Round) -> list[Splitting]:
        return self.programs[0][1].references(self._smallest(now))

    def _reference(self, now: Round) -> Splitting:
        """A smaller step may have been added, which leaves fewer that are smaller still."""
        return self._references(now)[: now.reference + 1][-1]

    def _probe(self, now: Round) -> Splitting | None:
        probes = self.programs[0][1].probes(self.points[0].splitting)
        return probes[now.probe] if now.probe < len(probes) else None

    def stage(self, now: Round) -> Stage[ProgramPoint]:
        loaded, how = self.loaded, self._reference(now)
        shared = {id(p): _jobs(loaded, p, how, True, now.overshoot) for _, p in self.programs}
        compared = [replace(p, reference=shared[id(p.program)]) for p in self.all_points]
        points, probes = with_chains(compared, now.chains), []
        for variables, program in self.programs:
            if now.probes and (probe := self._probe(now)):
                reference = next(p.reference for p in points if p.program is program and p.jobs)
                point = _point(loaded, variables, program, probe).up_to(now.probes, 0)
                probes.append(replace(point, reference=reference))
        return Stage(self, now, points, probes, self._criterion(now))

    def _criterion(self, now: Round) -> Criterion:
        study, program, reference = self.loaded.study, self.programs[0][1], self._reference(now)
        own = OwnProgram(
            sector_word=program.sector_word,
            sectors=program.sectors,
            has_smaller_steps=bool(program.smaller_steps(self._smallest(now))),
            stand_in=reference.step if reference.is_split else None,
            stand_in_key=reference.key,
            objection=now.objection,
            caveats=program.caveats(study.sweep.ranks),
            widths=program.widths if len({p.widths for _, p in self.programs}) == 1 else (),
            box_share=program.box_share,
            assumed_uniform=program.assumed_uniform,
        )
        asked: dict[str, Any] = dict(study.report) | {"script": program.original}
        return Criterion(**asked, sampling=self.sampling(now), program=own)

    def after(self, now: Round, needs: Needs) -> Round | None:
        # Nothing else is worth running until the reference is known to be sound.
        if needs.objection:
            if now.reference + 1 >= len(self._references(now)):
                return None
            objection = now.objection or needs.objection
            return now._replace(probes=0, reference=now.reference + 1, objection=objection)
        can_go_on = all(program.can_go_on for _, program in self.programs)
        if needs.overshoot and can_go_on and not now.overshoot:
            return now._replace(overshoot=needs.overshoot)
        if needs.other_probe:
            return now._replace(probe=now.probe + 1)
        pairs = zip(self.all_points, now.chains, strict=True)
        probes = max((chains for point, chains in pairs if point.name in needs.doubting), default=0)
        if probes > now.probes and not self._reference(now).is_split and self._probe(now):
            return now._replace(probes=probes)
        return super().after(now, needs)

    def settings(self) -> dict[str, Any]:
        settings = self.loaded.study.model_dump(mode="json", exclude_none=True)
        model = {
            key: value for key, value in settings.pop("model").items() if value not in ([], {})
        }
        for name, values in model.get("variables", {}).items():
            model["variables"][name] = values if name in self.loaded.listed else values[0]
        return {"name": settings.pop("name"), "model": model} | settings

    def warnings(self) -> list[str]:
        sampling = self.first_stage.criterion.sampling
        if (runs := sampling.chains * sampling.seeds) >= FEW_CHAINS or sampling.max_chains:
            return []
        return [
            f"intervals come from independent runs, and there are only {runs}; raise run.chains"
        ]
