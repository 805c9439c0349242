"""The jobs of a study of the user's program, in its first round and in each later one."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from kmc_epr.programs.jobs import ProgramJob
from kmc_epr.programs.program import Program, Splitting
from kmc_epr.programs.schema import CommandStudy, SpparksStudy
from kmc_epr.study.cost import BASE_MB, REPORT_WORKERS, START_UP_SECONDS, STORE_MB, Cost
from kmc_epr.study.criterion import Criterion, Objection, OwnProgram, Sampling
from kmc_epr.study.loading import StudyFile
from kmc_epr.study.names import RANKS, Label
from kmc_epr.study.plan import FEW_CHAINS
from kmc_epr.study.rounds import JOB_SECONDS, Needs, Tally, chain_ranges, doubled

LAUNCH_SECONDS = 0.5  # of MPI
LONGER_IF_PARALLEL = 10  # such a job cannot share a submission with others
MOST_RUNS_IN_A_JOB = 256  # they are in memory together
RUN_MB, SUMMARY_SECONDS, SUMMARY_SECONDS_PER_RUN = 0.005, 12.0, 3e-4

Jobs = list[tuple[ProgramJob, Cost]]


@dataclass(frozen=True)
class LoadedProgram(StudyFile):
    study: SpparksStudy | CommandStudy
    listed: frozenset[str]  # the variables that were given as lists


def setup_name(coordinates: dict[str, Label]) -> str:
    return json.dumps(coordinates)


class SetUpJobs(BaseModel, frozen=True):
    coordinates: dict[str, Label]
    splitting: Splitting
    runs: list[str]  # the names of its jobs
    reference: list[str]
    reference_splitting: Splitting

    @property
    def jobs(self) -> list[str]:
        return [*self.runs, *self.reference]


def axes_of(setups: Sequence[SetUpJobs]) -> dict[str, list[Label]]:
    places = [setup.coordinates for setup in setups]
    return {axis: list(dict.fromkeys(place[axis] for place in places)) for axis in places[0]}


class ProgramRequest(BaseModel, frozen=True):
    """What the summary needs to know of the study. It travels to its job as JSON."""

    name: str
    model: str
    criterion: Criterion
    points: list[SetUpJobs]  # in C order over the axes
    probes: list[SetUpJobs]  # one for each value of the variables, if the reference is in doubt
    overshoot: float  # how long the reference goes on after the script's end


class Round(NamedTuple):
    """A program's tally."""

    chains: list[int]  # for each seed at each of the plan's set-ups, or 0 if it is not in use
    probes: int = 0  # likewise at each probe
    reference: int = 0  # among the program's
    objection: Objection = None  # to the first of those
    probe: int = 0  # among the program's
    overshoot: float = 0.0


class _SetUp(NamedTuple):
    program: Program
    splitting: Splitting
    coordinates: dict[str, Label]

    @classmethod
    def of(cls, program: Program, how: Splitting, variables: dict[str, Label]) -> Self:
        return cls(program, how, variables | {RANKS: how.ranks, how.key: how.step})


