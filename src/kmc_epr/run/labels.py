"""The `long_name` and `units` of everything in a trace or a summary.

Units are fixed words, never a user's: xarray would decode "seconds" or "… since …" as a time.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kmc_epr.study import names

if TYPE_CHECKING:  # a job is spared the import
    import xarray as xr

Meaning = tuple[str, str]  # a long name, and units

ONE = "1"  # of pure numbers, and of text
TIME = "model time"  # whichever unit the model's rates are in
PER_TIME, ENTROPY_RATE, MOVE_RATE = f"1/({TIME})", f"nat/({TIME})", f"1/(site {TIME})"
COEFFICIENT = f"nat/({TIME})^order"
UNKNOWN, PRINTED, BY_QUANTITY = "unknown", "as printed", "quantity.units"

QUANTITIES: dict[str, Meaning] = {
    "epr": ("entropy production rate", ENTROPY_RATE),
    "rer": ("relative entropy rate", ENTROPY_RATE),
    "discrepancy": ("EPR less RER", ENTROPY_RATE),
    "A": ("leading coefficient of the RER", COEFFICIENT),
    "D": ("leading coefficient of the discrepancy", COEFFICIENT),
    "E": ("leading coefficient of the EPR", COEFFICIENT),
    "W": ("leading coefficient of one-way steps", f"{PER_TIME}^order"),
    "one_way_flux": ("rate of steps with no reverse", PER_TIME),
    "tv": ("total variation from the true stationary law", ONE),
    "coverage": ("share of sites not in the first state", ONE),
    "unlike_neighbours": ("neighbours in another state", "1/site"),
    "correlation": ("share of occupied bonds less the squared coverage", ONE),
    "grain_size": ("mean grain size", "sites"),
    "grain_radius": ("mean grain radius", "lattice spacings"),
    "growth_exponent": ("exponent of the grain radius in time", ONE),
    "islands": ("island density", "1/site"),
    "island_size": ("mean island size", "sites"),
    "step_length": ("length of the step", TIME),
    "steps_taken": ("steps taken", ONE),
}
# The group names another quantity, whose units stay unless others are given.
DERIVED: dict[str, Meaning] = {
    # A move may go to a state that is called low or high.
    r"(bias_.+|boxes_.+|epr|rer)(?<!_to)_low": ("{}, lower 95% bound", ""),
    r"(bias_.+|boxes_.+|epr|rer)(?<!_to)_high": ("{}, upper 95% bound", ""),
    r"(bias_.+|boxes_.+|epr|rer)_ess": ("{}, effective sample size", ONE),
    r"(?:exact|boxes|direct)_(.+)": ("{}", ""),
    r"printed_(.+)": ("{}, as published", ""),
    r"bias_(.+)": ("bias in {}", ""),
    r"(coverage|unlike_neighbours)_even_edge": ("{}, at the edges of even cells", ""),
    r"(coverage|unlike_neighbours)_odd_edge": ("{}, at the edges of odd cells", ""),
}
FAMILIES: dict[str, Meaning] = {
    r"fraction_(.+)": ("share of sites in state {}", ONE),
    r"rate_(.+)": ("rate of the moves {}", MOVE_RATE),
    r"overlap_(\d.*)": ("share of sites in the same state as a time {} earlier", ONE),
}

POSITION = ("position across two cells", "unit cells")
IN_TRACES: dict[str, Meaning] = {
    "chain": ("number of the chain", ONE),
    "time": ("time", TIME),
    "position": POSITION,
    "profile": ("coverage across two cells", ONE),
    "energy_profile": ("neighbours in another state, across two cells", "1/site"),
    "final_state": ("last state of each site", ONE),
    "frames": ("state of each site", ONE),
    "frame_time": ("time of the frame", TIME),
    "sizes": ("islands or grains in each bin of sizes", "1/site"),
    "size": ("smallest size in the bin", "sites"),
    "seed": ("seed of the run", ONE),
    "rows": ("rows that the run printed", ONE),
    "part": ("number of the stretch between resets of the clock", ONE),
    "value": ("the program's columns", PRINTED),
}

IN_SUMMARIES: dict[str, Meaning] = {
    "shape": ("shape of the lattice", "unit cells"),
    "decomposition": ("decomposition into cells", ONE),
    "width": ("cell width", "unit cells"),
    "cells": ("number of cells", ONE),
    "scheme": ("splitting scheme", ONE),
    "dt": ("time step", TIME),
    "nstop": ("SPPARKS's nstop", ONE),
    "density": ("share of occupied sites", ONE),
    "particles": ("number of particles", ONE),
    "hop_owner": ("owner of a two-site move", ONE),
    names.RANKS: ("number of MPI ranks", ONE),
    names.FOLDER: ("folder of runs", ONE),
    "method": ("method", ONE),
    names.ESTIMATOR: ("method", ONE),
    "quantity": ("quantity", ONE),
    "quantity.long_name": ("meaning of the quantity", ONE),
    BY_QUANTITY: ("units of the quantity", ONE),
    "value": ("estimate", BY_QUANTITY),
    "ci_low": ("lower 95% bound", BY_QUANTITY),
    "ci_high": ("upper 95% bound", BY_QUANTITY),
    "per_length": ("estimate over the lattice's length", f"{BY_QUANTITY}/site^(1/dimension)"),
    "per_site": ("estimate over the sites", f"{BY_QUANTITY}/site"),
    "ess": ("effective sample size", ONE),
    "r_hat": ("split R-hat", ONE),
    "flag": ("warning about the estimate", ONE),
    "note": ("reason for the status, or a caveat", ONE),
    "status": ("status of the estimate", ONE),
    "point": ("settings of the point", ONE),
    "sites": ("size of the lattice", "sites"),
    "length": ("length of the lattice", "site^(1/dimension)"),
    "cell_width": ("cell width", "unit cells"),
    "order": ("order of the scheme's error in one step", ONE),
    "largest_rate": ("largest rate of a move", PER_TIME),
    "synchronisations_per_step": ("synchronisations in a step", ONE),
    "exchanged_per_step": ("boundary sites exchanged in a step", "sites"),
    "conflict": ("why the cells cannot run in parallel", ONE),
    "violation": ("how the model breaks detailed balance", ONE),
    "may_hide_one_way": ("whether a step may have no reverse", ONE),
    "keeps_stationary_law": ("whether the splitting keeps the stationary law", ONE),
    "burn_in": ("burn-in", TIME),
    names.CHAINS: ("number of chains", ONE),
    names.END: ("last time", TIME),
    names.STOPPED: ("share of chains that stopped moving", ONE),
    names.LONGEST_STEP: ("longest step", TIME),
    names.REFERENCE_CHAINS: ("number of unsplit chains", ONE),
    names.REFERENCE_STOPPED: ("share of unsplit chains that stopped moving", ONE),
    names.MOVE_RATE: ("rate of moves in the unsplit process", MOVE_RATE),
    "start": ("starting state", ONE),
    "history_time": ("time", TIME),
    "profile": IN_TRACES["profile"],
    "profile_low": ("coverage across two cells, lower 95% bound", ONE),
    "profile_high": ("coverage across two cells, upper 95% bound", ONE),
    "profile_position": POSITION,
    "curve.part": ("split, serial or their difference", ONE),
    "curve.bound": ("estimate or its 95% bound", ONE),
    "course.observable": ("observable", ONE),
    "course.x": ("time", TIME),
    "course.value": ("observable over time", BY_QUANTITY),
    "course.margin": ("part of the bias's half-width that is from reading rows", BY_QUANTITY),
    "course.variance": ("variance between single runs, over time", f"({BY_QUANTITY})^2"),
    "course.flag": ("warning about the bias at each time", ONE),
    "sizes.observable": ("islands or grains", ONE),
    "sizes.x": IN_TRACES["size"],
    "sizes.value": IN_TRACES["sizes"],
    "across.observable": ("observable", ONE),
    "across.x": POSITION,
    "across.value": ("observable across two cells", BY_QUANTITY),
}


def _of_quantity(name: str) -> Meaning:
    """One that is not ours, such as a user's observable, has only its name."""
    if name in QUANTITIES:
        return QUANTITIES[name]
    for pattern, (words, units) in DERIVED.items():
        if match := re.fullmatch(pattern, name):
            other, its_units = _of_quantity(match[1])
            if its_units != UNKNOWN:
                return words.format(other), units or its_units
    for pattern, (words, units) in FAMILIES.items():
        if match := re.fullmatch(pattern, name):
            return words.format(match[1]), units
    return name, UNKNOWN


