"""The user's home folder, which may be read-only or missing, as on many compute nodes."""

import getpass
import os
import tempfile
from pathlib import Path

# Beside the results: cached code must not come from a shared /tmp.
SPARE_CACHE = ".snakemake"


def expanded(name: str) -> Path:
    """As a shell does, this keeps a ~ that stands for no home. `Path.expanduser` would raise."""
    return Path(os.path.expanduser(name))  # noqa: PTH111


def _user_folder(variable: str, default: str) -> Path | None:
    folders = (Path(os.environ.get(variable, "")), expanded(default))
    return next(filter(Path.is_absolute, folders), None)


def user_cache() -> Path | None:
    return _user_folder("XDG_CACHE_HOME", "~/.cache")


def _can_write(folder: Path | None, name: str) -> bool:
    """Whether a folder of that name can be written there, or made."""
    if not folder:
        return False
    nearest = next(filter(os.path.lexists, (folder / name, folder, *folder.parents)))
    return os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()


def redirect_caches() -> None:
    """Gives Snakemake, matplotlib and fontconfig another place, if they cannot write to theirs."""
    cache, settings = user_cache(), _user_folder("XDG_CONFIG_HOME", "~/.config")
    if not _can_write(cache, "snakemake"):
        is_usable = _can_write(Path.cwd(), SPARE_CACHE)
        cache = Path(SPARE_CACHE if is_usable else tempfile.mkdtemp(prefix="kmc-epr-")).absolute()
        os.environ["XDG_CACHE_HOME"] = str(cache)
    assert cache
    if not _can_write(settings, "matplotlib"):  # it would warn, and list the fonts anew each time
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    if not settings:  # Snakemake stops if it has nowhere to look for profiles
        os.environ["XDG_CONFIG_HOME"] = str(cache)


def name_the_user() -> None:
    """Snakemake logs a name, which the user of a container may lack along with a home."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = str(os.getuid())
