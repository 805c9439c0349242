"""Clears away the spare stores that an unfinished run of an earlier release has left."""

import shutil
from pathlib import Path

from kmc_epr.results.store import STAGING_FOLDER


def drop_spares(results: Path) -> None:
    shutil.rmtree(results / STAGING_FOLDER / "finished", ignore_errors=True)