def _as_attributes(meaning: Meaning) -> dict[str, str]:
    return {"long_name": meaning[0], "units": meaning[1]}


def trace_label(name: str, dimensions: Sequence[Hashable]) -> dict[str, str]:
    """The attributes of an array in a job's store."""
    in_any_view = re.sub(r"_\d+$", "", name)
    # A user's observable may be called `value` too.
    if in_any_view in IN_TRACES and tuple(dimensions) not in ((), ("chain", "time")):
        return _as_attributes(IN_TRACES[in_any_view])
    return _as_attributes(_of_quantity(name))


def own_label(name: str) -> dict[str, str]:
    """That of a user's observable, whose name may begin as one of ours does."""
    return _as_attributes((name, UNKNOWN))


def _is_of_a_program(attributes: dict[str, Any]) -> bool:
    return attributes.get("model") in names.PROGRAM_KINDS


def _of_summarys_quantity(name: str, attributes: dict[str, Any]) -> Meaning:
    """A program's column is its own, even if it is called `E` or `coverage`."""
    if name.removeprefix(f"{names.BIAS}_") in attributes.get("functions", ()):
        return name, UNKNOWN
    return (name, PRINTED) if _is_of_a_program(attributes) else _of_quantity(name)


def _in_summary(name: str, attributes: dict[str, Any]) -> Meaning:
    if name == "history":
        return _of_summarys_quantity(attributes.get("history", "coverage"), attributes)
    if name.startswith("variables."):
        return f"the program's variable {name.removeprefix('variables.')}", UNKNOWN
    is_free = name not in IN_SUMMARIES or name in ("nstop", names.RANKS, names.FOLDER)
    if is_free and name in attributes["axes"][:-1] and not _is_of_a_program(attributes):
        return f"the model's parameter {name.removeprefix('model.')}", UNKNOWN
    return IN_SUMMARIES.get(name, (name, UNKNOWN))


