"""`kmc-epr analyze`: each set-up's coefficients and true rates, from another code's snapshots."""

import logging
from json import dumps
from math import isfinite, isnan
from pathlib import Path
from typing import Any

import pandas as pd

from kmc_epr.results.tables import notes_table
from kmc_epr.snapshots.analysis import Analysis, analyse

log = logging.getLogger(__name__)


def _for_json(value: Any) -> Any:
    """JSON has no inf and no NaN."""
    if not isinstance(value, float) or isfinite(value):
        return value
    return None if isnan(value) else str(value)


def _as_json(analysis: Analysis) -> str:
    records = analysis.coefficients + analysis.true_rates
    answer = {
        "frames_read": analysis.frames_read,
        "frames_used": analysis.frames_used,
        "runs": analysis.runs,
        "columns": analysis.columns,
        "confirmed": analysis.audit.confirmed,
        "unchecked": analysis.audit.unchecked,
        "contradictions": analysis.audit.contradictions,
        "warnings": analysis.warnings,
        "rows": [{name: _for_json(value) for name, value in own.items()} for own in records],
    }
    return dumps(answer, indent=2)


def _print_list(heading: str, items: list[str]) -> None:
    if items:
        print(f"\n{heading}:", *items, sep="\n  - ")


def _print_table(records: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(records)
    shown = table.drop(columns="note")
    print("", shown.to_string(index=False, float_format="{:.5g}".format, na_rep="–"), sep="\n")
    for scheme, quantities, note in notes_table(table, ["scheme"]).to_numpy():
        print(f"{scheme} ({quantities}): {note}")


def _print(analysis: Analysis) -> None:
    print(
        f"{analysis.frames_read} frame(s) read, {analysis.frames_used} used after burn-in; "
        "whole lattice, 95% intervals."
    )
    columns = " and ".join(f"the column `{name}`" for name in analysis.columns)
    print(f"{len(analysis.runs)} run(s), with site values from {columns or 'arrays'}.")
    for records in filter(None, (analysis.coefficients, analysis.true_rates)):
        _print_table(records)
    _print_list("Confirmed", analysis.audit.confirmed)
    _print_list("Not checked", analysis.audit.unchecked)
    _print_list("Contradicted, so these numbers may be wrong", analysis.audit.contradictions)


def analyze(
    study: Path,
    files: list[Path],
    values: list[int] | None,
    json: bool,
    column: str | None = None,
    force: bool = False,
) -> None:
    analysis = analyse(study, files, values, column, force)
    for warning in (*analysis.audit.contradictions, *analysis.warnings):
        log.warning(warning)
    if json:
        print(_as_json(analysis))
    else:
        _print(analysis)
