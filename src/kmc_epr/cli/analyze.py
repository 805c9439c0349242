"""`kmc-epr analyze`: each set-up's coefficients and true rates, from another code's snapshots."""

import logging
from json import dumps
from math import isfinite, isnan
from pathlib import Path
from typing import Any

import pandas as pd

from kmc_epr.snapshots.analysis import Analysis, analyse
from kmc_epr.summary.tables import notes_table

log = logging.getLogger(__name__)


def _for_json(value: Any) -> Any:
    """JSON has no inf and no NaN."""
    if not isinstance(value, float) or isfinite(value):
        return value
    return None if isnan(value) else str(value)


def _as_json(analysis: Analysis) -> str:
    answer = analysis._asdict()
    records = answer.pop("coefficients") + answer.pop("true_rates")
    answer["rows"] = [{name: _for_json(x) for name, x in record.items()} for record in records]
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
    _print_list("Confirmed", analysis.confirmed)
    _print_list("Not checked", analysis.unchecked)
    _print_list("Contradicted, so these numbers may be wrong", analysis.contradictions)


def analyze(
    study: Path,
    files: list[Path],
    values: list[int] | None,
    json: bool,
    column: str | None = None,
    force: bool = False,
) -> None:
    analysis = analyse(study, files, values, column, force)
    for warning in (*analysis.contradictions, *analysis.warnings):
        log.warning(warning)
    if json:
        print(_as_json(analysis))
    else:
        _print(analysis)
