"""What the Snakefile needs: the study behind Snakemake's config, and each rule's settings."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.study.loading import LoadedStudy, load_study
from kmc_epr.study.plan import Plan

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


def _resolved(plan: Plan) -> str:
    """The study with its defaults filled in, as a study file."""
    settings = plan.loaded.study.model_dump(mode="json", exclude_none=True)
    defaults = {name: value for name, value in plan.model.defaults.items() if value is not None}
    given = {
        name: value[0] if isinstance(value, list) and name not in plan.axes else value
        for name, value in settings["model"].items()
    }
    settings["model"] = {"kind": given["kind"]} | defaults | given
    settings["sweep"] |= {name: plan.axes[name] for name in ("width", "cells") if name in plan.axes}
    settings["run"]["start"] = [start.label for start in plan.points[0].chains.starts]
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)


def report_settings(plan: Plan) -> dict[str, Any]:
    study = plan.loaded.study
    return {
        **study.report.model_dump(),
        "dpi": study.figures.dpi,
        "text": plan.loaded.text,
        "resolved": _resolved(plan),
        "model_source": plan.model.source,
        "warnings": plan.warnings(),
    }
