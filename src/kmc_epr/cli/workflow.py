"""What the Snakefile needs: the study behind Snakemake's config."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.study.loading import LoadedStudy, load_study

STUDY_FILE_KEY = "study_file"


def study_from_config(
    config: Mapping[str, Any], config_files: Sequence[Path], overrides: Mapping[str, Any]
) -> LoadedStudy:
    """`config_files` and `overrides` are --configfile and --config, if they made `config`."""
    if STUDY_FILE_KEY in config:
        others = {key: value for key, value in config.items() if key != STUDY_FILE_KEY}
        return load_study(config[STUDY_FILE_KEY], others)
    if len(config_files) == 1:
        # Read again, since Snakemake's parser hides repeated keys and decimal commas.
        return load_study(config_files[0], overrides)
    if config_files or {"model", "lattice", "sweep"} <= config.keys():
        return load_study(config)
    return load_study(EXAMPLES / "paper.yaml", config)


def export_interpreter() -> None:
    """Tell jobs which Python to run. As part of their command, a new path would rerun them."""
    os.environ["KMC_EPR_PYTHON"] = sys.executable
