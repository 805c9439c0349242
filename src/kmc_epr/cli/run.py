"""`kmc-epr run`: the workflow on one study, into ./results."""

import json
import os
import sys
from pathlib import Path

from filelock import FileLock, Timeout

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.base.errors import KmcEprError
from kmc_epr.cli.workflow import STUDY_FILE_KEY
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study


def _with_bundled_profile(arguments: list[str]) -> list[str]:
    """Lets `--profile slurm` name a profile of ours."""
    return [
        str(WORKFLOW / "profiles" / argument)
        if before == "--profile"
        and argument in ("slurm", "generic")
        and not Path(argument).exists()
        else argument
        for before, argument in zip(["", *arguments], arguments, strict=False)
    ]


def run(study: Path, cores: str | None, snakemake_arguments: list[str]) -> None:
    loaded = load_study(study)
    plan_study(loaded)
    state = Path(".snakemake", "kmc-epr-studies").absolute()
    state.mkdir(parents=True, exist_ok=True)
    # Snakemake's own lock survives a kill; this one ends with the process that holds it.
    lock = FileLock(state / f"{loaded.study.name}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise KmcEprError(f"the study '{loaded.study.name}' is already running here") from None
    pointer = state / f"{loaded.study.name}.json"
    pointer.write_text(json.dumps({STUDY_FILE_KEY: str(study.absolute())}))

    on_cluster = "--profile" in " ".join(snakemake_arguments) and not cores
    arguments = [
        *("--snakefile", str(WORKFLOW / "Snakefile"), "--configfile", str(pointer)),
        *(() if on_cluster else ("--cores", cores or "all")),
        # Without the `code` trigger, a new installation keeps the old one's finished jobs.
        *("--rerun-triggers", "mtime", "params", "input"),
        *("--scheduler", "greedy", "--rerun-incomplete", "--nolock"),
        *_with_bundled_profile(snakemake_arguments),
    ]
    # Script jobs must find this interpreter even if its environment is not activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    from snakemake.cli import main

    main(arguments)
