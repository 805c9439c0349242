"""Our simulator as a source of runs. It adds the entropy rates, profiles and facts of a lattice."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Status
from kmc_epr.estimates.statistics import bounds_between, estimate_mean
from kmc_epr.methods.observables import (
    DENSITY_PROFILE,
    ENERGY_PROFILE,
    EXPONENT,
    PROFILES,
    RADIUS,
    SIZE,
    SIZES,
    edge_values,
    overlap_name,
)
from kmc_epr.methods.protocol import Observables, name_in_view
from kmc_epr.methods.registry import DEFAULT_METHOD, comparing, samplers, solvers, surveyors
from kmc_epr.run.layout import STEP_LENGTH, STEPS_TAKEN, stored_findings
from kmc_epr.simulator.rates import MoveGroups
from kmc_epr.simulator.system import Symmetry
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.lattice_plan import LatticePlan
from kmc_epr.study.lattice_points import LatticePoint
from kmc_epr.study.names import BIAS, LONGEST_STEP, REFERENCE
from kmc_epr.study.plan import Stage, axes_of
from kmc_epr.study.timing import SAME_TIME, merged_times
from kmc_epr.summary import notes, rows
from kmc_epr.summary.comparison import side_by_side
from kmc_epr.summary.source import Curves, Outline, PointSummary, Row, Runs, Series, SetUp, Source

LAST_SHARE = 0.5  # of the run, over which it is fitted unless a study says

LoadJob = Callable[[LatticeJob], tuple[dict[str, Array], dict[str, Any]]]  # with attributes

FEWEST_STEPS = 10
LAST_STRETCH = 0.25  # as a share of the run
SHORTEST_STRETCH = 5  # waiting times of the fastest move: a shorter pause may be chance
FEWEST_STILL_SAMPLES = 8  # where moves are not counted: fewer could look alike by chance


def fitted_samples(time: Array, during: list[float] | None) -> Array:
    first, last = during or ((1 - LAST_SHARE) * time[-1], time[-1])
    return np.flatnonzero((time > 0) & (time >= first * (1 - 1e-9)) & (time <= last * (1 + 1e-9)))


def exponents(time: Array, radii: Array, samples: Array) -> Array:
    """Each run's least-squares slope of log radius on log time, as its series' last value."""
    series = np.full(radii.shape, np.nan)
    log_time = np.log(time[samples]) - np.log(time[samples]).mean()
    growth = np.log(radii[:, samples] / radii[:, samples[:1]])
    series[:, -1] = growth @ log_time / (log_time @ log_time)
    return series


@dataclass(frozen=True, kw_only=True)
class SimulatedSetUp(SetUp):
    planned: LatticePoint
    setting: rows.Setting


def _seeds(jobs: list[LatticeJob]) -> list[int]:
    return list(dict.fromkeys(job.seed for job in jobs if job.runs_chains))


def _setup(planned: LatticePoint, methods: Sequence[str]) -> SimulatedSetUp:
    times = merged_times(planned.times) if planned.times else None
    setting = rows.Setting(planned.point.dt, planned.facts, times)
    is_proved = setting.bias_is_zero_by in planned.facts.symmetries
    methods = planned.chains.methods if (seeds := _seeds(planned.jobs)) else methods
    unsplit = SimulatedSetUp(REFERENCE, _seeds(planned.reference), planned=planned, setting=setting)
    return SimulatedSetUp(
        name=planned.name,
        seeds=seeds,
        coordinates=planned.coordinates,
        times=times,
        reference=unsplit,
        no_bias=rows.ZERO_NOTES[setting.bias_is_zero_by] if is_proved else "",
        heading=DEFAULT_METHOD if DEFAULT_METHOD in methods else Observables.name,
        planned=planned,
        setting=setting,
    )


def _conserved(plan: LatticePlan) -> list[str]:
    conserved, fractions = plan.model.conserved, [f"fraction_{s}" for s in plan.model.states]
    if not conserved.particles:
        return []
    return ["coverage", *(fractions if conserved.every_state else fractions[:1])]


def _distinct_moves(groups: MoveGroups) -> list[str]:
    """Names rates that count each move once."""
    names, counted = [], set[int]()
    for name, moves in groups:
        if counted.isdisjoint(moves):
            names.append(name)
            counted.update(moves)
    return names


def _profile(runs: Runs, name: str) -> Array:
    """Returns a profile as [bound, bin]: at a transient's end, or the mean after the burn-in."""
    if runs.is_transient:
        return bounds_between(runs.series[name][:, -1])
    bins = np.moveaxis(runs.series[name][:, runs.skip :], 2, 0)
    means = [estimate_mean(draws.astype(float), diagnose=False) for draws in bins]
    return np.array([(mean.value, mean.ci_low, mean.ci_high) for mean in means]).T


