"""Shares a job's cores among its tasks: worker processes first, then threads within each."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from kmc_epr.base.errors import KmcEprError

Result = TypeVar("Result")

_task: Callable[[int, int], Any]


def die_at_ctrl_c() -> None:
    """Python's own handler would wait for a kernel to return. Checkpoints survive any kill."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def when_orphaned(parent: int, end: Callable[[], object]) -> None:
    """Calls `end`, from a thread, once this process's parent has gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        end()

    threading.Thread(target=watch, daemon=True).start()


def _begin_worker(task: Callable[[int, int], Any], parent: int) -> None:
    global _task
    _task = task
    die_at_ctrl_c()
    when_orphaned(parent, lambda: os._exit(1))


def _run_task(number: int, threads: int) -> Any:
    return _task(number, threads)


def share_cores(task: Callable[[int, int], Result], count: int, cores: int) -> list[Result]:
    """`task(number, threads)` for each number below `count`, on at most `cores` cores."""
    workers = 1 if multiprocessing.current_process().daemon else min(count, cores)
    if workers <= 1:
        return [task(number, cores) for number in range(count)]
    # Forked workers keep the tables and loaded kernels, and need no __main__ guard in the caller.
    context = multiprocessing.get_context("fork")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, _begin_worker, (task, os.getpid())) as pool:
        try:
            return list(pool.map(_run_task, range(count), [cores // workers] * count))
        except BrokenProcessPool as error:
            raise KmcEprError("a worker process was killed, perhaps for lack of memory") from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # or else the pool would wait for their tasks
            raise
