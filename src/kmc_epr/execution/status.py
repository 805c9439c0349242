"""How a job tells `kmc-epr run` where it stands, from any node: by a file in the run's folder."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from kmc_epr.execution.run_folder import run_folder

STATUS_FOLDER = "status"  # only a run that is watched has one


@dataclass(frozen=True)
class Status:
    log: str
    share: float = 0.0  # of its work
    is_done: bool = False
    error: str = ""

    @property
    def name(self) -> str:
        """That of the job, or of the stage after the jobs."""
        return Path(self.log).stem


_own: Status | None = None  # of this process


def announce(log: str) -> None:
    global _own
    _own = Status(log)
    tell()


def tell(share: float = 0.0, is_done: bool = False, error: str = "") -> None:
    if not _own or not (folder := run_folder()):
        return
    path = folder / STATUS_FOLDER / f"{_own.name}.json"
    status = replace(_own, share=share, is_done=is_done, error=error)
    with suppress(OSError):
        (fresh := path.with_suffix(".new")).write_text(json.dumps(asdict(status)))
        fresh.replace(path)


def refresh(statuses: dict[str, Status], folder: Path) -> None:
    """Adds the news from a run's folder to these statuses, by name."""
    for path in (folder / STATUS_FOLDER).glob("*.json"):
        if path.stem not in statuses or not statuses[path.stem].is_done:
            with suppress(OSError, ValueError):  # a network file system may be behind
                statuses[path.stem] = Status(**json.loads(path.read_bytes()))
