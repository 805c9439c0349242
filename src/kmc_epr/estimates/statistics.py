"""Burn-in, and 95% intervals: along correlated chains, and between independent ones."""

from collections.abc import Iterable, Sequence
from math import ceil, hypot, inf, nan
from typing import Any

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate

FEWEST_DRAWS = 8
FEWEST_EFFECTIVE = 30
FEWEST_CONTRIBUTIONS = 4
LARGEST_R_HAT = 1.1
BATCHES = 8  # at least, over all chains
BATCHES_DISAGREE = 0.05  # the chance that they scatter so much more than the effective size allows


def burn_in_samples(series: Array) -> int:
    """How many leading samples to drop: at most half.

    White's MSER rule cuts where the rest has the smallest standard error. That stops while some
    transient is left, and wanders on a flat minimum, so take the first near-minimum and double it.
    """
    count = len(series)
    if count < FEWEST_DRAWS or not np.isfinite(series).all():
        return count // 2
    backwards, kept = (series - series[count // 2 :].mean())[::-1], np.arange(1, count + 1)
    variances = np.maximum((backwards**2).cumsum() / kept - (backwards.cumsum() / kept) ** 2, 0)
    scores = (variances / kept)[::-1][: count // 2 + 1]
    return min(2 * int(np.argmax(scores <= 1.1 * scores.min())), count // 2)


def find_burn_in(traces: Iterable[Array], starts: Sequence[str]) -> int:
    """The slowest trace [chain, sample] decides; `starts` names each chain's start.

    Starts are kept apart, since their transients could cancel.
    """
    return max(
        burn_in_samples(draws[np.array(starts) == start].mean(axis=0))
        for draws in traces
        for start in set(starts)
    )


def _arviz() -> Any:
    """Imported late: that takes most of a second, and transients have no need of it."""
    from arviz_stats.base import array_stats

    return array_stats


def _split_r_hat(draws: Array) -> float:
    # ArviZ wants two chains; for one, its halves are compared.
    if len(draws) == 1:
        half = draws.shape[1] // 2
        return float(
            _arviz().rhat(np.stack([draws[0, :half], draws[0, -half:]]), method="identity")
        )
    return float(_arviz().rhat(draws, method="split"))


def _effective_size(draws: Array) -> float:
    """Chains that are too short to show their autocorrelation count as one sample each.

    ArviZ sums it up to a lag of three less than the draws. With four it sums none, and so finds any
    draws independent; with a few more it still finds too little.
    """
    if draws.shape[1] < FEWEST_DRAWS:
        return len(draws)
    return float(np.clip(np.nan_to_num(_arviz().ess(draws, method="identity")), 1, draws.size))


def _by_batches(scaled: Array, ess: float) -> tuple[float, float]:
    """The effective size and the degrees of freedom, with a check by a few long batches.

    The autocorrelation is summed only until noise hides it, which misses one that is weak and slow.
    A rare move that comes in bursts has that, so for rare moves the wider interval always counts.
    """
    usual = ess, max(ess / 3, 1)  # the error is itself uncertain: three samples for each degree
    parts = np.array_split(scaled, min(ceil(BATCHES / len(scaled)), scaled.shape[1]), axis=1)
    means = np.concatenate([part.mean(axis=1) for part in parts])
    freedom, variance = len(means) - 1, float(means.var(ddof=1)) / len(means)
    is_rare = np.mean(scaled == scaled.min()) > 0.5
    is_refuted = variance * ess * freedom > special.chdtri(freedom, BATCHES_DISAGREE)
    is_wider = _half_width(1 / variance, freedom) > _half_width(*usual) if variance else False
    return (1 / variance, freedom) if is_wider and (is_rare or is_refuted) else usual


def _half_width(ess: float, freedom: float) -> float:
    """In units of the draws' standard deviation."""
    return float(special.stdtrit(freedom, 0.975)) / ess**0.5


def estimate_mean(draws: Array, diagnose: bool = True) -> Estimate:
    """The mean of [chain, draw].

    The effective sample size (Vehtari et al. 2021) shrinks both with autocorrelation and with
    disagreement between chains, so the interval reflects both.
    """
    mean = float(draws.mean(dtype=float))
    if np.isinf(mean):
        return Estimate.certain(mean)
    # With few draws, only the scatter between chains tells the error.
    if draws.shape[1] < FEWEST_DRAWS // 2 or draws.size < FEWEST_DRAWS:
        return Estimate(mean, -inf, inf, ess=len(draws), flag=TOO_SHORT)
    if np.ptp(draws) <= 1e-13 * abs(mean):
        return Estimate(mean, mean, mean, ess=draws.size, r_hat=1.0)
    spread = float(draws.std(ddof=1, dtype=float))
    scaled = (draws - mean) / spread  # ArviZ takes tiny numbers for constants
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = _effective_size(scaled)
        r_hat = _split_r_hat(scaled) if diagnose else nan
    by_batches, freedom = _by_batches(scaled, ess)
    ess, half_width = min(ess, by_batches), spread * _half_width(by_batches, freedom)
    contributions = (scaled**2).sum() ** 2 / (scaled**4).sum()  # few, if rare spikes dominate
    flag = TOO_SHORT if ess < FEWEST_EFFECTIVE or contributions < FEWEST_CONTRIBUTIONS else ""
    flag = NOT_EQUILIBRATED if r_hat > LARGEST_R_HAT else flag
    return Estimate(mean, mean - half_width, mean + half_width, ess, r_hat, flag)


def estimate_after_burn_in(draws: Array, skip: int) -> Estimate:
    """An infinite sample counts even in the burn-in: a reversible chain returns to that state."""
    return Estimate.certain(inf) if np.isposinf(draws).any() else estimate_mean(draws[:, skip:])


FEWEST_CHAINS = 4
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


def paired_bounds(left: Array, right: Array) -> Array:
    """The mean difference between the chains of [chain, ...] that share a start.

    If next to no pairs differ, they do not tell how much the others might. The interval is then
    no narrower than that of independent chains.
    """
    value, low, high = bounds_between(differences := left - right)
    unpaired = np.hypot(*(own[2] - own[0] for own in map(bounds_between, (left, right))))
    is_doubtful = (low == high) | are_too_few(differences)
    half_width = np.where(is_doubtful, np.maximum(high - value, unpaired), high - value)
    return np.stack([value, value - half_width, value + half_width])


def mean_over_steps(values: Array, times: Array, step_lengths: Array | float) -> Array:
    """Each chain's mean over the starts of its steps, from [chain, sample] joined by lines."""
    ends = (values * step_lengths)[:, [0, -1]]
    return (np.trapezoid(values, times) + (ends[:, 0] - ends[:, 1]) / 2) / times[-1]
