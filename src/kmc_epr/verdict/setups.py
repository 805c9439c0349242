"""A summary's set-ups, by physical system, and how SPPARKS would be told to run one."""

from dataclasses import dataclass
from math import isclose, prod
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.applications import KINDS, sweeps_per_time
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.partition import Partition
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import FOLDER, RANKS, SPPARKS
from kmc_epr.study.point import Point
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

WITH_A_SOLVER = "sweep none\nsolve_style tree\n"
# `sweep random` rounds each sector's attempts down. That must leave some, and must not favour one
# size of sector over another.
FEWEST_ATTEMPTS, FEWEST_IF_UNEVEN = 1.001, 100
# By the parameter `moves`: the only ways of running SPPARKS that give such moves.
MODES: dict[object, str] = {
    "any": "`sweep random`",
    "distinct": "potts/neighonly under `sweep random`",
    "neighbour": "a solver or potts/neigh",
}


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


@dataclass(kw_only=True)
class SpparksAdvice:
    spparks: str | None = None  # one or more lines, for a script with a solver or `sweep random`
    spparks_nstop: str | None = None  # the same step, for `sweep random` alone
    spparks_subdomain: str | None = None
    spparks_processors: str | None = None  # if the sectors need the ranks in a row or a plane
    spparks_mode: str | None = None  # if only some of its ways to run give these dynamics

    def advise_spparks(self, point: Point, step: float, largest_rate: float) -> None:
        """Fills in the commands for a step, which is a Δt or an nstop as the point's is."""
        partition, parameters = point.partition, dict(point.parameters)
        word = _sectors(partition)
        is_its_splitting = word and (point.scheme, point.hop_owner) == ("lie", "origin")
        if not is_its_splitting or point.kind not in KINDS.values():
            return
        per_time = sweeps_per_time(point.kind, parameters, point.lattice.unit_cell.coordination)
        sweeps = step if point.nstop else step * (per_time or largest_rate)
        attempts = sweeps * prod(partition.narrowest) * point.lattice.basis
        can_sweep = attempts >= (FEWEST_ATTEMPTS if partition.is_even else FEWEST_IF_UNEVEN)
        can_sweep |= attempts > 1 and isclose(sweeps, round(sweeps))  # nothing is rounded
        moves = parameters.get("moves")  # a word only for a built-in model
        if point.nstop or not can_sweep or point.kind == "exclusion":
            if moves in ("any", "distinct"):  # a solver has other moves
                return
            self.spparks_mode = "a solver"
        elif per_time:
            self.spparks_mode = MODES.get(moves)
            self.spparks_nstop = f"sector {word} nstop {sweeps:g}"
        # Its `diffusion off` hops at the rate 1, which sets its unit of time.
        time = step * largest_rate if point.kind == "exclusion" else step
        setting = f"nstop {step:g}" if point.nstop else f"tstop {time:g}"
        self.spparks = f"{'' if can_sweep else WITH_A_SOLVER}sector {word} {setting}"
        sides = tuple(2 * partition.mean_widths[axis] for axis in partition.cut_axes)
        self.spparks_subdomain = shape_label(sides if len(set(sides)) > 1 else sides[:1])
        if word != "yes":
            ranks = (*(max(count // 2, 1) for count in partition.cells), 1)[:3]
            self.spparks_processors = f"processors {' '.join(map(str, ranks))}"


def _sectors(partition: Partition) -> str | None:
    """The first word of `sector`. SPPARKS halves subdomains along the first one to three axes."""
    cut, lattice = partition.cut_axes, partition.lattice
    if partition.colour_count != 2 ** len(cut) or any(partition.cells[axis] % 2 for axis in cut):
        return None
    # Halving a side of one site leaves one half empty, which is as good as not cutting it.
    idle = [axis for axis, side in enumerate(lattice.shape) if side * lattice.basis == 1]
    if len(cut) + len(idle) == lattice.dimension:
        return "yes"
    halved = max(cut, default=0) + 1
    return str(2**halved) if set(range(halved)) <= {*cut, *idle} else None