@dataclass(frozen=True)
class ProgramPlan:
    loaded: LoadedProgram
    programs: Sequence[tuple[dict[str, Label], Program]]  # for each value of the swept variables
    key: str  # dt or nstop
    steps: list[float]  # in rising order

    advice_cost = Cost(0.0, BASE_MB, 0.0, REPORT_WORKERS)

    @cached_property
    def _all_steps(self) -> list[float]:
        """The smaller steps that rounds may add come first."""
        if not self.loaded.study.run.max_chains:
            return self.steps
        return [*self.programs[0][1].smaller_steps(self._splitting(self.steps[0])), *self.steps]

    @cached_property
    def _setups(self) -> list[_SetUp]:
        every = product(self.programs, sorted(self.loaded.study.sweep.ranks), self._all_steps)
        return [
            _SetUp.of(program, Splitting(ranks, self.key, step), place)
            for (place, program), ranks, step in every
        ]

    def _splitting(self, step: float) -> Splitting:
        return Splitting(min(self.loaded.study.sweep.ranks), self.key, step)

    def _probe(self, now: Round) -> Splitting | None:
        probes = self.programs[0][1].probes(self._splitting(self.steps[0]))
        return probes[now.probe] if now.probe < len(probes) else None

    def evenly(self, chains: int) -> Round:
        return Round([chains * (setup.splitting.step in self.steps) for setup in self._setups])

    @property
    def start(self) -> Round:
        return self.evenly(self.loaded.study.run.chains)

    @property
    def most(self) -> int:
        return self.loaded.study.run.max_chains or self.loaded.study.run.chains

    def _steps_in(self, now: Round) -> list[float]:
        pairs = zip(self._setups, now.chains, strict=True)
        return sorted({setup.splitting.step for setup, chains in pairs if chains})

    def references(self, now: Round) -> list[Splitting]:
        return self.programs[0][1].references(self._splitting(self._steps_in(now)[0]))

    def _reference(self, now: Round) -> Splitting:
        """A smaller step may have been added, which leaves fewer that are smaller still."""
        return self.references(now)[: now.reference + 1][-1]

    def _jobs(
        self,
        program: Program,
        how: Splitting,
        chains: int,
        is_reference: bool = False,
        overshoot: float = 0.0,
    ) -> Jobs:
        study, is_parallel = self.loaded.study, how.ranks > 1
        timeout = study.model.timeout
        seconds = study.model.seconds + (LAUNCH_SECONDS if is_parallel else 0)
        budget = JOB_SECONDS * (LONGER_IF_PARALLEL if is_parallel else 1)
        longest = min(max(int(budget / seconds), 1), MOST_RUNS_IN_A_JOB)
        return [
            (
                ProgramJob(program, how, is_reference, seed, runs, timeout, seconds, overshoot),
                Cost(
                    seconds=START_UP_SECONDS + len(runs) * seconds,
                    memory_mb=BASE_MB + study.model.memory_mb,
                    disk_mb=STORE_MB + len(runs) * RUN_MB,
                    threads=how.ranks,
                ),
            )
            for seed in study.sweep.seed
            for runs in chain_ranges(0, min(study.run.chains, chains), chains, longest)
        ]

    def stage(self, tally: Tally) -> tuple[Jobs, ProgramRequest]:
        """All the jobs up to this round, and what their summary is asked."""
        now, found = Round(*tally), dict[str, tuple[ProgramJob, Cost]]()
        steps, reference = self._steps_in(now), self._reference(now)

        def names(jobs: Jobs) -> list[str]:
            found.update({job.name: (job, cost) for job, cost in jobs})
            return [job.name for job, _ in jobs]

        def with_jobs(setup: _SetUp, chains: int, shared: list[str]) -> SetUpJobs:
            program, how, place = setup
            runs = names(self._jobs(program, how, chains))
            return SetUpJobs(
                coordinates=place,
                splitting=how,
                runs=runs,
                reference=shared,
                reference_splitting=reference,
            )

        setups, probes = list[SetUpJobs](), []
        for variables, program in self.programs:
            own = [
                (setup, chains)
                for setup, chains in zip(self._setups, now.chains, strict=True)
                if setup.program is program and setup.splitting.step in steps
            ]
            most = max(chains for _, chains in own)
            shared = names(self._jobs(program, reference, most, True, now.overshoot))
            setups += [with_jobs(setup, chains, shared) for setup, chains in own]
            if now.probes and (probe := self._probe(now)):
                probes.append(with_jobs(_SetUp.of(program, probe, variables), now.probes, shared))
        request = ProgramRequest(
            name=self.loaded.study.name,
            model=self.loaded.study.model.kind,
            criterion=self._criterion(steps[0], reference, now.objection),
            points=setups,
            probes=probes,
            overshoot=now.overshoot,
        )
        return list(found.values()), request

    def _criterion(self, smallest: float, reference: Splitting, objection: Objection) -> Criterion:
        study, program = self.loaded.study, self.programs[0][1]
        own = OwnProgram(
            sector_word=program.sector_word,
            sectors=program.sectors,
            has_smaller_steps=bool(program.smaller_steps(self._splitting(smallest))),
            stand_in=reference.step if reference.is_split else None,
            stand_in_key=reference.key,
            objection=objection,
            caveats=program.caveats(study.sweep.ranks),
        )
        run = study.run
        sampling = Sampling(
            seeds=len(study.sweep.seed), chains=run.chains, max_chains=run.max_chains
        )
        return Criterion(**dict(study.report), sampling=sampling, program=own)

    def after(self, tally: Tally, needs: Needs) -> Round | None:
        """The next round, or None if nothing that is needed can be added."""
        now, first = Round(*tally), self.loaded.study.run.chains
        # Nothing else is worth running until the reference is known to be sound.
        if needs.objection:
            if now.reference + 1 >= len(self.references(now)):
                return None
            objection = now.objection or needs.objection
            return now._replace(probes=0, reference=now.reference + 1, objection=objection)
        can_go_on = all(program.can_go_on for _, program in self.programs)
        if needs.overshoot and can_go_on and not now.overshoot:
            return now._replace(overshoot=needs.overshoot)
        if needs.other_probe:
            return now._replace(probe=now.probe + 1)
        names = [setup_name(setup.coordinates) for setup in self._setups]
        pairs = zip(names, now.chains, strict=True)
        probes = max((chains for name, chains in pairs if name in needs.doubting), default=0)
        if probes > now.probes and not self._reference(now).is_split and self._probe(now):
            return now._replace(probes=probes)
        grown = doubled(names, now.chains, needs, len(self._all_steps), first, self.most)
        return now._replace(chains=grown) if grown else None

    @property
    def axes(self) -> dict[str, list[Label]]:
        return axes_of(self.stage(self.start)[1].points)

    def jobs(self) -> Iterator[tuple[ProgramJob, Cost]]:
        return iter(self.stage(self.start)[0])

    @property
    def summary_cost(self) -> Cost:
        runs = len(self._setups) * self.most * len(self.loaded.study.sweep.seed)
        return Cost(
            SUMMARY_SECONDS + SUMMARY_SECONDS_PER_RUN * runs, 2 * BASE_MB + RUN_MB * runs, 4.0
        )

    def users_inputs(self) -> dict[str, Any]:
        """Each job has its program's scripts itself."""
        return {}

    def warnings(self) -> list[str]:
        run, seeds = self.loaded.study.run, len(self.loaded.study.sweep.seed)
        if (runs := run.chains * seeds) >= FEW_CHAINS or run.max_chains:
            return []
        return [
            f"intervals come from independent runs, and there are only {runs}; raise run.chains"
        ]
