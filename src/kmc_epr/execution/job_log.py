"""Wraps a workflow script: messages reach its log, and a user's mistake shows no traceback."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zarr

from kmc_epr.base.errors import KmcEprError, describe_os_error


@contextmanager
def job_log(path: str) -> Iterator[None]:
    log = logging.getLogger("kmc_epr")
    log.setLevel(logging.INFO)
    log.propagate = logging.raiseExceptions = False  # a full disk also fails the log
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
    try:
        yield
    except KmcEprError as error:
        log.error(error)
    except OSError as error:
        log.error(describe_os_error(error))
    except MemoryError:
        log.error("out of memory; `kmc-epr check` predicts what a job needs")
    except Exception:
        log.exception("an unexpected failure")
    else:
        gc.freeze()  # spares the exit a collection that costs as much as a short job
        return
    sys.exit(1)
