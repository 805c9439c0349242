"""Shares a job's cores among its tasks: worker processes first, then threads within each."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeVar

from kmc_epr.base.errors import KmcEprError

Result = TypeVar("Result")

WAITING_SECONDS = 0.25

_task: Callable[[int, int], Any]


def die_at_ctrl_c() -> None:
    """Python's own handler would wait for a kernel to return. Checkpoints survive any kill."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _signal_descendants(pid: int, number: int) -> None:
    """MPI puts its ranks in process groups of their own, which no signal to ours would reach."""
    import psutil

    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.send_signal(number)


def signal_family(pid: int, number: int) -> None:
    """Signals a process and all that it has started."""
    _signal_descendants(pid, number)
    with suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)


def signal_group(leader: int, number: int) -> None:
    """The same, and also those of its process group whose parents have gone."""
    _signal_descendants(leader, number)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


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
    when_orphaned(parent, lambda: signal_family(os.getpid(), signal.SIGKILL))


def _run_task(number: int, threads: int) -> Any:
    return _task(number, threads)


def _result(future: Future[Result], meanwhile: Callable[[], None]) -> Result:
    meanwhile()
    while not wait([future], WAITING_SECONDS).done:
        meanwhile()
    return future.result()


def share_cores(
    task: Callable[[int, int], Result],
    count: int,
    cores: int,
    meanwhile: Callable[[], None] = lambda: None,
) -> list[Result]:
    """`task(number, threads)` for each number below `count`, on at most `cores` cores.

    This process calls `meanwhile` now and then, as long as it waits for workers.
    """
    workers = 1 if multiprocessing.current_process().daemon else min(count, cores)
    if workers <= 1:
        return [task(number, cores) for number in range(count)]
    # Forked workers keep the tables and loaded kernels, and need no __main__ guard in the caller.
    context = multiprocessing.get_context("fork")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, _begin_worker, (task, os.getpid())) as pool:
        try:
            futures = [pool.submit(_run_task, number, cores // workers) for number in range(count)]
            return [_result(future, meanwhile) for future in futures]
        except BrokenProcessPool as error:
            raise KmcEprError("a worker process was killed, perhaps for lack of memory") from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                # Or else the pool would wait for their tasks.
                if worker.pid:
                    signal_family(worker.pid, signal.SIGKILL)
            raise
