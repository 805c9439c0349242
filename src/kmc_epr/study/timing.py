"""How long a job's chains run, and when they are sampled."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import ceil, isclose, isqrt, lcm
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.simulator.system import Extras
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


def nearest(times: Array, wanted: Array) -> Array:
    """The place of the nearest of these ascending times to each wanted one."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def earlier_samples(times: Array, lag: float) -> Array:
    """For each sample, the one that lies a lag before it, or −1."""
    found = nearest(times, times - lag)
    return np.where(abs(times[found] + lag - times) <= 100 * SAME_TIME * times[-1], found, -1)


def with_earlier(times: Array, lags: Iterable[float]) -> Array:
    """Adds the times that the overlaps at these times need."""
    wanted = times
    for lag in lags:
        lacks = np.isin(times, wanted) & (times > lag) & (earlier_samples(times, lag) < 0)
        times = np.union1d(times, times[lacks] - lag)
    return times


def is_whole(steps: float) -> bool:
    return isclose(steps, round(steps), rel_tol=10 * SAME_TIME)


def _over_smallest(times: Sequence[float]) -> list[Fraction]:
    return [Fraction(time / min(times)).limit_denominator(10**6) for time in times]


def common_multiple(times: Sequence[float]) -> float:
    return min(times) * lcm(*(ratio.numerator for ratio in _over_smallest(times)))


def span_to_divide(run: RunSection, extras: Extras) -> float:
    """A time that should hold a whole number of samples, or 0.

    A stationary run's samples are evenly spaced, so its overlaps must make do with those.
    """
    if run.is_transient or not (lags := extras.lags):
        return extras.keep_frames
    return min(lags) / lcm(*(ratio.denominator for ratio in _over_smallest(lags)))


def _largest_divisor(number: int, most: int) -> int:
    small = np.arange(1, isqrt(number) + 1)
    small = small[number % small == 0]
    divisors = np.append(small, number // small)
    return int(divisors[divisors <= most].max())


class Timing(NamedTuple):
    steps: int  # of Δt; with nstop, the most that there can be
    stride: int  # steps between samples, unless they have `times`
    times: tuple[SampleTimes, ...] = ()

    def divided(self, parts: int) -> "Timing":
        """The same samples, with each step divided into so many."""
        return Timing(self.steps * parts, 1 if self.times else self.stride * parts, self.times)


def sample_interval(run: RunSection, fastest_move: float, span: float) -> float:
    usual = min(run.time / 200, max(0.5 / fastest_move, run.time / 2000))
    usual = run.time / TRANSIENT_SAMPLES if run.is_transient else usual
    every = min(run.sample_every or usual, run.keep_frames or run.time)
    return span / ceil(span / every * (1 - 1e-9)) if span else every


def _check(run: RunSection, samples: float) -> None:
    if samples > limits.SAMPLES_PER_CHAIN:
        raise KmcEprError(
            f"run.sample_every: {samples:,.0f} samples per chain are past the limit of "
            f"{limits.SAMPLES_PER_CHAIN:,}; sample less often, with no shorter lags or keep_frames"
        )
    if run.burn_in and run.is_transient:
        raise KmcEprError("run.burn_in: a transient run has none; leave it out")
    if run.burn_in is not None and run.burn_in >= run.time:
        raise KmcEprError(f"run.burn_in: {run.burn_in:g} leaves no samples; keep it below run.time")


def timing_of(
    run: RunSection,
    every: float,
    dt: float,
    is_adaptive: bool = False,
    has_run_means: bool = False,
    span: float = 0.0,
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
    if span and is_whole(span / dt):
        stride = _largest_divisor(round(span / dt), stride)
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
