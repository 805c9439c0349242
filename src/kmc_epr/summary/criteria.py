"""Finds what a summary's own verdict is asked."""

from pathlib import Path

import xarray as xr

from kmc_epr.study.criterion import Criterion, Invocation
from kmc_epr.study.names import INVOCATION_FILE
from kmc_epr.study.reading import read_study_file


def criterion_of(summary: xr.Dataset, folder: Path | None = None) -> Criterion:
    if "criterion" not in summary.attrs:
        # Before format 3, only the report's copy of the study had it.
        if not folder or not (folder / "study.yaml").exists():
            return Criterion()
        return Criterion.model_validate(read_study_file(folder / "study.yaml")[0].get("report", {}))
    criterion = Criterion.model_validate_json(summary.attrs["criterion"])
    if not folder or not (folder / INVOCATION_FILE).exists():
        return criterion
    invocation = Invocation.model_validate_json((folder / INVOCATION_FILE).read_bytes())
    return criterion.model_copy(update={"invocation": invocation})
