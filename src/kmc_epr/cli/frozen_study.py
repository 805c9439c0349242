"""All that the workflow's rules need to know of a study, as plain data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from kmc_epr.present.figures.catalogue import Figure, list_figures
from kmc_epr.present.report.settings import ReportSettings
from kmc_epr.results.request import SummaryRequest
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.plan import Plan
from kmc_epr.study.point import digest


class FrozenJob(NamedTuple):
    description: str  # as JSON
    store: str
    sources: tuple[str, ...]  # the names of the jobs that it waits for
    cost: Cost


@dataclass(frozen=True)
class FrozenStudy:
    name: str
    jobs: dict[str, FrozenJob]
    figures: list[Figure]
    request: str  # as JSON
    settings: ReportSettings
    summary_cost: Cost
    advice_cost: Cost

    @classmethod
    def of(cls, plan: Plan, measured: Iterable[tuple[Job, Cost]] = ()) -> Self:
        """`measured` holds better costs for some of its jobs."""
        costs = {job.name: cost for job, cost in measured}
        jobs = {
            job.name: FrozenJob(
                job.to_json(),
                job.store,
                job.survey.sources if job.survey else (),
                costs.get(job.name, cost),
            )
            for job, cost in plan.jobs()
        }
        return cls(
            name=plan.loaded.study.name,
            jobs=jobs,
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
        """It changes with anything that the verdict depends on."""
        return digest([self.request, self.settings.model_dump_json()])
