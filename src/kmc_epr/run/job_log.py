"""Wraps a job or a script: messages reach its log, and a user's mistake shows no traceback."""

import atexit
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zarr

from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.base.workers import die_at_ctrl_c
from kmc_epr.run.status import announce, tell


@contextmanager
def job_log(path: str) -> Iterator[None]:
    die_at_ctrl_c()
    log = logging.getLogger("kmc_epr")
    log.setLevel(logging.INFO)
    log.propagate = logging.raiseExceptions = False  # a full disk also fails the log
    for earlier in list(log.handlers):  # those of the job before, in this process
        log.removeHandler(earlier)
        earlier.close()
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    terminal.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    log.addHandler(terminal)
    with suppress(OSError):
        file = logging.FileHandler(path, encoding="utf-8")
        file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
        log.addHandler(file)
    # Zarr writes several files at once and raises the first failure. The others would be printed
    # with tracebacks, as exceptions that nobody retrieved.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    zarr.config.set({"threading.max_workers": 1})
    atexit.register(gc.freeze)  # spares the exit a collection that costs as much as a short job
    announce(path)
    try:
        yield
    except KmcEprError as error:
        log.error(problem := str(error))
    except OSError as error:
        log.error(problem := describe_os_error(error))
    except MemoryError:
        log.error(problem := "out of memory; `kmc-epr check` predicts what a job needs")
    except Exception as error:
        log.exception(problem := f"an unexpected {type(error).__name__}: {error}")
    else:
        tell(share=1.0, is_done=True)
        return
    tell(error=problem)
    sys.exit(1)
