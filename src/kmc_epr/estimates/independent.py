"""95% intervals between independent chains, and for a difference of independent estimates."""

from math import hypot, inf

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate

FEWEST_CHAINS = 4
FEWEST_CONTRIBUTIONS = 4
ROUNDING = 1e-13


def bounds_between(values: Array) -> Array:
    """Student's interval, from [chain, ...], as [(value, low, high), ...]."""
    mean, chains = values.mean(axis=0, dtype=float), len(values)
    half_width = np.full(mean.shape, inf)
    if chains > 1:
        error = values.std(axis=0, ddof=1, dtype=float) / chains**0.5
        error = np.where(np.ptp(values, axis=0) <= ROUNDING * abs(mean), 0.0, error)
        half_width = special.stdtrit(chains - 1, 0.975) * error
    return np.stack([mean, mean - half_width, mean + half_width])


def variance_between(values: Array) -> Array:
    """The variance of [chain, ...], with an interval that assumes nothing of their law."""
    chains = len(values)
    return bounds_between((values - values.mean(axis=0)) ** 2 * chains / max(chains - 1, 1))


def are_too_few(values: Array) -> Array:
    """Whether the chains of [chain, ...] are too few for an interval, or those that differ are."""
    low, high = bounds_between(values)[1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = ((values - values.mean(axis=0)) / np.ptp(values, axis=0)) ** 2
        contributions = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)  # a third, if normal
    is_spiky = (low < high) & (contributions < min(FEWEST_CONTRIBUTIONS, len(values) / 10))
    return is_spiky | (len(values) < FEWEST_CHAINS)


def estimate_between(values: Array) -> Estimate:
    """The mean of one value from each chain."""
    value, low, high = map(float, bounds_between(values))
    return Estimate(value, low, high, len(values), flag=TOO_SHORT if are_too_few(values) else "")


def difference(left: Estimate, right: Estimate) -> Estimate:
    value = left.value - right.value
    half_width = hypot(left.ci_high - left.value, right.ci_high - right.value)
    flag = next(
        (flag for flag in (NOT_EQUILIBRATED, TOO_SHORT) if flag in (left.flag, right.flag)), ""
    )
    ess, r_hat = min(left.ess, right.ess), float(np.fmax(left.r_hat, right.r_hat))
    return Estimate(value, value - half_width, value + half_width, ess, r_hat, flag)


def difference_of_bounds(left: Array, right: Array) -> Array:
    """The difference of independent estimates, given as arrays [(value, low, high), ...]."""
    value, half_width = left[0] - right[0], np.hypot(left[2] - left[0], right[2] - right[0])
    return np.stack([value, value - half_width, value + half_width])


def mean_over_steps(values: Array, times: Array, step_lengths: Array | float) -> Array:
    """Each chain's mean over the starts of its steps, from [chain, sample] joined by lines."""
    ends = (values * step_lengths)[:, [0, -1]]
    return (np.trapezoid(values, times) + (ends[:, 0] - ends[:, 1]) / 2) / times[-1]
