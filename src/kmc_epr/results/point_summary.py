"""The rows and curves of one point, from the stores of its jobs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.methods.observables import DENSITY_PROFILE
from kmc_epr.methods.registry import BIAS_METHOD, solvers, surveyors
from kmc_epr.results.comparison import Curves, bias_rows, courses, profiles
from kmc_epr.results.findings import stored_findings
from kmc_epr.results.layout import STEPS_TAKEN
from kmc_epr.results.pools import Arrays, Pool, pooled
from kmc_epr.results.request import PointRequest, SummaryRequest
from kmc_epr.results.rows import (
    Row,
    Setting,
    observables_heading,
    sampled_rows,
    skipped_row,
    solved_rows,
    surveyed_rows,
    unsplit_rows,
)
from kmc_epr.results.store import load_arrays
from kmc_epr.study.point import Point
from kmc_epr.study.timing import merged_times

HISTORY_SAMPLES = 201


@dataclass
class PointSummary:
    rows: list[Row]
    burn_in: float = np.nan
    curves: dict[str, Array] = field(default_factory=dict)
    compared: dict[str, Curves] = field(default_factory=dict)  # by one of CURVE_KINDS
    chains: int = 0
    mean_step: float = 0.0  # under SPPARKS's rule


def load_job(path: Path, job: str) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays, attributes = load_arrays(path, skip=("final_state", "chain"))
    if attributes["job"] != job:
        raise KmcEprError(
            f"{path} holds the job {attributes['job']}; give it that name again, or move it away, "
            "and run the study again"
        )
    return arrays, attributes


def _setting(request: SummaryRequest, point: PointRequest) -> Setting:
    times = merged_times(point.times) if point.times else None
    return Setting(request.states, point.dt, point.facts, request.observables, request.moves, times)


def _plain_curves(request: SummaryRequest, pool: Pool) -> dict[str, Array]:
    history = (
        pool.draws[request.history].reshape(-1, len(request.starts), len(pool.time)).mean(axis=0)
    )
    thinned = slice(None, None, -(-len(pool.time) // HISTORY_SAMPLES))
    curves = {"history": history[:, thinned].copy(), "history_time": pool.time[thinned].copy()}
    if DENSITY_PROFILE in pool.draws:
        value, low, high = pool.profiles[DENSITY_PROFILE]
        curves |= {"profile": value, "profile_low": low.clip(0, 1), "profile_high": high.clip(0, 1)}
        curves["profile_position"] = pool.position
    return curves


def summarise_chains(
    request: SummaryRequest,
    point: PointRequest,
    seeds: list[Arrays],
    reference: Arrays | None = None,
) -> PointSummary:
    """`seeds` holds each job's arrays, and is used up. `reference` holds the pooled serial ones."""
    setting, partition = _setting(request, point), Point.from_json(point.point).partition
    split = Pool.of(pooled(seeds), request, point, partition) if seeds else None
    serial = Pool.of(reference, request, point, partition, point.view) if reference else None
    pool = split or serial
    assert pool
    rows = sampled_rows(point.samplers, pool.draws, pool.skip, setting)
    if not split:
        heading = observables_heading(request.methods)
        rows = unsplit_rows(request.methods, setting) + [
            row._replace(method=heading) for row in rows
        ]
    summary = PointSummary(
        rows, float(pool.time[pool.skip]), _plain_curves(request, pool), chains=pool.chain_count
    )
    if STEPS_TAKEN in pool.draws:
        summary.mean_step = pool.mean_step()
    if request.is_transient:
        summary.compared["course"] = courses(split, serial, setting)
    if split and serial and BIAS_METHOD in point.samplers:
        observed = [row for row in rows if row.method == observables_heading(point.samplers)]
        unsplit = sampled_rows((), serial.draws, serial.skip, setting)
        summary.rows += bias_rows(observed, unsplit, setting, request.conserved)
        summary.compared["across"] = profiles(split, serial)
    return summary


def summarise_point(
    request: SummaryRequest,
    point: PointRequest,
    stores: Mapping[str, Path],
    reference: Arrays | None,
) -> PointSummary:
    summary, setting = PointSummary([]), _setting(request, point)
    if point.chains or reference:
        seeds = [load_job(stores[job], job)[0] for job in point.chains]
        summary = summarise_chains(request, point, seeds, reference)
    for surveyor in surveyors(point.solutions):
        job = point.solutions[surveyor.name]
        findings = stored_findings(*load_job(stores[job], job))
        summary.rows += surveyed_rows(surveyor, findings, summary.rows, setting)
    for solver in solvers(point.solutions):
        job = point.solutions[solver.name]
        arrays, attributes = load_job(stores[job], job)
        if reason := attributes.get("out_of_reach"):
            summary.rows.append(skipped_row(solver.name, reason, setting))
        else:
            summary.rows += solved_rows(solver, {k: float(v) for k, v in arrays.items()}, setting)
    summary.rows += [skipped_row(*skipped, setting) for skipped in point.skipped.items()]
    return summary
