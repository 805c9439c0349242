"""How the threads of one kernel call share out a window's lanes, and wait for each other."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import atomic_increment, atomic_load, u64, yield_processor

SPINS_BEFORE_YIELD = 2000
SPACING = 16  # words between counters, so that no two share a cache line
ARRIVALS = 0  # the counter of the barrier


class Teammate(NamedTuple):
    """One thread's place in its team."""

    thread: int
    threads: int
    lanes: int
    counters: Array  # shared: ARRIVALS, and each thread's lanes claimed in even and odd windows


def run_team(pool: Executor, threads: int, lanes: int, run: Callable[[Teammate], Any]) -> list[Any]:
    """Call `run` in each thread at once, and return the results."""
    counters = np.zeros(SPACING * (1 + 2 * threads), np.int64)
    others = [pool.submit(run, Teammate(n, threads, lanes, counters)) for n in range(1, threads)]
    return [run(Teammate(0, threads, lanes, counters)), *map(Future.result, others)]


@helper
def _claims_counter(thread: int, window: int) -> int:
    return SPACING * (1 + 2 * thread + (window & 1))


@subroutine
def claim_lane(mate: Teammate, window: int) -> int:
    """A lane that no thread has yet claimed in this window, or the number of lanes if none is left.

    A thread takes its own lanes, which its cache may still hold, and then helps the others.
    """
    for turn in range(mate.threads):
        thread = (mate.thread + turn) % mate.threads
        claimed = atomic_increment(mate.counters, _claims_counter(thread, window))
        lane = mate.lanes * thread // mate.threads + claimed
        if lane < mate.lanes * (thread + 1) // mate.threads:
            return lane
    return mate.lanes


@subroutine
def wait_for_all(mate: Teammate) -> None:
    if mate.threads > 1:
        everyone = (atomic_increment(mate.counters, ARRIVALS) // mate.threads + 1) * mate.threads
        spins = 0
        while atomic_load(mate.counters, ARRIVALS) < everyone:
            spins += 1
            if spins > SPINS_BEFORE_YIELD:
                yield_processor()


@helper
def end_window(mate: Teammate, window: int) -> None:
    mate.counters[u64(_claims_counter(mate.thread, window + 1))] = 0
    wait_for_all(mate)
