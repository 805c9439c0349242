"""How long a job's chains run, and when they are sampled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError

if TYPE_CHECKING:  # a job is spared the import of the schema
    from kmc_epr.study.schema import RunSection

TRANSIENT_SAMPLES = 50
EARLY_GROWTH = 0.25
SAME_TIME = 1e-13  # as a share of the time; less than one of the most steps that a chain may make


class SampleTimes(NamedTuple):
    """The multiples of `every` below `end`, and `end` itself."""

    every: float
    end: float
    # If set, also early multiples of this, each a quarter later than the last, until their gap is
    # `every`. A mean over the run needs them, as errors can fall steeply from a start.
    early: float = 0.0

    def listed(self) -> Array:
        early, units = [], 1
        while self.early and max(EARLY_GROWTH * units, 1) * self.early < self.every:
            early.append(units * self.early)
            units += max(int(EARLY_GROWTH * units), 1)
        times = np.append(np.arange(ceil(self.end / self.every)) * self.every, early)
        return np.append(times[times < self.end * (1 - 1e-9)], self.end)


def merged_times(schedules: Iterable[SampleTimes]) -> Array:
    times = np.unique(np.concatenate([schedule.listed() for schedule in schedules]))
    return times[np.diff(times, prepend=-1) > SAME_TIME * times]


class Timing(NamedTuple):
    steps: int  # of Δt; with nstop, the most that there can be
    stride: int  # steps between samples, unless they have `times`
    times: tuple[SampleTimes, ...] = ()

    def divided(self, parts: int) -> Timing:
        """The same samples, with each step divided into so many."""
        return Timing(self.steps * parts, 1 if self.times else self.stride * parts, self.times)


def sample_interval(run: RunSection, fastest_move: float) -> float:
    if run.is_transient:
        return min(run.sample_every or run.time / TRANSIENT_SAMPLES, run.time)
    usual = min(run.time / 200, max(0.5 / fastest_move, run.time / 2000))
    return min(run.sample_every or usual, run.time)


def _check(run: RunSection, samples: float) -> None:
    if samples > limits.SAMPLES_PER_CHAIN:
        raise KmcEprError(
            f"run.sample_every: {samples:,.0f} samples per chain are past the limit of "
            f"{limits.SAMPLES_PER_CHAIN:,}; sample less often"
        )
    if run.burn_in and run.is_transient:
        raise KmcEprError("run.burn_in: a transient run has none; leave it out")
    if run.burn_in is not None and run.burn_in >= run.time:
        raise KmcEprError(f"run.burn_in: {run.burn_in:g} leaves no samples; keep it below run.time")


def timing_of(
    run: RunSection, every: float, dt: float, is_adaptive: bool = False, has_run_means: bool = False
) -> Timing:
    """Sets a chain's steps, and samples about `every` apart. Run means add early samples."""
    if run.time / dt > limits.STEPS_PER_CHAIN:
        raise KmcEprError(
            f"sweep.{'nstop' if is_adaptive else 'dt'}: run.time / dt = {run.time / dt:.3g} "
            f"steps is past the limit of {limits.STEPS_PER_CHAIN:.0e}; raise it or shorten the run"
        )
    early = dt if has_run_means and run.is_transient else 0.0
    if is_adaptive:
        _check(run, run.time / every)
        # A stationary run's samples are evenly spaced to its end.
        every = every if run.is_transient else run.time / round(run.time / every)
        return Timing(ceil(run.time / dt), 1, (SampleTimes(every, run.time, early),))
    # A transient run overshoots, as SPPARKS's does.
    steps = (
        ceil(run.time / dt * (1 - SAME_TIME)) if run.is_transient else max(round(run.time / dt), 1)
    )
    stride = max(round(min(every / dt, steps)), 1)
    _check(run, steps // stride)
    if run.is_transient:
        return Timing(steps, 1, (SampleTimes(stride * dt, steps * dt, early),))
    return Timing(steps, stride)


def fault_in_times(during: Sequence[float], end: float | None, is_sampled: bool) -> str | None:
    """Tells why a run cannot be judged at these times. A stationary one has no `end`."""
    if end is None:
        return "it needs run.regime: transient"
    if not 0 < during[1] <= end * (1 + 1e-9):
        return f"the run lasts from time 0 to {end:g}, so it cannot be judged up to {during[1]:g}"
    if not is_sampled and during[0] < end:
        return "a solver gives only the last time; add `bias` to the methods"
    return None
