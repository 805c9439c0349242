"""The summary dataset in long form, for the CSV files, the figures and the advice."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kmc_epr.estimates.estimate import NOT_CONVERGED, NOT_EQUILIBRATED, TOO_SHORT, Status
from kmc_epr.methods.observables import BIAS_PREFIX
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS, solvers, with_role
from kmc_epr.models.loading import has_empty_state
from kmc_epr.study.names import (
    BIAS,
    ESTIMATE_COLUMNS,
    FOLDER,
    PARTS,
    PROGRAM_KINDS,
    RANKS,
    REFERENCE,
    REFERENCE_CHAINS,
    REFERENCE_STOPPED,
    STOPPED,
    TEXT_COLUMNS,
)
from kmc_epr.summary.notes import HOW_TO_OBSERVE

STEP = "sweep.step"  # a column of every table: the value of dt or nstop
SOLVED_SERIAL = "serial.value"  # a column: the unsplit value beside a solved bias
WHAT_TO_DO = {
    Status.UNOBSERVED: f"the run saw nothing that tells their size; {HOW_TO_OBSERVE}",
    NOT_EQUILIBRATED: "the chains drift or disagree (R-hat above 1.1); raise run.time, or use "
    "`regime: transient` if the model never settles",
    TOO_SHORT: "too few independent samples to trust the interval; raise run.time or add seeds",
    NOT_CONVERGED: "the largest boxes that fit still change it much; raise run.budget or lower Δt",
}
MORE_CHAINS = "too few chains differ to trust the interval; raise run.chains"
MORE_RUNS = "too few runs differ to trust the interval"


def axis_columns(summary: xr.Dataset) -> list[str]:
    """Names the sweep's axes, and the width and Δt even where `cells` and `nstop` decide them."""
    axes = list(summary.attrs["axes"])
    if "cell_width" in summary and "width" not in axes:
        axes.insert(-2, "width")
    return axes if "dt" in axes else [*axes, "dt"]


def those_in(table: pd.DataFrame | xr.Dataset, *names: str) -> list[str]:
    """Keeps the names that the table has. Another source may lack a scheme and cells."""
    return [name for name in names if name in table]


def step_axis(summary: xr.Dataset) -> str:
    """Names the axis of the step, such as dt or nstop."""
    return summary.attrs["axes"][-1]


def splitting_axes(summary: xr.Dataset) -> list[str]:
    return those_in(summary, "decomposition", "scheme", step_axis(summary))


def is_transient(summary: xr.Dataset) -> bool:
    return summary.attrs["regime"] == "transient"


def is_of_a_program(summary: xr.Dataset) -> bool:
    """Whether its runs are another program's."""
    return summary.attrs.get("model") in PROGRAM_KINDS


def is_split(summary: xr.Dataset) -> bool:
    return "scheme" not in summary or bool((summary["scheme"] != REFERENCE).any())


def measures_bias(summary: xr.Dataset) -> bool:
    return BIAS in summary["method"]


def measures_rates(summary: xr.Dataset) -> bool:
    """A stationary study with no methods counts, since the advice measures rates by itself."""
    has_rates = bool({"epr", "rer"} & set(summary["quantity"].to_numpy()))
    if is_of_a_program(summary):  # whatever its columns are called
        return False
    return is_split(summary) and (
        has_rates or not (measures_bias(summary) or is_transient(summary))
    )


def step_label(table: pd.DataFrame, step: float) -> str:
    is_fixed = "nstop" not in table or (table[STEP] == table["dt"]).all()
    return describe({"dt" if is_fixed else "nstop": step})


def split_only(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["scheme"] != REFERENCE] if "scheme" in table else table


def is_compared(table: pd.DataFrame) -> pd.Series:
    """Whether each row is a bias, or a value of the reference."""
    return table["method"].isin([BIAS, REFERENCE])


