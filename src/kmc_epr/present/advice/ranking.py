"""Ranks the set-ups of each physical system in a study."""

from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.methods.protocol import DEFAULT_GOAL
from kmc_epr.present.advice.options import Option, Question, option_for
from kmc_epr.present.advice.search import Cap
from kmc_epr.results.ends import traces_by_point
from kmc_epr.results.tables import (
    estimates_table,
    groups,
    is_transient,
    split_only,
    those_in,
    varying_axes,
)

SETUP_AXES = ("hop_owner", "width", "cells")


@dataclass
class Ranking:
    """The options for one physical system, best first."""

    system: dict[str, Any]
    options: list[Option]


def _rank(option: Option) -> tuple[float, ...]:
    """Set-ups whose Δt is free come first, and are compared at one Δt."""
    if option.dt is None:
        return (inf, not option.parallel)
    is_free = option.capped_by == Cap.NOTHING
    costs = (option.synchronisations_per_time or 0, option.sites_exchanged_per_time or 0)
    if is_free:
        costs = (round(costs[0] * option.dt), round(costs[1] * option.dt))
    return (not option.parallel, not is_free, *costs, option.peak.value if option.peak else 0)


def systems_and_setups(
    summary: xr.Dataset, table: pd.DataFrame
) -> tuple[list[dict[str, Any]], list[tuple[int, dict[str, Any], pd.DataFrame]]]:
    """The physical systems; and each splitting of one, with that one's number and its rows."""
    if (table := split_only(table)).empty:
        raise KmcEprError("the study has only the serial process, so there is no set-up to choose")
    varying = varying_axes(summary)
    choices = [
        *those_in(table, "scheme", "decomposition", "width"),
        *({"hop_owner"} & set(varying)),
    ]
    systems = list(groups(table, [a for a in varying if a not in SETUP_AXES]))
    setups = [(n, *setup) for n, (_, rows) in enumerate(systems) for setup in groups(rows, choices)]
    return [system for system, _ in systems], setups


def rank_options(
    summary: xr.Dataset, tolerance: float, quantity: str, folder: Path | None = None, cores: int = 1
) -> list[Ranking]:
    """Ranks by a tolerance per site and unit time. `folder` holds the results and their traces."""
    if not 0 < tolerance < inf:
        raise KmcEprError(f"the tolerance must be a number above 0, not {tolerance:g}")
    traces = traces_by_point(folder, summary) if folder else {}
    budget = summary.attrs.get("budget", DEFAULT_GOAL.seconds)
    question = Question(tolerance, quantity, folder, traces, budget, is_transient(summary))
    systems, setups = systems_and_setups(summary, estimates_table(summary))
    options = share_cores(lambda n, _: option_for(*setups[n][1:], question), len(setups), cores)
    rankings = [Ranking(system, []) for system in systems]
    for (number, _, _), option in zip(setups, options, strict=True):
        rankings[number].options.append(option)
    return [Ranking(ranking.system, sorted(ranking.options, key=_rank)) for ranking in rankings]
