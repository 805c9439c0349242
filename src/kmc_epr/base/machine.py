"""What this machine offers a run."""

import os
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _limit_files() -> list[Path]:
    """Of this process's control groups, as a container or a batch job has, and those above."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            groups = [group := Path(name.lstrip("/")), *group.parents]
            if not controllers:
                files += [CGROUPS / own / "memory.max" for own in groups]
            elif "memory" in controllers.split(","):
                files += [CGROUPS / "memory" / own / "memory.limit_in_bytes" for own in groups]
    return files


@cache
def memory_mb() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # no limit is written "max"
            limits.append(int(file.read_text()))
    return min(limits) / 1e6


def free_disk_mb(folder: Path) -> float:
    """Where the folder is, or would be made."""
    folder = folder.absolute()
    return (
        shutil.disk_usage(next(own for own in (folder, *folder.parents) if own.exists())).free / 1e6
    )
