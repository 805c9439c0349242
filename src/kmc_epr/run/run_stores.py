"""The store of a job that ran the user's program: what each run printed, as it printed it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kmc_epr.formats.run_table import RunTable, one_of_each
from kmc_epr.run.layout import versions
from kmc_epr.run.store import add_values, load_arrays, new_store

# Attributes: the program's own line if it would not run, and columns that are no observables.
REFUSAL, BY_INTERVAL = "refusal", "columns_by_interval"


def save_runs(
    path: Path,
    runs: Sequence[RunTable],
    chains: range,
    seeds: list[int],
    attributes: dict[str, Any],
) -> None:
    """Runs with fewer rows than others are filled up with NaN."""
    columns = runs[0].columns if runs else ()
    rows = max((sum(map(len, run.parts)) for run in runs), default=0)
    values = np.full((len(runs), rows, 2 + len(columns)), np.nan)
    for own, run in zip(values, runs, strict=True):
        numbered = [np.insert(part, 0, number, axis=1) for number, part in enumerate(run.parts)]
        own[: sum(map(len, numbered))] = np.concatenate(numbered)
    warnings = one_of_each(line for run in runs for line in run.warnings)
    attributes = attributes | {"columns": list(columns), "warnings": warnings}
    attributes["time_name"] = runs[0].time_name if runs else ""
    with new_store(path, versions() | attributes) as staged:
        group = zarr.create_group(staged, zarr_format=2)
        if runs:
            add_values(group, "chain", ("chain",), np.array(chains))
            add_values(group, "seed", ("chain",), np.array(seeds))
            add_values(group, "rows", ("chain",), np.array([run.length for run in runs]))
            add_values(group, "part", ("chain", "row"), values[..., 0])
            add_values(group, "time", ("chain", "row"), values[..., 1])
            add_values(group, "value", ("chain", "row", "column"), values[..., 2:])


def stored_runs(paths: Sequence[Path]) -> Iterator[RunTable]:
    for path in paths:
        arrays, attributes = load_arrays(path)
        columns = tuple(attributes["columns"])
        time_name, warnings = attributes["time_name"], attributes["warnings"]
        for seed, length, part, time, value in zip(
            *(arrays[name] for name in ("seed", "rows", "part", "time", "value")), strict=True
        ):
            rows = np.column_stack([time, value])[~np.isnan(time)]
            parts = np.split(rows, 1 + np.flatnonzero(np.diff(part[: len(rows)])))
            name = f"the run with seed {seed} in {path}"
            yield RunTable(name, columns, parts, length, time_name, warnings)
