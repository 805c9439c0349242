"""Estimates from runs of any lengths, and whether the runs agree. No frame is dropped for that."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Estimate, Status
from kmc_epr.estimates.statistics import (
    FEWEST_DRAWS,
    LARGEST_R_HAT,
    ROUNDING,
    estimate_between,
    estimate_mean,
    find_burn_in,
)
from kmc_epr.formats.placement import Evidence
from kmc_epr.methods.protocol import Samples, Section
from kmc_epr.methods.registry import DEFAULT_METHOD, samplers
from kmc_epr.run.sampling import join
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import Symmetry
from kmc_epr.snapshots.runs import Run
from kmc_epr.study.lattice_points import LatticePoint
from kmc_epr.summary.rows import Setting, method_rows, settling_traces, surveyed_rows
from kmc_epr.summary.source import Row

FALSE_ALARMS = 1e-3
# Runs are compared in this too. Their coverage may differ by a symmetry, which changes no result.
ENERGY_TRACE = "unlike_neighbours"
OTHER_LAW = (
    "this splitting has a stationary law of its own, so its true rates hold only for snapshots "
    "that were made with the same cells, scheme and Δt"
)
AT_ODDS = (
    "the runs disagree by more than their own scatter allows, so each counts as one sample. They "
    "have not settled, or are not of one model; analyze each alone to compare them"
)

Record = dict[str, Any]  # a row of the output


def _varies(runs: list[Array]) -> bool:
    every = np.concatenate(runs)
    return bool(np.isfinite(every).all() and np.ptp(every) > ROUNDING * abs(every.mean()))


def _squares(chains: list[Array], weights: Array) -> tuple[float, float]:
    """Returns the sum of squares within chains, and the weighted one between their means."""
    means = np.array([chain.mean() for chain in chains])
    between = weights @ (means - np.average(means, weights=weights)) ** 2
    return sum(chain.var() * len(chain) for chain in chains), between


def split_r_hat(runs: list[Array]) -> float | None:
    """Gelman's R-hat compares the runs' halves, here weighted by length. Too few give None."""
    runs = [run for run in runs if len(run) >= FEWEST_DRAWS // 2]
    if len(runs) < 2 or not _varies(runs):
        return None
    halves = [half for run in runs for half in (run[: len(run) // 2], run[-(len(run) // 2) :])]
    lengths = np.array([len(half) for half in halves])
    (within, between), total = _squares(halves, lengths), lengths.sum()
    variance = within / total + between / (total - lengths @ lengths / total)
    return float(np.sqrt(variance * (total - len(halves)) / within)) if within else inf


def disagree(runs: list[Array]) -> bool:
    """Makes an analysis of variance, in effective samples.

    R-hat alone would pass long runs whose means differ by much less than one frame's scatter.
    """
    if len(runs) < 2 or not _varies(runs) or max(map(len, runs)) < FEWEST_DRAWS // 2:
        return False
    lengths = np.array([len(run) for run in runs])
    effective = sum(estimate_mean(run[None], diagnose=False).ess for run in runs)
    within, between = _squares(runs, np.maximum(lengths * effective / lengths.sum(), 1))
    if not within:
        return True
    ratio = between / (len(runs) - 1) / (within / (lengths.sum() - len(runs)))
    # As in `estimate_mean`, about three effective samples make a degree of freedom.
    return special.fdtrc(len(runs) - 1, max(effective / 3, 1), ratio) < FALSE_ALARMS


def _compared(pooled: Estimate, runs: list[Array], are_at_odds: bool) -> Estimate:
    """Mends an estimate from runs laid end to end. If they are at odds, each counts only once."""
    if len(runs) < 2 or pooled.status != Status.FINITE:
        return pooled
    r_hat = split_r_hat(runs) or pooled.r_hat
    if not (are_at_odds or r_hat > LARGEST_R_HAT):
        return replace(pooled, r_hat=r_hat)
    between = estimate_between(np.array([run.mean() for run in runs]))
    low, high = min(pooled.ci_low, between.ci_low), max(pooled.ci_high, between.ci_high)
    return replace(pooled, ci_low=low, ci_high=high, r_hat=r_hat, flag=NOT_EQUILIBRATED)


def _as_one_chain(frames: Run, system: int) -> Samples:
    return {k: v[None] for k, v in join([frame.by_system[system] for frame in frames]).items()}


def after_burn_in(run: Run, burn_in: float | None) -> Run:
    if burn_in is not None and all(frame.time is not None for frame in run):
        return [frame for frame in run if (frame.time or 0) >= burn_in]
    if burn_in == 0 or len(run) < FEWEST_DRAWS:
        return run
    traces = _as_one_chain(run, 0)
    deciding = [traces[name] for name in settling_traces([DEFAULT_METHOD]) if name in traces]
    return run[find_burn_in(deciding, ["run"]) :]


def coefficient_rows(
    runs: list[Run], system: int, planned: LatticePoint, evidence: Evidence
) -> list[Row]:
    """Estimates the coefficients of a point, from what was measured in that one of the systems."""
    method = samplers([DEFAULT_METHOD])[0]
    wanted = {q.name: q for q in method.quantities() if q.section == Section.COEFFICIENTS}
    pooled = _as_one_chain([frame for run in runs for frame in run], system)
    ends = np.cumsum([len(run) for run in runs[:-1]], dtype=int)
    by_run = {trace: np.split(x[0].astype(float), ends) for trace, x in pooled.items()}
    if at_odds := any(disagree(by_run[trace]) for trace in (*method.decides_burn_in, ENERGY_TRACE)):
        evidence.doubt("at odds", AT_ODDS)
    rows = []
    for row in method_rows(method, pooled, 0, Setting(planned.point.dt, planned.facts)):
        if quantity := wanted.get(row.quantity):
            estimate = _compared(row.estimate, by_run[quantity.trace], at_odds)
            estimate = estimate.not_negative() if quantity.non_negative else estimate
            rows.append(row._replace(estimate=estimate))
    return rows


def true_rates(
    states: list[Array], planned: LatticePoint, coefficients: list[Row], evidence: Evidence
) -> list[Row]:
    """Surveys the frames, if the study asks for that. The rows share the coefficients' faults."""
    rows, setting = [], Setting(planned.point.dt, planned.facts)
    for job in planned.jobs:
        if job.surveyor and job.survey:
            system = planned.point.system()
            frames = np.array(list(map(grid_for(system).pack, states)))
            findings = job.surveyor.survey(system, frames, job.survey.goal, [job.seed])
            rows += surveyed_rows(job.surveyor, findings, coefficients, setting)
    if rows and Symmetry.SAME_LAW not in planned.facts.symmetries:
        evidence.doubt("other law", OTHER_LAW)
    return rows


def records(rows: list[Row], planned: LatticePoint, with_step: bool) -> list[Record]:
    *of_set_up, step = planned.coordinates.items()
    return [
        dict([*of_set_up, step] if with_step else of_set_up)
        | {"method": row.method, "quantity": row.quantity}
        | row.fields()
        | {"per_site": row.estimate.value / planned.facts.sites}
        for row in rows
    ]
