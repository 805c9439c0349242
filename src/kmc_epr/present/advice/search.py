"""Finds the first Δt at which a true rate crosses a limit. The rates peak, and then fall again."""

from collections.abc import Callable
from decimal import ROUND_DOWN, Context
from enum import StrEnum, auto
from itertools import pairwise
from math import inf, log
from typing import NamedTuple

from kmc_epr.estimates.estimate import Estimate

MOST_READINGS = 40
MOST_BLIND_READINGS = 3  # at ever smaller Δt, none of them with an upper limit
SHORTEST_CLIMB, LONGEST_CLIMB = 1.25, 4.0  # factors on Δt
AIM = 0.98  # of the limit
# A search ends when it could gain no more than this factor on Δt: towards a crossing, or towards
# the Δt at which the rate can no longer be measured.
CLOSE, CLOSE_TO_BLIND = 1.02, 1.5
CLOSE_TO_PEAK = 1.5  # readings this close on either side miss only a few percent of its height


class RateAtStep(NamedTuple):
    dt: float
    rate: Estimate


class Cap(StrEnum):
    """What keeps Δt from being larger."""

    TOLERANCE = auto()
    EVIDENCE = auto()  # nothing is known to be wrong with a larger one
    NOTHING = auto()  # even the peak is within the tolerance


class SafeStep(NamedTuple):
    """The largest Δt that was shown to be within a limit."""

    safe: RateAtStep
    cap: Cap
    peak: RateAtStep | None = None
    basis: str = ""  # the method, or whatever else gave the rates


def round_down(dt: float) -> float:
    return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(f"{dt:.12g}"))


def _growth_allowed(reading: RateAtStep, limit: float, power: int) -> float:
    """The factor on Δt that would bring a rate ∝ Δt^power to the limit."""
    upper = reading.rate.ci_high
    return (AIM * limit / upper) ** (1 / power) if upper > 0 else inf


def _between(safe: RateAtStep, unsafe: RateAtStep, limit: float) -> float | None:
    """The next Δt to try, or None if that is not worth it."""
    span, lower, upper = unsafe.dt / safe.dt, safe.rate.ci_high, unsafe.rate.ci_high
    if upper == inf or lower == 0:
        return safe.dt * span**0.5 if span > CLOSE_TO_BLIND else None
    if AIM * limit - lower < (lower - safe.rate.value) / 2:  # a further gain would be luck
        return None
    gain = span ** min(log(AIM * limit / lower) / log(upper / lower), 0.95)
    return safe.dt * gain if gain > CLOSE else None


def _peak(climb: list[RateAtStep]) -> RateAtStep | None:
    """The highest reading, if a later one is clearly lower."""
    highest = max(climb, key=lambda reading: reading.rate.value)
    return highest if climb[-1].rate.ci_high < highest.rate.ci_low else None


def _next_above(climb: list[RateAtStep], limit: float, power: int, longest: float) -> float | None:
    """The next Δt to try if all are safe: over the peak, on to the longest, back round it."""
    last, peak = climb[-1], _peak(climb)
    dt = last.dt * min(max(_growth_allowed(last, limit, power), SHORTEST_CLIMB), LONGEST_CLIMB)
    if not peak:
        return dt
    if last.dt < round_down(longest):
        return min(dt, longest)
    for earlier, later in pairwise(climb):
        if peak in (earlier, later) and later.dt > CLOSE_TO_PEAK * earlier.dt:
            return (earlier.dt * later.dt) ** 0.5
    return None


def first_crossing(
    rate_at: Callable[[float], Estimate],
    limit: float,
    power: int,
    first_dt: float,
    longest: float,
    known_unsafe: RateAtStep | None = None,
) -> SafeStep | None:
    """The largest Δt whose upper limit was seen to be within the limit, as were those before it.

    It climbs from `first_dt`, which must lie before the peak, in steps too short to pass over a
    crossing. Past a peak it goes on to `longest`, in case of another. Returns None if no Δt could
    be confirmed.
    """
    climb: list[RateAtStep] = []  # the safe readings before the first unsafe one
    unsafe, blind = None, 0
    dt: float | None = first_dt
    for _ in range(MOST_READINGS):
        if not dt:
            break
        if known_unsafe and dt >= known_unsafe.dt:
            reading = known_unsafe
        else:
            reading = RateAtStep(round_down(dt), rate_at(round_down(dt)))
        if reading.rate.ci_high <= limit:
            climb = sorted([*climb, reading], key=lambda safe: safe.dt)
        else:
            unsafe, climb = reading, [safe for safe in climb if safe.dt < reading.dt]

        if not unsafe:
            dt = _next_above(climb, limit, power, longest)
        elif climb and unsafe.rate.ci_high == inf and _peak(climb):
            dt = _next_above(climb, limit, power, longest=0)
        elif climb:
            dt = _between(climb[-1], unsafe, limit)
        elif unsafe.rate.ci_high < inf:
            dt = unsafe.dt * _growth_allowed(unsafe, limit, power)
        else:
            blind += 1
            dt = unsafe.dt / 10 if blind < MOST_BLIND_READINGS else None
    if not climb:
        return None
    if unsafe and unsafe.rate.ci_high < inf and unsafe.rate.value > limit / CLOSE_TO_BLIND:
        return SafeStep(climb[-1], Cap.TOLERANCE)
    peak = None if known_unsafe else _peak(climb)
    return SafeStep(climb[-1], Cap.NOTHING if peak else Cap.EVIDENCE, peak)
