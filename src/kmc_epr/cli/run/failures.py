"""Says why a run failed: in its jobs' own words, or else in Snakemake's."""

from collections import deque
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import free_disk_mb
from kmc_epr.run.status import JobStatus, refresh

CAUSES_SHOWN, LAST_LINES = 3, 12
KILLED = "it ended without a word, as when it is killed for lack of memory or time"


def _jobs_causes(folder: Path, directory: Path) -> list[str]:
    statuses: dict[str, JobStatus] = {}
    refresh(statuses, folder)
    by_cause: dict[str, list[str]] = {}
    for name in sorted(statuses, key=lambda name: (not statuses[name].error, name)):
        if not statuses[name].is_done:
            by_cause.setdefault(statuses[name].error or KILLED, []).append(name)
    lines = []
    for cause, (first, *others) in list(by_cause.items())[:CAUSES_SHOWN]:
        more = f" and {len(others)} more" if others else ""
        lines.append(f"the job {first}{more} failed: {cause}")
        lines.append(f"Its log is {directory / statuses[first].log}")
    return lines


def _snakemakes_cause(directory: Path, log: Path | None) -> list[str]:
    if min(map(free_disk_mb, (directory, log or directory))) < 1:  # nothing could be written
        return ["the disk is full. Free some space."]
    if not log:
        return ["Snakemake failed; it says why above."]
    with log.open(encoding="utf-8", errors="replace") as file:
        last = deque(filter(str.strip, file), LAST_LINES)
    return ["Snakemake failed. Its last lines are:", *(f"  {line.rstrip()[:300]}" for line in last)]


def failure(folder: Path, directory: Path, log: Path | None, closing: str) -> KmcEprError:
    """`folder` is the run's, `directory` the working one, and `log` Snakemake's."""
    lines = _jobs_causes(folder, directory) or _snakemakes_cause(directory, log)
    if log:
        lines.append(f"Snakemake's log is {log}")
    return KmcEprError("\n".join([*lines, closing]))
