"""Predicts a job's time, memory and disk, for `kmc-epr check` and for cluster requests.

The constants are rough fits to the machine in docs/performance.md. Times assume thinning, so they
are an upper estimate for stiff models.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from kmc_epr.methods.exact.matrices import stationary_law
from kmc_epr.models.tables import RateTables
from kmc_epr.simulator.tuning import seconds_per_time
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job
from kmc_epr.study.reach import state_count

START_UP_SECONDS = 1.3
COMPILE_SECONDS = 20.0
BASE_MB = 250
STORE_MB = 0.2  # some forty small files
SHORT_JOB_SECONDS = 60.0


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one core
    memory_mb: float
    disk_mb: float
    threads: int = 1  # as many of run.threads as the job can use

    @property
    def is_short(self) -> bool:
        return self.seconds < SHORT_JOB_SECONDS

    def minutes_to_request(self, attempt: int) -> int:
        spare = 0 if self.is_short else 5
        return ceil((3 * self.seconds + 2 * COMPILE_SECONDS) / 60 + spare) * 2 ** (attempt - 1)

    def mb_to_request(self, attempt: int) -> int:
        # Rounded, so that jobs of about one size ask for the same.
        return 256 * ceil((1.5 * self.memory_mb + 400) / 256) * 2 ** (attempt - 1)


def _estimator_seconds(system: System) -> float:
    """Per sample."""
    tables, bonds, order = system.tables, system.lattice.cut_bonds, system.scheme.order
    targets_per_bond = (2 * tables.dimension) ** (order - 2) * (order - 1)
    if tables.splits_into_clusters:
        return bonds * targets_per_bond * (6e-9 if len(tables.states) == 2 else 30e-9)
    partners = len(tables.channels.axis) * (2 * tables.dimension if tables.reads_neighbours else 1)
    return bonds * 2e-6 * partners * (10 * partners) ** (order - 2)


def _typical_site(tables: RateTables) -> tuple[float, float]:
    """A rough event rate and entropy of one site, with each move at its geometric mean rate."""
    channels, count = tables.channels, len(tables.states)
    rates = np.full((count, count), 1e-9 * tables.largest_rate)
    for channel, state in np.ndindex(len(channels.axis), count):
        block = channels.rates[channels.base[channel, state, state] :][: tables.site_block]
        if block.any():
            target = state ^ channels.change[channel, state, state, 0]
            rates[state, target] += np.exp(np.log(block[block > 0]).mean())
    law = stationary_law(rates)
    return float(law @ rates.sum(axis=1)), float(-law @ np.log(law))


def _direct_seconds(job: Job, system: System) -> float:
    lattice, (rate, entropy) = system.lattice, _typical_site(system.tables)
    cell = prod(lattice.cell_shape)
    around = 2 * len(lattice.cut_axes) * cell // lattice.width
    lookups = 2 * job.steps * min(1.0, around * rate * system.dt / 2) * lattice.sites / cell
    # Entries are remembered, so only the different ones cost: few, if the model is ordered.
    different = min(lookups, 100 * np.exp(entropy * (2 * cell + around)))
    entry = len(system.tables.states) ** cell * cell * 3e-8
    return job.steps * lattice.sites * 2e-10 + lookups * 1e-7 + different * entry


def exact_cost(job: Job) -> Cost:
    states = min(state_count(job.point), 2**13)
    seconds = START_UP_SECONDS + 1e-6 * states**2
    return Cost(seconds, BASE_MB + 50e-6 * states**2, STORE_MB)


def sampling_cost(job: Job, system: System, threads: int) -> Cost:
    lattice, chains = system.lattice, len(job.starts)
    per_time = min(seconds_per_time(system, system.tables.largest_rate).values())
    seconds = per_time * job.steps * system.dt + lattice.sites * (0.5e-9 * job.samples + 3e-8)
    bytes_per_worker = 12 * lattice.sites + 9 * system.slots + 16 * system.slots / lattice.width
    if {"expansion", "printed"} & set(job.methods):
        seconds += job.samples * _estimator_seconds(system)
        bytes_per_worker += (
            lattice.cut_bonds * 80 * (3 * lattice.dimension) ** (system.scheme.order - 2)
        )
    if "direct" in job.methods:
        seconds += _direct_seconds(job, system)
    if chains * seconds < START_UP_SECONDS:  # more cores would only idle
        threads = 1
    stored = chains * (job.samples * (90 + 8 * min(lattice.width, 32)) + lattice.sites / 4)
    return Cost(
        seconds=START_UP_SECONDS + chains * seconds,
        memory_mb=BASE_MB + min(threads, chains) * (50 + bytes_per_worker / 1e6),
        disk_mb=STORE_MB + stored / 1e6,
        threads=threads,
    )


def summary_cost(jobs_by_point: list[list[Job]]) -> Cost:
    """Aggregation, which holds one point's samples at a time, with the figures and the report."""
    values = [
        sum(len(job.starts) * job.samples * (12 + 2 * min(job.point.width, 32)) for job in jobs)
        for jobs in jobs_by_point
    ]
    seconds = 20 + 0.03 * sum(map(len, jobs_by_point)) + 2e-7 * sum(values)
    return Cost(
        seconds, 2 * BASE_MB + 0.1 * len(values) + 20e-6 * max(values), 4 + 0.01 * len(values)
    )
