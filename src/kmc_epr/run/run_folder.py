"""A run's copy of what its study read from the user's files, so that they may be edited meanwhile.

Jobs find the folder through the environment. As part of their command it would rerun them.
"""

import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.jobs import Job

RUN_VARIABLE = "KMC_EPR_RUN"


def run_folder() -> Path | None:
    return Path(os.environ[RUN_VARIABLE]) if RUN_VARIABLE in os.environ else None


def _path(folder: Path, key: str) -> Path:
    return folder / f"{key}.pickle"


def freeze(folder: Path, inputs: Mapping[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for key, value in inputs.items():
        _path(folder, key).write_bytes(pickle.dumps(value))


def is_frozen(key: str, folder: Path | None = None) -> bool:
    folder = folder or run_folder()
    return folder is not None and _path(folder, key).exists()


def frozen(key: str) -> Any:
    if not (folder := run_folder()) or not is_frozen(key):
        raise KmcEprError("the run that started this job has ended; run the study again")
    return pickle.loads(_path(folder, key).read_bytes())


def with_inputs(job: Job) -> Job:
    """A job from JSON, with a custom model's rates, the start files' states and the functions."""
    point = job.point
    if point.kind == "custom":
        point = replace(point, planned_rates=frozen(point.rates_key))
    if point.extras.functions:
        point = replace(point, extras=replace(point.extras, pickled=frozen(point.extras.content)))
    starts = [
        replace(start, given_states=frozen(start.states_key(point.lattice)))
        if start.file
        else start
        for start in job.starts
    ]
    return replace(job, point=point, starts=tuple(starts))
