"""Does a rule's work in another process, with a log.

A short job takes less time than its imports, so a worker process is kept for the next job. Under
conda, `python -m kmc_epr.workflow.workers TASK` does one job in that environment's Python.
"""

import atexit
import gc
import logging
import multiprocessing
import os
import pickle
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from kmc_epr.base.bundled_files import PACKAGE
from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.base.workers import die_at_ctrl_c, die_with_parent

Task = Callable[[], None]

# Workers share the cores, so BLAS gets one. Its sums then do not depend on the machine's size.
ONE_THREAD = {f"{blas}_NUM_THREADS": "1" for blas in ("OMP", "OPENBLAS", "MKL")}
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"
KILLED = "it ended without a word, as when it is killed for lack of memory"
LOG_FORMAT, LOGGED_ERROR = "%(asctime)s %(levelname)s: %(message)s", r"(?ms)^[\d :,-]+ ERROR: (.*)"

log = logging.getLogger("kmc_epr")
_idle: list[ProcessPoolExecutor] = []  # each has one process, so that its death fails one job


def _begin() -> None:
    die_at_ctrl_c()
    atexit.register(gc.freeze)  # spares the exit a collection that costs as much as a short job
    log.setLevel(logging.INFO)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk also fails the log
    # Zarr writes several files at once and raises the first failure. The others would be logged
    # with tracebacks, as exceptions that nobody retrieved.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)


def _begin_worker(parent: int) -> None:
    _begin()
    # Or a library's lock would outlive a killed worker, and Python would warn of it.
    multiprocessing.set_start_method("fork", force=True)
    die_with_parent(parent)


def _problem_in(task: Task, log_file: str) -> str:
    """Does the task, and returns why it failed, or nothing."""
    problem = ""
    try:
        logging.basicConfig(filename=log_file, encoding="utf-8", format=LOG_FORMAT, force=True)
        task()
    except KmcEprError as error:
        problem = str(error)
    except OSError as error:
        problem = describe_os_error(error)
    except MemoryError:
        problem = "out of memory; `kmc-epr check` predicts what a job needs"
    except Exception as error:
        log.info("where it failed:", exc_info=True)
        problem = f"an unexpected {type(error).__name__}: {error}"
    if problem:
        log.error(problem)
    return problem


def error_in(log_file: Path) -> str:
    """The error with which a job's log ends, or nothing."""
    with suppress(OSError):
        if found := re.search(LOGGED_ERROR, log_file.read_text("utf-8", errors="replace")):
            return found[1].strip()
    return ""


def _new_worker() -> ProcessPoolExecutor:
    os.environ.update(ONE_THREAD)
    spawn = multiprocessing.get_context("spawn")  # Snakemake has threads, so it must not fork
    return ProcessPoolExecutor(1, spawn, _begin_worker, (os.getpid(),))


def in_worker(task: Task, log_file: str) -> None:
    """Several of Snakemake's threads call this at once."""
    try:
        worker = _idle.pop()
    except IndexError:
        worker = _new_worker()
    try:
        problem = worker.submit(_problem_in, task, log_file).result()
    except BrokenProcessPool:
        with suppress(OSError), Path(log_file).open("a") as file:
            print(f"{datetime.now():%F %T} ERROR: {KILLED}", file=file)
        raise KmcEprError(KILLED) from None
    _idle.append(worker)
    if problem:
        raise KmcEprError(problem)


@contextmanager
def shell_command(task: Task, log_file: str) -> Iterator[str]:
    """A command that does the task in a Python which has our dependencies, but not our package."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kmc_epr").symlink_to(PACKAGE)
        (saved := Path(folder, "task.pickle")).write_bytes(pickle.dumps((task, log_file)))
        variables = [f"{name}={x}" for name, x in (ONE_THREAD | {"PYTHONPATH": folder}).items()]
        yield shlex.join(["env", *variables, "python", "-P", "-m", __name__, str(saved)])


if __name__ == "__main__":
    _begin()
    sys.exit(_problem_in(*pickle.loads(Path(sys.argv[1]).read_bytes())) or None)