def _cut_steps(series: Series) -> Array:
    """The length of the step that each sample lies in, which is cut where the run ends."""
    time, length = series["time"], series[STEP_LENGTH]
    begun = np.maximum(time - series[STEPS_TAKEN] % 1 * length, 0)
    begun[:, -1] = begun[:, -2]  # the last sample's `step_length` is of a step that is never taken
    return np.minimum(length, time[-1] - begun)


def _adaptive_steps(runs: Runs | None) -> dict[str, float]:
    """The mean and the longest of the steps that SPPARKS's rule gave after the burn-in."""
    if not runs or STEPS_TAKEN not in runs.series:
        return {"dt": 0.0}
    # A step that was cut short is a step all the same.
    time, taken = runs.series["time"], np.ceil(runs.series[STEPS_TAKEN]).mean(axis=0)
    first = runs.skip if taken[-1] - taken[runs.skip] >= FEWEST_STEPS else 0
    return {
        "dt": float((time[-1] - time[first]) / (taken[-1] - taken[first])),
        LONGEST_STEP: float(np.median(runs.series[STEP_LENGTH].max(axis=1))),
    }


def _joined(jobs: list[dict[str, Array]]) -> dict[str, Array]:
    """The arrays of several jobs' chains, as one job would have stored them."""
    if len(jobs) == 1:
        return jobs[0]
    return {
        name: np.concatenate([job[name] for job in jobs]) if values.ndim > 1 else values
        for name, values in jobs[0].items()
    }