def _with_plain_coordinates(summary: xr.Dataset) -> xr.Dataset:
    """`sel` has a keyword of its own called method, and `value` holds quantities of any units."""
    added: dict[str, Any] = {}
    if "method" in summary.coords:
        method = summary["method"]
        added[names.ESTIMATOR] = (method.dims, method.to_numpy().astype(object))
    if "quantity" in summary.coords:
        quantity = summary["quantity"]
        meanings = [_of_summarys_quantity(name, summary.attrs) for name in quantity.to_numpy().flat]
        words = np.array(meanings, object).reshape(*quantity.shape, 2)
        added["quantity.long_name"] = (quantity.dims, words[..., 0])
        added[BY_QUANTITY] = (quantity.dims, words[..., 1])
    return summary.assign_coords({name: x for name, x in added.items() if name not in summary})


def labelled(dataset: xr.Dataset) -> xr.Dataset:
    """Adds the labels that a trace or a summary lacks. Any that a user has set stay."""
    is_summary = "axes" in dataset.attrs
    dataset = (_with_plain_coordinates(dataset) if is_summary else dataset).copy()
    for name, variable in dataset.variables.items():
        if is_summary:
            label = _as_attributes(_in_summary(str(name), dataset.attrs))
        elif name in dataset.attrs.get("functions", ()):
            label = own_label(str(name))
        else:
            label = trace_label(str(name), variable.dims)
        variable.attrs = label | variable.attrs
    return dataset
