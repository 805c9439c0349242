"""What this machine offers a run: cores, memory, disk, and perhaps a home to write in."""

import getpass
import os
import shutil
import tempfile
from collections.abc import Callable
from math import inf
from pathlib import Path

import psutil
from platformdirs import user_cache_path, user_config_path

CONTAINERS_LIMIT = Path("/sys/fs/cgroup/memory.max")  # in bytes, or "max"


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):  # macOS lacks it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_mb() -> float:
    """The machine's, or less in a container."""
    limit = CONTAINERS_LIMIT.read_text().strip() if CONTAINERS_LIMIT.exists() else ""
    return min(psutil.virtual_memory().total, int(limit) if limit.isdigit() else inf) / 1e6


def free_disk_mb(folder: Path) -> float:
    """The free space where the folder is, or would be made."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    return shutil.disk_usage(existing).free / 1e6


def expanded(name: str) -> Path:
    """As a shell does, this keeps a ~ that stands for no home. `Path.expanduser` would raise."""
    return Path(os.path.expanduser(name))  # noqa: PTH111


def _can_write(root: Callable[[], Path], name: str) -> bool:
    """Whether a folder of that name can be written within the root, or made."""
    try:
        folder = root() / name
    except RuntimeError:  # there is no home
        return False
    nearest = next(filter(os.path.lexists, (folder, *folder.parents)))
    return folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def cache_root(name: str) -> Path:
    """The place for a cache of that name: the user's own, or else beside the results."""
    if _can_write(user_cache_path, name):
        return user_cache_path()
    if _can_write(Path.cwd, ".snakemake"):
        return Path.cwd() / ".snakemake"
    return Path(tempfile.mkdtemp(prefix="kmc-epr-"))  # cached code must not come from others


def redirect_caches() -> None:
    """Gives Snakemake, matplotlib and fontconfig another place, if they cannot write to theirs."""
    cache = cache_root("snakemake")
    if not _can_write(user_cache_path, "snakemake"):
        os.environ["XDG_CACHE_HOME"] = str(cache)
    if not _can_write(user_config_path, "matplotlib"):  # it would warn, and list the fonts anew
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    if not expanded("~").is_absolute():  # Snakemake stops if it has nowhere to look for profiles
        os.environ.setdefault("XDG_CONFIG_HOME", str(cache))


def name_the_user() -> None:
    """Snakemake logs a name, which the user of a container may lack along with a home."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = str(os.getuid())