class Simulator(Source):
    """The jobs have run already, and `load` gives each one's results."""

    def __init__(self, stage: Stage[LatticePoint], load: LoadJob) -> None:
        plan = stage.plan
        assert isinstance(plan, LatticePlan)
        study, extras, first = plan.loaded.study, plan.extras, plan.points[0]
        self._load, self._methods, self._during = load, study.methods, stage.criterion.during
        self._traces = {quantity.name: quantity.trace for quantity in plan.quantities}
        self._moves = _distinct_moves(first.point.rates().move_groups)
        # Consecutive points share their reference.
        self._reference = lru_cache(len(study.sweep.seed))(self._chains)
        self.outline = Outline(
            name=study.name,
            model=study.model.kind,
            axes=axes_of(stage.points),
            setups=[_setup(planned, study.methods) for planned in stage.points],
            observables=list(self._traces),
            history=plan.main_observable,
            is_transient=study.run.is_transient,
            burn_in=study.run.burn_in,
            settling=rows.settling_traces(study.methods),
            starts=[start.label for start in first.chains.starts],
            conserved=_conserved(plan),
            overlaps=list(map(overlap_name, extras.lags)),
            measures_bias=bool(comparing(study.methods)),
            is_paired=study.run.is_transient,
            attributes={
                "states": list(plan.model.states),
                "budget": study.run.budget,
                "moves": self._moves,
                "unnamed": json.dumps(plan.model.unnamed_moves),
                "keep_frames": extras.keep_frames,
                "functions": list(extras.functions),
                "criterion": stage.criterion.model_dump_json(),
            },
        )

    def _chains(self, *jobs: LatticeJob) -> dict[str, Array]:
        return _joined([self._load(job)[0] for job in jobs])

    def series(self, setup: SetUp, seed: int, times: Array | None) -> Series:
        """Besides the observables, the series hold the methods' traces, and the profiles."""
        assert isinstance(setup, SimulatedSetUp)
        planned, partition = setup.planned, setup.planned.point.partition
        if setup.reference:
            jobs = [job for job in planned.jobs if job.runs_chains and job.seed == seed]
            arrays, view = self._chains(*jobs), 0
        else:
            jobs = [job for job in planned.reference if job.seed == seed]
            arrays, view = self._reference(*jobs), jobs[0].point.views.index(partition)
        kept: Array | slice = slice(None)
        if times is not None:
            kept = np.searchsorted(arrays["time"], times * (1 - SAME_TIME))
        names = {trace: name for name, trace in self._traces.items()}
        series = {
            names.get(k, k): values[:, kept] for k, values in arrays.items() if values.ndim == 2
        }
        profiles = {n: arrays[name_in_view(n, view)][:, kept] for n in PROFILES if n in arrays}
        if ENERGY_PROFILE in profiles:  # only `bias` measures next to the cuts
            series |= edge_values(profiles, partition)
        position = arrays[name_in_view("position", view)]
        series |= profiles | {"time": arrays["time"][kept], "position": position}
        if SIZES in arrays:
            series |= {SIZES: arrays[SIZES][:, kept], SIZE: arrays[SIZE]}
        if len(samples := self._fitted(series["time"])) > 1:
            series[EXPONENT] = exponents(series["time"], series[RADIUS], samples)
        return series | {STEP_LENGTH: _cut_steps(series)} if STEP_LENGTH in series else series

    def _fitted(self, time: Array) -> Array:
        """The samples to which the growth exponent is fitted, if the study has one."""
        if EXPONENT not in self._traces:
            return np.zeros(0, int)
        return fitted_samples(time, self._during)

    def stopped_share(self, setup: SetUp, runs: Runs) -> float:
        """A chain has stopped if it made no move in the last quarter of its run."""
        assert isinstance(setup, SimulatedSetUp)
        series, time = runs.series, runs.series["time"]
        if LAST_STRETCH * time[-1] * setup.planned.facts.largest_rate < SHORTEST_STRETCH:
            return 0.0
        first = np.searchsorted(time, (1 - LAST_STRETCH) * time[-1], side="right") - 1
        if counted := [series[name] for name in self._moves if name in series]:
            rates = np.nan_to_num(np.sum(counted, axis=0))  # in a transient, since time 0
            moves = rates * time if runs.is_transient else rates.cumsum(axis=1)
            return float(np.isclose(moves[:, first], moves[:, -1], rtol=1e-12, atol=0).mean())
        if len(time) - first < FEWEST_STILL_SAMPLES:
            return 0.0
        watched = [series[n][:, first:] for n in (*self._traces, *PROFILES) if n in series]
        changes = [np.ptp(x, axis=1).reshape(len(x), -1) for x in watched if np.isfinite(x).all()]
        return float(1 - np.hstack(changes).any(axis=1).mean())

    def errors(self, setup: SetUp, runs: Runs) -> list[Row]:
        assert isinstance(setup, SimulatedSetUp)
        if not setup.seeds:
            return rows.unsplit_rows(self._methods, setup.setting)
        return [
            row
            for method in samplers(setup.planned.chains.methods)
            for row in rows.method_rows(method, runs.series, runs.skip, setup.setting)
        ]

    def complete(
        self, setup: SetUp, summary: PointSummary, split: Runs | None, serial: Runs | None
    ) -> None:
        assert isinstance(setup, SimulatedSetUp)
        self._add_other_jobs(setup, summary.rows)
        summary.facts |= self._facts(setup.planned, summary.rows)
        if "dt" not in self.outline.axes:
            summary.facts |= _adaptive_steps(split)
        if not (shown := split or serial):
            return
        if EXPONENT in shown.series:
            time = shown.series["time"]
            note = notes.FITTED.format(*time[self._fitted(time)[[0, -1]]])
            for index, row in enumerate(summary.rows):
                if row.quantity == EXPONENT and row.estimate.status == Status.FINITE:
                    summary.rows[index] = row._replace(note=note)
        position = shown.series["position"]
        profiles = {name: _profile(shown, name) for name in PROFILES if name in shown.series}
        if DENSITY_PROFILE in profiles:
            value, low, high = profiles[DENSITY_PROFILE]
            summary.curves |= {"profile": value, "profile_position": position}
            summary.curves |= {"profile_low": low.clip(0, 1), "profile_high": high.clip(0, 1)}
        if split and serial and self.outline.measures_bias:
            both = {PROFILES[n]: side_by_side(profiles[n], _profile(serial, n)) for n in profiles}
            summary.compared["across"] = Curves(position, both)
            if SIZES in shown.series:
                name = "grains" if RADIUS in shown.series else "islands"
                sizes = side_by_side(_profile(split, SIZES), _profile(serial, SIZES))
                summary.compared[SIZES] = Curves(shown.series[SIZE], {name: sizes})

    def _add_other_jobs(self, setup: SimulatedSetUp, found: list[Row]) -> None:
        jobs = {job.methods[0]: job for job in setup.planned.jobs if not job.runs_chains}
        setting = setup.setting
        for surveyor in surveyors(jobs):
            findings = stored_findings(*self._load(jobs[surveyor.name]))
            found += rows.surveyed_rows(surveyor, findings, found, setting)
        for solver in solvers(jobs):
            arrays, attributes = self._load(jobs[solver.name])
            if reason := attributes.get("out_of_reach"):
                found.append(rows.skipped_row(solver.name, reason, setting))
            else:
                values = {name: float(value) for name, value in arrays.items()}
                observables, overlaps = self._traces, self.outline.overlaps
                found += rows.solved_rows(solver, values, observables, overlaps, setting)
        found += [rows.skipped_row(*skipped, setting) for skipped in setup.planned.skipped.items()]

    def _facts(self, point: LatticePoint, found: list[Row]) -> dict[str, Any]:
        """Two symmetries become facts of the summary. A solution or a bias may refute one."""
        facts = dict(vars(point.facts))
        symmetries = facts.pop("symmetries")
        is_refuted = any(
            row.estimate.status == Status.FINITE
            for row in found
            if row.quantity == "tv" or (row.method == BIAS and not self.outline.is_transient)
            if row.quantity not in self.outline.overlaps
        )
        return facts | {
            "may_hide_one_way": Symmetry.TWO_WAY not in symmetries,
            "keeps_stationary_law": Symmetry.SAME_LAW in symmetries and not is_refuted,
        }
