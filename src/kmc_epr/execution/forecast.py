"""What is left of a study, what that will take, and whether this machine can do it."""

from dataclasses import dataclass
from pathlib import Path

from kmc_epr.base import machine
from kmc_epr.base.amounts import DAY, duration, size
from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.cost import Cost
from kmc_epr.study.jobs import Job
from kmc_epr.study.plan import Plan

LONGEST_RUN = 200 * DAY  # within a factor of 3, it may take years
CLUSTER_CORES = 1600  # as many as our profiles ask for at once


@dataclass(frozen=True)
class Forecast:
    jobs: list[tuple[Job, Cost]]  # those still to run
    presenting: Cost  # the summary, the figures and the report

    @property
    def disk_mb(self) -> float:
        return sum(cost.disk_mb for _, cost in self.jobs) + self.presenting.disk_mb

    @property
    def job_mb(self) -> float:
        """The memory of the largest job."""
        return max((cost.memory_mb for _, cost in self.jobs), default=0.0)

    def seconds_on(self, cores: int) -> float:
        costs = [cost for _, cost in self.jobs]
        longest = max((own.seconds / min(own.threads, cores) for own in costs), default=0.0)
        return max(sum(own.seconds for own in costs) / cores, longest) + self.presenting.seconds

    def cores_that_fit(self, cores: int) -> int:
        """Fewer, if as many jobs as these cores run at once would not fit in memory."""
        memory, used = machine.memory_mb(), 0
        for _, cost in sorted(self.jobs, key=lambda own: -own[1].memory_mb / own[1].threads):
            memory -= cost.memory_mb
            if used >= cores or memory < 0:
                return max(min(used, cores), 1)
            used += cost.threads
        return cores

    def excesses(self, cores: int | None, results: Path | None) -> list[str]:
        """No `cores` stands for a cluster, and no `results` for a run that writes none."""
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
        return found

    def refuse_excess(self, cores: int | None, results: Path | None, insist: str) -> None:
        """`insist` is how the user can go on all the same."""
        if found := self.excesses(cores, results):
            raise KmcEprError("\n".join([*found, f"To go on all the same, add {insist}."]))


def rough_forecast(plan: Plan, results: Path | None = None) -> Forecast:
    """By formulas alone, for the jobs that have no store in `results` yet."""
    jobs = [own for own in plan.jobs() if not (results and (results / own[0].store).exists())]
    summary = plan.summary_cost
    seconds = summary.seconds + plan.advice_cost.seconds
    return Forecast(jobs, Cost(seconds, summary.memory_mb, summary.disk_mb))


def measured(forecast: Forecast) -> Forecast:
    """With times from a pilot."""
    if not any(job.runs_chains for job, _ in forecast.jobs):
        return forecast
    from kmc_epr.execution.pilot import piloted

    return Forecast(piloted(forecast.jobs), forecast.presenting)


def guard(plan: Plan, cores: int | None, results: Path | None, insist: str) -> Forecast:
    """Refuses a run that is too large. It spares the pilot where the formulas leave no doubt."""
    forecast = rough_forecast(plan, results)
    if not plan.loaded.is_forced:
        if forecast.seconds_on(cores or CLUSTER_CORES) > DAY:
            forecast = measured(forecast)
        forecast.refuse_excess(cores, results, insist)
    return forecast
