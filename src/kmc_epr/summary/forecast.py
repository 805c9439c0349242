"""What is left of a study, what that will take, and whether this machine can do it."""

from dataclasses import dataclass, replace
from pathlib import Path

from kmc_epr.base import machine
from kmc_epr.base.amounts import DAY, duration, size
from kmc_epr.base.errors import KmcEprError
from kmc_epr.methods.registry import only_compare
from kmc_epr.programs.loading import AnyPlan
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.summary.any_study import AnyJobs, simulated

LONGEST_RUN = 200 * DAY  # within a factor of 3, it may take years
CLUSTER_CORES = 1600  # as many as our profiles ask for at once


def side_by_side(costs: list[Cost], cores: int) -> float:
    """The seconds that jobs take on so many cores."""
    longest = max((cost.seconds / min(cost.threads, cores) for cost in costs), default=0.0)
    return max(sum(cost.seconds for cost in costs) / cores, longest)


@dataclass(frozen=True)
class Forecast:
    jobs: AnyJobs  # those still to run
    presenting: Cost  # the summary, the figures and the report

    @property
    def disk_mb(self) -> float:
        return sum(cost.disk_mb for _, cost in self.jobs) + self.presenting.disk_mb

    @property
    def job_mb(self) -> float:
        """The memory of the largest job."""
        return max((cost.memory_mb for _, cost in self.jobs), default=0.0)

    def seconds_on(self, cores: int) -> float:
        return side_by_side([cost for _, cost in self.jobs], cores) + self.presenting.seconds

    def cores_that_fit(self, cores: int) -> int:
        """These cores, or fewer if the jobs that they run at once would not fit in memory."""
        memory, used = machine.memory_mb(), 0
        for _, cost in sorted(self.jobs, key=lambda pair: -pair[1].memory_mb / pair[1].threads):
            memory -= cost.memory_mb
            if used >= cores or memory < 0:
                return max(min(used, cores), 1)
            used += cost.threads
        return cores

    def refuse_excess(self, cores: int | None, results: Path | None, insist: str) -> None:
        """Refuses a run that is too large, and names `insist` as the way to go on all the same.

        No `cores` stands for a cluster, and no `results` for a run that writes none.
        """
        found = []
        if cores and self.job_mb > (memory := machine.memory_mb()):
            found.append(
                f"a job needs about {size(self.job_mb)} of memory, and this machine has "
                f"{size(memory)}: use a smaller lattice, wider cells or fewer threads, or a cluster"
            )
        if results and self.jobs and self.disk_mb > (free := machine.free_disk_mb(results)):
            found.append(
                f"the results need about {size(self.disk_mb)} of disk, and {size(free)} is free: "
                "make room, or sample less often"
            )
        if (seconds := self.seconds_on(cores or CLUSTER_CORES)) > LONGEST_RUN:
            where = f"{cores} core(s)" if cores else "a cluster"
            found.append(
                f"the run would take about {duration(seconds)} on {where}: shorten run.time, or "
                "lower the fastest rates"
            )
        if found:
            raise KmcEprError("\n".join([*found, f"To go on all the same, add {insist}."]))


def rough_forecast(plan: AnyPlan, results: Path | None = None) -> Forecast:
    """The forecast by formulas alone, for the jobs that have no store in `results` yet."""
    jobs: AnyJobs = list(plan.jobs())
    presenting = plan.summary_cost
    if any(gives_stationary_rates(job) for job, _ in simulated(jobs)):
        presenting = replace(presenting, seconds=presenting.seconds + plan.advice_cost.seconds)
    if results:
        jobs = [(job, cost) for job, cost in jobs if not (results / job.store).exists()]
    return Forecast(jobs, presenting)


def gives_stationary_rates(job: Job) -> bool:
    """Whether the report's advice will go on from this job, by trying further steps."""
    return not (job.is_transient or job.point.is_serial or only_compare(job.methods))


def measured(forecast: Forecast) -> Forecast:
    """The same forecast, with times from a pilot."""
    if not any(job.runs_chains for job, _ in simulated(forecast.jobs)):
        return forecast
    from kmc_epr.run.pilot import piloted

    return Forecast(piloted(simulated(forecast.jobs)), forecast.presenting)


def guard(plan: AnyPlan, cores: int | None, results: Path | None, insist: str) -> Forecast:
    """Refuses a run that is too large. It spares the pilot where the formulas leave no doubt."""
    forecast = rough_forecast(plan, results)
    if not plan.loaded.is_forced:
        if forecast.seconds_on(cores or CLUSTER_CORES) > DAY:
            forecast = measured(forecast)
        forecast.refuse_excess(cores, results, insist)
    return forecast
