"""What the Snakefile needs: the study behind Snakemake's config, frozen for the length of a run."""

import atexit
import os
import shlex
import shutil
import sys
import uuid
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from kmc_epr.base.bundled_files import EXAMPLES, PACKAGE
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.locks import Busy, locked
from kmc_epr.cli.frozen_study import FrozenStudy
from kmc_epr.programs.loading import AnyPlan, plan_any
from kmc_epr.run.run_folder import RUN_VARIABLE, freeze, frozen, is_frozen, run_folder
from kmc_epr.study.loading import program_kind
from kmc_epr.summary.forecast import guard

# Keys of Snakemake's config that are not a study's.
STUDY_FILE_KEY, FROZEN_KEY, FORCE_KEY = "study_file", "frozen_in", "force"
STATE = Path(".snakemake", "kmc-epr-studies")

_until_exit = ExitStack()
atexit.register(_until_exit.close)


def _without(config: Mapping[str, Any], unwanted: str) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key != unwanted}


def plan_from_config(
    config: Mapping[str, Any], config_files: Sequence[Path], overrides: Mapping[str, Any]
) -> AnyPlan:
    """`config_files` and `overrides` are --configfile and --config, if they made `config`."""
    force = str(config.get(FORCE_KEY)).lower() in ("true", "yes", "1")
    config, overrides = _without(config, FORCE_KEY), _without(overrides, FORCE_KEY)
    if STUDY_FILE_KEY in config:
        return plan_any(config[STUDY_FILE_KEY], _without(config, STUDY_FILE_KEY), force)
    if len(config_files) == 1:
        # Read again, since Snakemake's parser hides repeated keys and decimal commas.
        return plan_any(config_files[0], overrides, force)
    if config_files or {"model", "lattice", "sweep"} <= config.keys() or program_kind(config):
        return plan_any(config, force=force)
    return plan_any(EXAMPLES / "paper.yaml", config, force)


def study_lock(name: str, directory: Path) -> AbstractContextManager[object]:
    """Locks a study at once. Unlike Snakemake's lock, this one does not survive a kill."""
    with ExitStack() as held:
        try:
            held.enter_context(locked(directory / STATE / f"{name}.lock", wait=False))
        except Busy as busy:
            raise KmcEprError(f"the study '{name}' is already running here: {busy}") from None
        return held.pop_all()


def _freeze_batches(folder: Path, study: FrozenStudy) -> None:
    """Running jobs may be reading the batches of earlier rounds, so those stay as they are."""
    jobs = {name: batch.descriptions for name, batch in study.batches.items()}
    freeze(folder, {name: jobs[name] for name in jobs if not is_frozen(name, folder)})


def freeze_study(folder: Path, study: FrozenStudy, plan: AnyPlan, place: int = 0) -> None:
    freeze(folder, plan.users_inputs() | {f"study{place}": study})
    _freeze_batches(folder, study)


def begin_round(study: FrozenStudy, results: Path) -> None:
    """Readies the batches that a round has added."""
    study.update_markers(results)
    if (folder := run_folder()) and folder.exists():  # a dry run has none
        _freeze_batches(folder, study)


@cache
def _temporary_folder() -> Path:
    """The run's folder where `kmc-epr run` has made none."""
    folder = (STATE / f".run-{uuid.uuid4().hex}").absolute()
    _until_exit.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def open_study(workflow: Any, config: Mapping[str, Any]) -> tuple[FrozenStudy, AnyPlan | None]:
    """The study, and its plan unless it was frozen before, as for a cluster job's Snakefile."""
    place = len(workflow.rules)  # tells apart the studies of a workflow that imports several
    if FROZEN_KEY in config:
        os.environ[RUN_VARIABLE] = config[FROZEN_KEY]
    if FROZEN_KEY in config or (not workflow.is_main_process and is_frozen(f"study{place}")):
        return frozen(f"study{place}"), None
    # As a module, this workflow gets its config from its parent, not from the command line.
    given = workflow.config_settings
    files = given.configfiles if config == given.overwrite_config else []
    plan = plan_from_config(config, list(files), given.config)
    study = FrozenStudy.of(plan)
    os.environ[RUN_VARIABLE] = str(_temporary_folder())
    if not workflow.output_settings.dryrun:
        freeze_study(_temporary_folder(), study, plan, place)
    return study, plan


def begin_run(study: FrozenStudy, plan: AnyPlan, cores: int | None) -> None:
    """What `kmc-epr run` does before it starts Snakemake. No `cores` stands for a cluster."""
    _until_exit.enter_context(study_lock(study.name, Path()))
    guard(plan, cores, Path(study.results), f"--config {FORCE_KEY}=true")


def export_interpreter(uses_conda: bool) -> None:
    """Tell jobs which Python to run. As part of their command, a new path would rerun them."""
    os.environ["KMC_EPR_PYTHON"] = str(_conda_launcher()) if uses_conda else sys.executable


@cache
def _conda_launcher() -> Path:
    """Starts the Python of a job's environment, which has our dependencies but not our package."""
    (packages := _temporary_folder() / "packages").mkdir(parents=True)
    (packages / "kmc_epr").symlink_to(PACKAGE)
    launcher = _temporary_folder() / "python"
    launcher.write_text(f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(packages))} exec python "$@"\n')
    launcher.chmod(0o755)
    return launcher
