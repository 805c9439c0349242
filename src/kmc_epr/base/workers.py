"""Shares a job's cores among its tasks: worker processes first, then threads within each."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from kmc_epr.base.errors import KmcEprError

Result = TypeVar("Result")

_task: Callable[[int, int], Any]


def _begin_worker(task: Callable[[int, int], Any], parent: int) -> None:
    global _task
    _task = task

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _run_task(number: int, threads: int) -> Any:
    return _task(number, threads)


def share_cores(task: Callable[[int, int], Result], count: int, cores: int) -> list[Result]:
    """`task(number, threads)` for each number below `count`, on at most `cores` cores."""
    workers = 1 if multiprocessing.current_process().daemon else min(count, cores)
    if workers == 1:
        return [task(number, cores) for number in range(count)]
    # Forked workers keep the tables and loaded kernels, and need no __main__ guard in the caller.
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(workers, context, _begin_worker, (task, os.getpid())) as pool:
        try:
            return list(pool.map(_run_task, range(count), [cores // workers] * count))
        except BrokenProcessPool as error:
            raise KmcEprError("a worker process was killed, perhaps for lack of memory") from error
