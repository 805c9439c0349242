"""Each set-up's coefficients and true rates, from the measured frames of runs."""

from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.statistics import FEWEST_DRAWS, find_burn_in
from kmc_epr.execution.sampling import join
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.protocol import Samples, Section
from kmc_epr.methods.registry import DEFAULT_METHOD, samplers
from kmc_epr.results.rows import Setting, method_rows, settling_traces, surveyed_rows
from kmc_epr.results.source import Row
from kmc_epr.snapshots.agreement import compared, disagree
from kmc_epr.snapshots.runs import Measured
from kmc_epr.study.planned_point import PlannedPoint

# Runs are compared in this too. Their coverage may differ by a symmetry, which changes no result.
ENERGY_TRACE = "unlike_neighbours"


def _as_one_chain(frames: list[Measured], point: int) -> Samples:
    return {k: v[None] for k, v in join([frame.by_point[point] for frame in frames]).items()}


def after_burn_in(run: list[Measured], burn_in: float | None, point: int) -> list[Measured]:
    if burn_in is not None and all(frame.time is not None for frame in run):
        return [frame for frame in run if (frame.time or 0) >= burn_in]
    if burn_in == 0 or len(run) < FEWEST_DRAWS:
        return run
    traces = _as_one_chain(run, point)
    deciding = [traces[name] for name in settling_traces([DEFAULT_METHOD]) if name in traces]
    return run[find_burn_in(deciding, ["run"]) :]


def coefficients(
    runs: list[list[Measured]], point: int, setting: Setting
) -> tuple[list[Row], bool]:
    """The rows, and whether the runs disagree."""
    method = samplers([DEFAULT_METHOD])[0]
    quantities = {
        own.name: own for own in method.quantities() if own.section == Section.COEFFICIENTS
    }
    pooled = _as_one_chain([frame for run in runs for frame in run], point)
    ends = np.cumsum([len(run) for run in runs[:-1]], dtype=int)
    by_run = {trace: np.split(values[0].astype(float), ends) for trace, values in pooled.items()}
    are_at_odds = any(disagree(by_run[trace]) for trace in (*method.decides_burn_in, ENERGY_TRACE))
    rows = []
    for row in method_rows(method, pooled, 0, setting):
        if quantity := quantities.get(row.quantity):
            estimate = compared(row.estimate, by_run[quantity.trace], are_at_odds)
            rows.append(
                row._replace(
                    estimate=estimate.not_negative() if quantity.non_negative else estimate
                )
            )
    return rows, are_at_odds


def true_rates(
    planned: PlannedPoint, states: list[Array], of_chains: list[Row], setting: Setting
) -> list[Row]:
    """From the point's surveyors. They share the faults of the rows `of_chains`."""
    rows = []
    for job, _ in planned.jobs:
        if job.surveyor and job.survey:
            system = planned.point.system()
            frames = np.array([grid_for(system).pack(own) for own in states])
            findings = job.surveyor.survey(system, frames, job.survey.goal, [job.seed])
            rows += surveyed_rows(job.surveyor, findings, of_chains, setting)
    return rows


def record(planned: PlannedPoint, row: Row, with_dt: bool) -> dict[str, Any]:
    step_key = list(planned.coordinates)[-1]
    setup = {
        name: value for name, value in planned.coordinates.items() if with_dt or name != step_key
    }
    per_site = {"per_site": row.estimate.value / planned.facts.sites}
    return setup | {"method": row.method, "quantity": row.quantity} | row.fields() | per_site
