"""A rough formula for a job's time, memory and disk: for clusters' requests, and the guard on size.

Its constants are those of a recent x86 core. It cannot know how active a model will be, so it gives
the time at the fastest move's rate, and at the slowest's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from pathlib import Path

from kmc_epr.base import machine
from kmc_epr.base.amounts import DAY, HOUR, MINUTE, duration, size
from kmc_epr.base.errors import KmcEprError
from kmc_epr.simulator.system import System
from kmc_epr.simulator.tuning import least_cost

BASE_MB, STORE_MB = 300, 0.2  # Python with our libraries; some forty small files
SLOT_BYTES, SITE_BYTES, SAMPLE_BYTES = 16, 32, 300
CHAIN_SECONDS, SAMPLE_SECONDS = 2e-3, 60e-6  # in Python
SITE_SECONDS, BOND_SECONDS = 30e-9, 4e-9  # to measure a sample; to find a step's length by nstop
ADVICE_SECONDS, ADVICE_WORKERS, ADVICE_MB = 10.0, 8, 4000  # for one set-up; the most for all

ROUND_JOB_SECONDS = 30.0  # a round's chains are cut into jobs this long, for more cores to share
LONGEST_FIRST_REQUEST = 12 * HOUR  # a queue may refuse more, and a retry goes on from a checkpoint
LONGEST_RUN = 200 * DAY
CLUSTER_CORES = 1600  # as many as our profiles ask for at once


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one core
    memory_mb: float
    disk_mb: float = STORE_MB
    threads: int = 1
    least_seconds: float = 0.0  # if only the slowest moves happen

    @property
    def is_short(self) -> bool:
        return self.seconds < MINUTE

    def times(self, share: float) -> "Cost":
        """The cost of the same job with this share of its chains."""
        disk_mb = STORE_MB + share * (self.disk_mb - STORE_MB)
        seconds, least = share * self.seconds, share * self.least_seconds
        return Cost(seconds, self.memory_mb, disk_mb, self.threads, least)

    def minutes_to_request(self, attempt: int) -> int:
        """There is a margin, and time to compile the kernels."""
        seconds = min(3 * self.seconds + 3 * MINUTE, LONGEST_FIRST_REQUEST)
        return ceil(seconds / MINUTE) * 2 ** (attempt - 1)

    def mb_to_request(self, attempt: int) -> int:
        # Rounded, so that jobs of about one size ask for the same.
        return 256 * ceil((1.5 * self.memory_mb + 400) / 256) * 2 ** (attempt - 1)


def chains_cost(
    system: System, time: float, samples: int, kept: int, chains: int, threads: int
) -> Cost:
    """The cost of chains that run for this time, and keep the lattices of `kept` samples."""
    rates, sites = system.rates, system.lattice.sites

    def seconds_at(rate: float) -> float:
        moving = least_cost(system, rate) * time
        if system.nstop:
            steps = time * rate * rates.slots_per_site / system.nstop
            moving += steps * system.lattice.bonds * BOND_SECONDS
        return chains * (CHAIN_SECONDS + moving + samples * (SAMPLE_SECONDS + SITE_SECONDS * sites))

    expected = rates.expected_rate(time)
    held = samples * max(system.extras.lags, default=0) / time  # lattices, for the overlaps
    in_memory = SLOT_BYTES * system.slots + (SITE_BYTES + held) * sites
    stored = samples * SAMPLE_BYTES + (1 + kept) * rates.stored_bytes * sites
    return Cost(
        seconds=seconds_at(expected),
        memory_mb=BASE_MB + min(threads, chains) * in_memory / 1e6,
        disk_mb=STORE_MB + chains * stored / 1e6,
        threads=threads,
        least_seconds=seconds_at(min(rates.smallest_rate, expected)),
    )


def presenting_cost(costs: Sequence[Cost]) -> Cost:
    """The cost of a round's decision, the summary or a figure, after these jobs."""
    disk_mb = sum(cost.disk_mb for cost in costs)
    in_memory = min(4 * disk_mb, 4000)  # only one point's samples are loaded at a time
    return Cost(MINUTE + 0.5 * len(costs) + 0.1 * disk_mb, 2 * BASE_MB + in_memory)


def advice_cost(setups: int, costs: Sequence[Cost]) -> Cost:
    """The cost of the advice, which confirms a Δt for several set-ups side by side."""
    each_mb = max(cost.memory_mb for cost in costs) + BASE_MB
    workers = max(min(setups, ADVICE_WORKERS, int(ADVICE_MB / each_mb)), 1)
    return Cost(
        presenting_cost(costs).seconds + ADVICE_SECONDS * setups, workers * each_mb, threads=workers
    )


def refuse_excess(
    costs: Sequence[Cost],
    cores: int | None,
    results: Path | None,
    insist: str,
    other_faults: Sequence[str] = (),
) -> None:
    """Refuses jobs that are too large, and names `insist` as the way to go on all the same.

    No `cores` stands for a cluster, and no `results` for a run that writes none.
    """
    found, largest = [*other_faults], max((cost.memory_mb for cost in costs), default=0)
    if cores and largest > (memory := machine.memory_mb()):
        found.append(
            f"a job needs about {size(largest)} of memory, and this machine has "
            f"{size(memory)}: use a smaller lattice, wider cells or fewer threads, or a cluster"
        )
    disk_mb = sum(cost.disk_mb for cost in costs)
    if results and disk_mb > (free := machine.free_disk_mb(results)):
        found.append(
            f"the results need about {size(disk_mb)} of disk, and {size(free)} is free: "
            "make room, or sample less often"
        )
    side_by_side = min(cores or CLUSTER_CORES, sum(cost.threads for cost in costs)) or 1
    if (seconds := sum(cost.least_seconds for cost in costs) / side_by_side) > LONGEST_RUN:
        where = f"{cores} core(s)" if cores else "a cluster"
        found.append(
            f"the run would take {duration(seconds)} or more on {where}: shorten run.time, or "
            "lower the fastest rates"
        )
    if found:
        raise KmcEprError("\n".join([*found, f"To go on all the same, add {insist}."]))


def cores_that_fit(costs: Sequence[Cost], cores: int) -> int:
    """These cores, or fewer if the jobs that they run at once would not fit in memory."""
    memory, used = machine.memory_mb(), 0
    for cost in sorted(costs, key=lambda cost: -cost.memory_mb / cost.threads):
        memory -= cost.memory_mb
        if used >= cores or memory < 0:
            return max(min(used, cores), 1)
        used += cost.threads
    return cores
