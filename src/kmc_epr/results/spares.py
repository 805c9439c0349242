"""A second name for each finished job's files, kept until the summary is written.

Snakemake deletes the outputs of all jobs in a group if one fails, and those of a job that it
did not see finish. A spare is made of hard links, so it takes no space.
"""

import os
import shutil
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.results.store import STAGING_FOLDER, staging_path, verify

SPARES_FOLDER = "finished"


def _spare_of(store: Path) -> Path:
    return staging_path(store).parent / SPARES_FOLDER / store.name


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy(source, target)


def _duplicate(source: Path, target: Path, store: Path) -> None:
    """Whole or not at all."""
    staged = staging_path(store).with_suffix(".linking")
    shutil.rmtree(staged, ignore_errors=True)
    try:
        not_ours = shutil.ignore_patterns(".snakemake*")
        shutil.copytree(source, staged, ignore=not_ours, copy_function=_link_or_copy)
        shutil.rmtree(target, ignore_errors=True)
        target.parent.mkdir(exist_ok=True)
        staged.rename(target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def keep_spare(store: Path) -> None:
    try:
        _duplicate(store, _spare_of(store), store)
    except OSError:  # a full disk must not fail a job that has finished
        return


def restore_from_spare(store: Path) -> bool:
    """Whether there was a sound one."""
    try:
        verify(_spare_of(store))
    except KmcEprError:
        return False
    _duplicate(_spare_of(store), store, store)
    store.touch()  # Snakemake wants an output to be newer than its inputs
    return True


def drop_spares(results: Path) -> None:
    shutil.rmtree(results / STAGING_FOLDER / SPARES_FOLDER, ignore_errors=True)
