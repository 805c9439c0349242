"""How a job tells `kmc-epr run` where it stands, from any node: by a file in the run's folder."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from kmc_epr.run.run_folder import run_folder

STATUS_FOLDER = "status"  # only a run that is watched has one

_log = ""  # of the job that this process is running
listeners: list[Callable[[float], None]] = []  # in this process, such as the bar of `sweep`


class JobStatus(NamedTuple):
    log: str
    share: float  # of its work
    is_done: bool
    error: str


def announce(log: str) -> None:
    global _log
    _log = log
    tell()


@contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)


def tell(share: float = 0.0, is_done: bool = False, error: str = "") -> None:
    for listener in listeners:
        listener(share)
    if not _log or not (folder := run_folder()):
        return
    path = folder / STATUS_FOLDER / f"{Path(_log).stem}.json"
    with suppress(OSError):
        fresh = path.with_suffix(".new")
        fresh.write_text(json.dumps(JobStatus(_log, share, is_done, error)))
        fresh.replace(path)


def refresh(statuses: dict[str, JobStatus], folder: Path) -> None:
    """Adds the news from a run's folder to these statuses, by the name of the job or stage."""
    for path in (folder / STATUS_FOLDER).glob("*.json"):
        if path.stem not in statuses or not statuses[path.stem].is_done:
            with suppress(OSError, ValueError):  # a network file system may be behind
                statuses[path.stem] = JobStatus(*json.loads(path.read_bytes()))
