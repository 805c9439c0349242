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
    """The files with the memory limits of this process's container or batch job."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            innermost = Path(name.lstrip("/"))
            groups = [innermost, *innermost.parents]
            if not controllers:
                files += [CGROUPS / group / "memory.max" for group in groups]
            elif "memory" in controllers.split(","):
                files += [CGROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]
    return files


@cache
def memory_mb() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # no limit is written "max"
            limits.append(int(file.read_text()))
    return min(limits) / 1e6


def free_disk_mb(folder: Path) -> float:
    """The free space where the folder is, or would be made."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    return shutil.disk_usage(existing).free / 1e6
