"""How the threads of one kernel call share out a window's lanes, and wait for each other."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import atomic_increment, atomic_load, u64, yield_processor

SPINS_BEFORE_YIELD = 2000
SPACING = 16  # words between counters, so that no two share a cache line


def run_team(pool: Executor, threads: int, run: Callable[[Array, int, int], Any]) -> list[Any]:
    """Calls `run` with a board, a thread's number and their count, in each thread.

    The board has the barrier's counter, and for even and odd windows one of each thread's lanes.
    """
    board = np.zeros(SPACING * (1 + 2 * threads), np.int64)
    others = [pool.submit(run, board, thread, threads) for thread in range(1, threads)]
    return [run(board, 0, threads), *(other.result() for other in others)]


@helper
def _counter(thread: int, window: int) -> int:
    return SPACING * (1 + 2 * thread + (window & 1))


@helper
def claim_lane(
    board: Array, threads: int, thread: int, window: int, lanes: int, previous: int
) -> int:
    """The next lane to run after `previous` (−1 at first), or −1 when none is left.

    A thread takes its own lanes, which its cache may still hold, and then helps the others.
    """
    if threads == 1:
        return previous + 1 if previous + 1 < lanes else -1
    for turn in range(threads):
        other = (thread + turn) % threads
        lane = lanes * other // threads + atomic_increment(board, _counter(other, window))
        if lane < lanes * (other + 1) // threads:
            return lane
    return -1


@helper
def wait_for_all(board: Array, threads: int) -> None:
    if threads > 1:
        everyone = (atomic_increment(board, 0) // threads + 1) * threads
        spins = 0
        while atomic_load(board, 0) < everyone:
            spins += 1
            if spins > SPINS_BEFORE_YIELD:
                yield_processor()


@helper
def end_window(board: Array, threads: int, thread: int, window: int) -> None:
    board[u64(_counter(thread, window + 1))] = 0
    wait_for_all(board, threads)
