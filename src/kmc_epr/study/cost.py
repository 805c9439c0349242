"""Predicts a job's time, memory and disk, for `kmc-epr check` and for cluster requests.

The constants are rough fits to a recent x86 core. A chain's time assumes thinning, which is far too
long for stiff models; run/pilot.py replaces it with a measured one.
"""

from dataclasses import dataclass
from heapq import nlargest
from math import ceil

import numpy as np

from kmc_epr.methods.protocol import Effort, Solver, Surveyor, Task
from kmc_epr.methods.registry import watchers
from kmc_epr.simulator.system import System
from kmc_epr.simulator.tuning import RUNS, least_cost
from kmc_epr.study.jobs import Job

START_UP_SECONDS = 0.25  # of a job in a batch: mostly to write its store
SHARING_SECONDS = 1.3  # less work than this would leave more cores idle
COMPILE_SECONDS = 20.0
BASE_MB = 250
STORE_MB = 0.2  # some forty small files
CHAIN_SECONDS, CALL_SECONDS = 2e-3, 60e-6  # in Python: for a chain, and for each given time
SITE_SECONDS, BOND_SECONDS = 30e-9, 4e-9  # to make a start or a copy; to read a step's propensities
READING_BYTES = 20  # of a site, under nstop
SHORT_JOB_SECONDS = 60.0
ADVICE_SECONDS = 10.0  # for one set-up
REPORT_WORKERS, MOST_REPORT_WORKERS, MOST_REPORT_MB = 2, 8, 4000


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one core
    memory_mb: float
    disk_mb: float
    threads: int = 1  # as many of run.threads as the job can use

    @property
    def work_seconds(self) -> float:
        """The seconds of a job beyond its start."""
        return self.seconds - START_UP_SECONDS

    @property
    def is_short(self) -> bool:
        return self.seconds < SHORT_JOB_SECONDS

    def minutes_to_request(self, attempt: int) -> int:
        spare = 0 if self.is_short else 5
        return ceil((3 * self.seconds + 2 * COMPILE_SECONDS) / 60 + spare) * 2 ** (attempt - 1)

    def mb_to_request(self, attempt: int) -> int:
        # Rounded, so that jobs of about one size ask for the same.
        return 256 * ceil((1.5 * self.memory_mb + 400) / 256) * 2 ** (attempt - 1)


def solving_cost(solver: Solver, task: Task) -> Cost:
    effort = solver.cost(task)
    return Cost(START_UP_SECONDS + effort.seconds, BASE_MB + effort.bytes / 1e6, STORE_MB)


def surveying_cost(surveyor: Surveyor, task: Task, job: Job) -> Cost:
    """The most that a survey takes; it stops early once it is accurate enough."""
    bytes_used = surveyor.cost(task).bytes + _simulator_bytes(task.system)
    assert job.survey
    seconds = START_UP_SECONDS + job.survey.budget
    if job.is_transient:
        seconds += RUNS * chain_seconds(job, task.system)
        bytes_used += (
            RUNS * task.system.lattice.sites * np.dtype(task.system.rates.state_type).itemsize
        )
    return Cost(seconds, BASE_MB + bytes_used / 1e6, STORE_MB)


def _simulator_bytes(system: System) -> float:
    rows = system.slots / system.partition.narrowest[-1]
    per_slot = 14 if system.rates.has_pair_moves else 9
    per_site = system.rates.working_bytes + (READING_BYTES if system.nstop else 0)
    return per_site * system.lattice.sites + per_slot * system.slots + 8 * rows


def _profile_bins(job: Job) -> int:
    return 2 * min(job.point.partition.narrowest[0], 32)


def chain_seconds(job: Job, system: System, mean_rate: float | None = None) -> float:
    """The time to simulate one chain, at this mean rate per slot or else at the expected one."""
    mean_rate = mean_rate or system.rates.expected_rate(job.duration)
    seconds = CHAIN_SECONDS + SITE_SECONDS * system.lattice.sites
    seconds += (moving := least_cost(system, mean_rate) * job.duration)
    if job.times:
        seconds += CALL_SECONDS * job.samples
    if system.nstop:
        steps = job.duration * mean_rate * system.rates.slots_per_site / system.nstop
        seconds += steps * BOND_SECONDS * system.lattice.bonds
        if job.is_transient:  # a copy makes each sample's cut step
            copying = 4 * CALL_SECONDS + SITE_SECONDS * system.lattice.sites
            seconds += job.samples * (copying + moving / max(steps, 1) / 2)
    return seconds


def _overlaps_effort(job: Job) -> Effort:
    """A chain holds on to the lattices of the longest lag."""
    if not (lags := job.point.extras.lags):
        return Effort()
    sites, held = job.point.lattice.sites, len(lags) + job.samples * max(lags) / job.duration
    site_bytes = np.dtype(job.point.rates().state_type).itemsize
    return Effort(job.samples * len(lags) * (20e-6 + 1e-9 * sites), held * sites * site_bytes)


def measuring_effort(job: Job, task: Task) -> Effort:
    """What all that watches one chain costs together."""
    efforts = [method.cost(task) for method in watchers(job.methods, task.system)]
    return Effort(*map(sum, zip(*efforts, _overlaps_effort(job), strict=True)))


def sampling_cost(job: Job, task: Task, threads: int) -> Cost:
    system, chains, effort = task.system, job.chain_count, measuring_effort(job, task)
    seconds = chains * (chain_seconds(job, system) + effort.seconds)
    if seconds < SHARING_SECONDS:
        threads = 1
    bytes_per_worker = _simulator_bytes(system) + effort.bytes
    stored = job.samples * (90 + 4 * _profile_bins(job))
    stored += ceil(system.rates.stored_bytes * system.lattice.sites) * (1 + len(job.kept_samples))
    return Cost(
        seconds=START_UP_SECONDS + effort.set_up_seconds + seconds,
        memory_mb=BASE_MB + min(threads, chains) * (50 + bytes_per_worker / 1e6),
        disk_mb=STORE_MB + chains * stored / 1e6,
        threads=threads,
    )


def batch_cost(costs: list[Cost], threads: int) -> Cost:
    """The most that a batch of jobs takes, with a worker process for each thread."""
    workers = min(threads, len(costs))
    longest = max(cost.seconds for cost in costs)
    return Cost(
        seconds=longest + (sum(cost.seconds for cost in costs) - longest) / workers,
        memory_mb=sum(nlargest(workers, (cost.memory_mb for cost in costs))),
        disk_mb=sum(cost.disk_mb for cost in costs),
    )


def summary_cost(jobs_by_point: list[list[Job]]) -> Cost:
    """The cost of the summary, which holds one point's samples at a time, and of presenting it."""
    values = [
        sum(j.chain_count * j.samples * (12 + _profile_bins(j)) for j in jobs if j.runs_chains)
        for jobs in jobs_by_point
    ]
    seconds = 12 + 0.03 * sum(map(len, jobs_by_point)) + 2e-7 * sum(values)
    return Cost(
        seconds, 2 * BASE_MB + 0.1 * len(values) + 20e-6 * max(values), 4 + 0.01 * len(values)
    )


def advice_cost(setups: int, largest_job: Cost) -> Cost:
    """The cost of the report's job, which confirms a Δt for several set-ups side by side."""
    mb_each = largest_job.memory_mb + 150
    workers = max(min(setups, MOST_REPORT_WORKERS, int(MOST_REPORT_MB / mb_each)), REPORT_WORKERS)
    return Cost(ADVICE_SECONDS * setups, workers * mb_each, 0.0, workers)
