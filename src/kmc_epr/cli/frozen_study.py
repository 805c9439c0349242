"""All that the workflow's rules need to know of a study, as plain data.

Snakemake runs a study's jobs in batches, since a short job takes less time than its imports. It
deletes a rule's outputs before a rerun and after a failure, so a batch's output is only a marker.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from kmc_epr.present.figures.catalogue import Figure, list_figures
from kmc_epr.present.report.settings import ReportSettings
from kmc_epr.results.request import SummaryRequest
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.plan import Plan
from kmc_epr.study.point import digest

BATCH_SECONDS = 3600.0  # of one core
MARKER = ".batches/{batch}.done"  # in the study's results


class JobBatch(NamedTuple):
    descriptions: list[str]  # of its jobs, as JSON
    stores: list[str]
    costs: list[Cost]
    sources: list[str]  # the names of the batches that it waits for


def _batched(jobs: list[tuple[Job, Cost]]) -> Iterator[list[Job]]:
    """Puts short jobs together, the longest first so that a batch's workers end at one time."""
    batch, seconds = [], 0.0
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


def _batches(plan: Plan, costs: dict[str, Cost]) -> dict[str, JobBatch]:
    """The plan alone decides on the batches, or else a second run would find others to do."""
    surveys = [(job, cost) for job, cost in plan.jobs() if job.survey]
    others = [(job, cost) for job, cost in plan.jobs() if not job.survey]
    batches, batch_of = {}, dict[str, str]()
    for jobs in (*_batched(others), *_batched(surveys)):
        names = [job.name for job in jobs]
        name = names[0] if len(jobs) == 1 else f"{len(jobs)}-jobs-{digest(names)[:12]}"
        batch_of |= dict.fromkeys(names, name)
        sources = [source for job in jobs if job.survey for source in job.survey.sources]
        batches[name] = JobBatch(
            descriptions=[job.to_json() for job in jobs],
            stores=[job.store for job in jobs],
            costs=[costs[job.name] for job in jobs],
            sources=sorted({batch_of[source] for source in sources}),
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

    @classmethod
    def of(cls, plan: Plan, measured: Iterable[tuple[Job, Cost]] = ()) -> Self:
        """`measured` holds better costs for some of the plan's jobs."""
        costs = {job.name: cost for job, cost in (*plan.jobs(), *measured)}
        return cls(
            name=plan.loaded.study.name,
            batches=_batches(plan, costs),
            figures=list_figures(plan),
            request=SummaryRequest.of(plan).model_dump_json(),
            settings=ReportSettings.of(plan),
            summary_cost=plan.summary_cost,
            advice_cost=plan.advice_cost,
        )

    @property
    def results(self) -> str:
        return f"results/{self.name}"

    @property
    def stamp(self) -> str:
        """A digest of all that the verdict depends on."""
        return digest([self.request, self.settings.model_dump_json()])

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
