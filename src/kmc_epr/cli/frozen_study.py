"""All that the workflow's rules need to know of a study, as plain data.

Snakemake runs a study's jobs in batches, since a short job takes less time than its imports. It
deletes a rule's outputs before a rerun and after a failure, so a batch's output is only a marker.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

from kmc_epr.base.version import __version__
from kmc_epr.programs.jobs import AnyJob, ProgramJob
from kmc_epr.programs.loading import AnyPlan
from kmc_epr.report.figures.catalogue import Figure, list_figures
from kmc_epr.report.settings import ReportSettings
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.point import digest
from kmc_epr.study.rounds import Tally
from kmc_epr.summary.any_study import (
    AnyJobs,
    AnyRounds,
    read_request,
    request_of,
    rounds_of,
    simulated,
    stage_at,
    with_measured_costs,
)

BATCH_SECONDS = 3600.0  # of one core
MARKER = ".batches/{batch}.done"  # in the study's results


class JobBatch(NamedTuple):
    descriptions: list[str | ProgramJob]  # of its jobs: the simulator's as JSON
    stores: list[str]
    costs: list[Cost]
    sources: list[str]  # the names of the batches that it waits for
    ranks: int = 1  # of MPI, for each run of a program


def _batched(jobs: AnyJobs) -> Iterator[list[AnyJob]]:
    """Puts short jobs together, the longest first so that a batch's workers end at one time."""
    batch, seconds = list[AnyJob](), 0.0
    for job, cost in sorted(jobs, key=lambda pair: -pair[1].seconds):
        if not cost.is_short or cost.threads > 1:
            yield [job]
            continue
        batch.append(job)
        seconds += cost.seconds
        if seconds > BATCH_SECONDS:
            yield batch
            batch, seconds = [], 0.0
    if batch:
        yield batch


def _batches(planned: AnyJobs, measured: AnyJobs) -> dict[str, JobBatch]:
    """The plan alone decides on the batches, or else a second run would find others to do."""
    costs = {job.name: cost for job, cost in (*planned, *measured)}
    sources_of = {job.name: job.survey.sources for job, _ in simulated(planned) if job.survey}
    surveys = [(job, cost) for job, cost in planned if job.name in sources_of]
    others = [(job, cost) for job, cost in planned if job.name not in sources_of]
    batches, batch_of = {}, dict[str, str]()
    for jobs in (*_batched(others), *_batched(surveys)):
        names = [job.name for job in jobs]
        name = names[0] if len(jobs) == 1 else f"{len(jobs)}-jobs-{digest(names)[:12]}"
        batch_of |= dict.fromkeys(names, name)
        sources = [source for name in names for source in sources_of.get(name, ())]
        batches[name] = JobBatch(
            descriptions=[job.to_json() if isinstance(job, Job) else job for job in jobs],
            stores=[job.store for job in jobs],
            costs=[costs[job.name] for job in jobs],
            sources=sorted({batch_of[source] for source in sources}),
            ranks=jobs[0].splitting.ranks if isinstance(jobs[0], ProgramJob) else 1,
        )
    return batches


@dataclass(frozen=True)
class FrozenStudy:
    name: str
    batches: dict[str, JobBatch]
    figures: list[Figure]
    request: str  # as JSON
    settings: ReportSettings
    summary_cost: Cost
    advice_cost: Cost
    rounds: AnyRounds | None

    @classmethod
    def of(cls, plan: AnyPlan, measured: AnyJobs = ()) -> Self:
        """`measured` holds better costs for some of the plan's jobs."""
        return cls(
            name=plan.loaded.study.name,
            batches=_batches(list(plan.jobs()), measured),
            figures=list_figures(plan),
            request=request_of(plan).model_dump_json(),
            settings=ReportSettings.of(plan),
            summary_cost=plan.summary_cost,
            advice_cost=plan.advice_cost,
            rounds=rounds_of(plan, measured),
        )

    @property
    def stores(self) -> list[str]:
        return [store for batch in self.batches.values() for store in batch.stores]

    def grown(self, tally: Tally) -> tuple[Self, AnyJobs]:
        """Returns the study after another round, and that round's jobs."""
        assert self.rounds
        known, stage = set(self.stores), stage_at(self.rounds, tally, read_request(self.request))
        added = [(job, cost) for job, cost in stage.jobs if job.store not in known]
        measured = with_measured_costs(self.rounds, added)
        study = replace(
            self,
            batches=self.batches | _batches(added, measured),
            request=stage.request.model_dump_json(),
            summary_cost=stage.summary_cost,
        )
        return study, measured

    @property
    def results(self) -> str:
        return f"results/{self.name}"

    @property
    def stamp(self) -> str:
        """A digest of all that the verdict depends on."""
        return digest([__version__, self.request, self.settings.model_dump_json()])

    def update_markers(self, results: Path) -> None:
        """Leaves a marker for just those batches that have all their stores."""
        for name, batch in self.batches.items():
            marker = results / MARKER.format(batch=name)
            with suppress(OSError):
                if not all((results / store).exists() for store in batch.stores):
                    marker.unlink()
                elif not marker.exists():
                    marker.parent.mkdir(exist_ok=True)
                    marker.touch()
