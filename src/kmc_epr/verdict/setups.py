"""Sorts a summary's rows by physical system, and by the way to split it."""

from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import FOLDER, RANKS, SPPARKS
from kmc_epr.summary.tables import (
    groups,
    is_of_a_program,
    physical_axes,
    split_only,
    those_in,
    varying_axes,
)

Labels = dict[str, Any]  # by axis
SetUpRows = tuple[Labels, pd.DataFrame]


def setups_by_system(
    summary: xr.Dataset, table: pd.DataFrame
) -> list[tuple[Labels, list[SetUpRows]]]:
    if (table := split_only(table)).empty:
        raise KmcEprError("the study has only the serial process, so there is no set-up to choose")
    choices = those_in(table, "scheme", "decomposition", "width")
    if is_of_a_program(summary):  # of a program that knows no ranks, none are spoken of
        has_ranks = RANKS in table and (summary.attrs["model"] == SPPARKS or table[RANKS].max() > 1)
        choices = [RANKS] if has_ranks else those_in(table, FOLDER)
    choices += ["hop_owner"] if "hop_owner" in varying_axes(summary) else []

    def setups(rows: pd.DataFrame) -> list[SetUpRows]:
        found = groups(rows, choices + those_in(table, "cells"))  # uneven cells can share a width
        return [({key: setup[key] for key in choices}, own) for setup, own in found]

    return [(system, setups(rows)) for system, rows in groups(table, physical_axes(summary))]


def ranks_of(rows: pd.DataFrame, criterion: Criterion) -> list[int]:
    """The script's numbers of ranks that have the cells of these rows."""
    if not criterion.script or "cells" not in rows:
        return []
    cut = [int(count) for count in str(rows["cells"].iloc[0]).split("x") if count != "1"]
    by_ranks = criterion.script.ranks.items()
    return [ranks for ranks, cells in by_ranks if [count for count in cells if count > 1] == cut]