def bias_and_reference(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the rows of the biases and of the reference, which are in the same order."""
    return table[table["method"] == BIAS], table[table["method"] == REFERENCE]


def solved_biases(table: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """A solver's rows of the biases, under their observables' names and with SOLVED_SERIAL."""
    solved = table[table["method"].isin([solver.name for solver in solvers(METHODS)])]
    biases = solved[solved["quantity"].str.startswith(BIAS_PREFIX)]
    biases = biases.assign(quantity=biases["quantity"].str.removeprefix(BIAS_PREFIX))
    split = biases[[*axes, "quantity"]].merge(solved, how="left")["value"].to_numpy()
    return biases.assign(**{SOLVED_SERIAL: split - biases["value"]})


def curve_parts(curves: pd.DataFrame) -> list[pd.DataFrame]:
    """Splits a `curves_table` into the rows of the set-up, its reference and the bias."""
    return [curves[curves["curve.part"] == part] for part in PARTS]


def varying_axes(summary: xr.Dataset) -> list[str]:
    """Names the axes with several values, besides decomposition, scheme and the step."""
    others = (axis for axis in summary.attrs["axes"] if axis not in splitting_axes(summary))
    return [axis for axis in others if summary.sizes[axis] > 1]


def physical_axes(summary: xr.Dataset) -> list[str]:
    """Names the varying axes that change the unsplit process."""
    of_splitting = (RANKS,) if is_of_a_program(summary) else ("hop_owner", "width", "cells")
    return [axis for axis in varying_axes(summary) if axis not in of_splitting]


def unnamed_moves(summary: xr.Dataset) -> dict[str, str]:
    """Words for the rates of moves that have no name of their own."""
    return json.loads(summary.attrs.get("unnamed", "{}"))


def coverage_name(summary: xr.Dataset, usual: str) -> str:
    """Names the share of sites that are not in the first state."""
    states = summary.attrs["states"]
    return usual if has_empty_state(states) or not states else f"share of sites not {states[0]}"


def _with_points(summary: xr.Dataset, names: list[str], wanted: xr.DataArray) -> pd.DataFrame:
    """Makes a row for each wanted entry of these variables, with the facts about its point."""
    axes, places = summary.attrs["axes"], np.nonzero(wanted.to_numpy())
    columns = {
        dimension: summary[dimension].to_numpy()[index]
        for dimension, index in zip(wanted.dims, places, strict=True)
    }
    for name, variable in summary.data_vars.items():
        if name in names or list(variable.dims) == axes:
            index = tuple(places[wanted.dims.index(dimension)] for dimension in variable.dims)
            columns[name] = variable.to_numpy()[index]
    table = pd.DataFrame(columns | {STEP: columns[step_axis(summary)]})
    if "cell_width" in table and "width" not in axes:
        table["width"] = table["cell_width"]
    return table


def points_table(summary: xr.Dataset) -> pd.DataFrame:
    """The facts about each point, in C order over the axes."""
    return _with_points(summary, [], xr.ones_like(summary["point"], bool))


def estimates_table(summary: xr.Dataset) -> pd.DataFrame:
    return _with_points(summary, [*ESTIMATE_COLUMNS, *TEXT_COLUMNS], summary["status"] != "")


def profile_table(summary: xr.Dataset) -> pd.DataFrame:
    names = {"profile": "value", "profile_low": "ci_low", "profile_high": "ci_high"}
    table = _with_points(summary, ["profile_position", *names], summary["profile"].notnull())
    return table.rename(columns=names)


def history_table(summary: xr.Dataset) -> pd.DataFrame:
    return _with_points(summary, ["history", "history_time"], summary["history"].notnull())


def curves_table(summary: xr.Dataset, kind: str) -> pd.DataFrame:
    """Tabulates one of CURVE_KINDS, by `quantity`, `curve.part` and `curve.x`, with bounds."""
    bounds = summary[f"{kind}.value"].to_dataset("curve.bound")
    wanted = bounds["value"].notnull()
    others = summary.drop_vars(list(bounds)).assign(bounds)
    table = _with_points(others, [*map(str, bounds), f"{kind}.x"], wanted)
    return table.rename(columns={f"{kind}.observable": "quantity", f"{kind}.x": "curve.x"})


def groups(table: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Groups the rows in the study's order. All are one group when there are no keys."""
    if not keys:
        yield {}, table
        return
    for values, rows in table.groupby(keys, sort=False):
        plain = (value.item() if isinstance(value, np.generic) else value for value in values)
        yield dict(zip(keys, plain, strict=True)), rows


def describe(setting: dict[str, Any]) -> str:
    def phrase(name: str, value: Any) -> str:
        text = value if isinstance(value, str) else f"{value:.8g}"
        if name in ("decomposition", "scheme") or (name == FOLDER and isinstance(value, str)):
            return text
        return f"{'Δt' if name == 'dt' else name.removeprefix('variables.')} = {text}"

    return ", ".join(phrase(*item) for item in setting.items())


def convergence_warnings(summary: xr.Dataset, table: pd.DataFrame) -> list[str]:
    flagged = table[table["flag"].isin([NOT_EQUILIBRATED, TOO_SHORT, NOT_CONVERGED])]
    if is_of_a_program(summary):  # a column may well be constant, and the verdict names those
        flagged = flagged[flagged["status"] != Status.UNOBSERVED]
    saw_nothing = (flagged["status"] == Status.UNOBSERVED) & (flagged["flag"] == TOO_SHORT)
    flags = flagged["flag"].mask(saw_nothing, Status.UNOBSERVED.value)
    has_stopped = (flagged[STOPPED] > 0) & (flagged["method"] != REFERENCE)
    has_stopped |= (flagged[REFERENCE_STOPPED] > 0) & is_compared(flagged)
    flagged = flagged.assign(flag=flags.mask(has_stopped & (flags != NOT_CONVERGED), STOPPED))
    found, unnamed = [], unnamed_moves(summary)
    keys = [*varying_axes(summary), *splitting_axes(summary), "flag"]
    for setting, rows in groups(flagged, keys):
        if (flag := setting.pop("flag")) == STOPPED:
            found.append(f"{describe(setting)}: {_stopped_chains(rows.iloc[0])}")
            continue
        quantities = ", ".join(unnamed.get(name, name) for name in rows["quantity"].unique())
        mend = MORE_CHAINS if is_transient(summary) and flag == TOO_SHORT else WHAT_TO_DO[flag]
        mend = MORE_RUNS if is_of_a_program(summary) else mend
        found.append(f"{describe(setting)}: {flag} ({quantities}): {mend}")
    return found


def _stopped_chains(row: pd.Series) -> str:
    text = f"{row[STOPPED]:.0%} of the chains stopped moving: they are absorbed, poisoned or frozen"
    if not row[REFERENCE_CHAINS]:
        return text
    return f"{text}; of the unsplit ones, {row[REFERENCE_STOPPED]:.0%} did"


def notes_table(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Lists each note once for each value of the keys, with the quantities that it is about."""
    noted = table[table["note"] != ""].groupby([*keys, "note"], sort=False)["quantity"]
    found = noted.agg(lambda names: ", ".join(names.unique())).reset_index()
    return found[[*keys, "quantity", "note"]]


def rows_of(table: pd.DataFrame, *roles: Role) -> pd.DataFrame:
    """Keeps the rows of the methods with one of these roles."""
    return table[table["method"].isin(with_role(*roles))]


def entropy_status(rows: pd.DataFrame) -> Status:
    """The status of one set-up's EPR is the most telling of its rows' statuses."""
    if (rows["violation"] != "").any():
        return Status.UNDEFINED
    found = set(rows.loc[rows["quantity"] == "epr", "status"])
    most_telling_first = (Status.INFINITE, Status.FINITE, Status.ZERO, Status.UNOBSERVED)
    return next((status for status in most_telling_first if status in found), Status.UNDEFINED)
