"""What this machine offers a run."""

import os
import shutil
from pathlib import Path

import psutil


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):  # macOS lacks it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_mb() -> float:
    return psutil.virtual_memory().total / 1e6


def free_disk_mb(folder: Path) -> float:
    """The free space where the folder is, or would be made."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    return shutil.disk_usage(existing).free / 1e6
