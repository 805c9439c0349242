"""The rate at which the unsplit process makes moves, which a limit per event is a share of."""

from contextlib import suppress
from dataclasses import replace
from math import nan
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.methods.protocol import OutOfReach, Role, Task
from kmc_epr.methods.registry import solvers, with_role
from kmc_epr.run.ends import load_ends, traces_by_point
from kmc_epr.run.store import verify
from kmc_epr.simulator.frames import move_rate
from kmc_epr.study.names import MOVE_RATE
from kmc_epr.study.point import Point, digest
from kmc_epr.study.starts import count_states
from kmc_epr.summary.rate_tables import rebuild_system
from kmc_epr.summary.tables import (
    SOLVED_SERIAL,
    STEP,
    bias_and_reference,
    estimates_table,
    groups,
    is_transient,
    physical_axes,
    solved_biases,
    split_only,
)

SOLVING_SECONDS = 1.05  # predicted, for one solution


def _summed(summary: xr.Dataset, rows: pd.DataFrame) -> float:
    """Adds up the moves' own rates, where the summary has them exactly or over a transient."""
    moves, known = summary.attrs.get("moves", []), solved_biases(rows, summary.attrs["axes"])
    if known.empty and is_transient(summary):
        known = bias_and_reference(rows)[1].rename(columns={"value": SOLVED_SERIAL})
    known = known[known["quantity"].isin(moves)].drop_duplicates("quantity")
    return known[SOLVED_SERIAL].sum(min_count=1)


def _over_the_run(traces: list[Path], sites: int) -> float:
    stores = [verify(path) for path in traces]
    time = sum(len(store["start"]) * store["duration"] for store in stores)
    return sum(store["events"] for store in stores) / time / sites


def _stationary(folder: Path | None, point: Point, traces: list[Path]) -> float:
    """Solves a small lattice, or else runs on unsplit. The chains' own count has their burn-in."""
    if not (rebuilt := rebuild_system(folder, replace(point, scheme=SERIAL.name, nstop=None))):
        return nan
    (system, conserved), ends = rebuilt, load_ends(traces)
    task = Task(system, conserved, count_states(ends.states[0], system.rates.states))
    for solver in solvers(with_role(Role.TRUE_RATE)):
        if not solver.why_not(task) and solver.cost(task).seconds <= SOLVING_SECONDS:
            with suppress(OutOfReach):
                return solver.move_rate(system, ends.states[0])
    return move_rate(system, ends, [int(digest(point.as_dict()), 16)])


def with_move_rates(summary: xr.Dataset, folder: Path | None) -> xr.Dataset:
    """Fills in MOVE_RATE where it is missing, as far as the results in `folder` allow."""
    if summary[MOVE_RATE].notnull().all():
        return summary
    rates, traces = summary[MOVE_RATE].copy(), traces_by_point(folder, summary) if folder else {}
    for system, rows in groups(split_only(estimates_table(summary)), physical_axes(summary)):
        rows = rows.sort_values(STEP, kind="stable")  # the smallest step is nearest to no splitting
        rate, name = _summed(summary, rows), next(filter(traces.get, rows["point"]), None)
        if np.isnan(rate) and name:
            point = Point.from_json(name)
            if is_transient(summary):
                rate = _over_the_run(traces[name], point.lattice.sites)
            else:
                rate = _stationary(folder, point, traces[name])
        rates.loc[system] = rate
    return summary.assign({MOVE_RATE: rates})
