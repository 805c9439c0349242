"""Shares a job's cores among its tasks: worker processes first, then threads within each."""

import atexit
import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeVar, cast

from kmc_epr.base.errors import KmcEprError

Result = TypeVar("Result")

_task: Callable[[int, int], Any]


def die_at_ctrl_c() -> None:
    """Python's own handler would wait for a kernel to return. Checkpoints survive any kill."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def kill_family(pid: int) -> None:
    """Kills a process and all that it has started, such as MPI's ranks in groups of their own."""
    import psutil

    with suppress(psutil.Error):
        head = psutil.Process(pid)
        for process in [*head.children(recursive=True), head]:
            with suppress(psutil.Error):
                process.kill()


def die_with_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        kill_family(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def _begin_worker(task: Callable[[int, int], Any], parent: int) -> None:
    global _task
    _task = task
    die_at_ctrl_c()
    die_with_parent(parent)


def _run_task(number: int, threads: int) -> Any:
    return _task(number, threads)


def share_cores(
    task: Callable[[int, int], Result],
    count: int,
    cores: int,
    after_each: Callable[[], object] = lambda: None,
) -> list[Result]:
    """`task(number, threads)` for each number below `count`, on at most `cores` cores."""
    workers = 1 if multiprocessing.current_process().daemon else min(count, cores)
    if workers <= 1:
        results = []
        for number in range(count):
            results.append(task(number, cores))
            after_each()
        return results
    # Forked workers keep the tables and loaded kernels, and need no __main__ guard in the caller.
    context = multiprocessing.get_context("fork")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, _begin_worker, (task, os.getpid())) as pool:
        try:
            futures = [pool.submit(_run_task, number, cores // workers) for number in range(count)]
            for future in as_completed(futures):
                future.result()  # a failure ends all at once
                after_each()
            return [future.result() for future in futures]
        except BrokenProcessPool as error:
            raise KmcEprError("a worker process was killed, perhaps for lack of memory") from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                kill_family(cast(int, worker.pid))  # or else the pool would wait for its task
            raise


def collect_seldom() -> None:
    """Speeds imports and the compiler up, and spares the exit its last collection.

    It is not for jobs, whose garbage can hold large arrays.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
