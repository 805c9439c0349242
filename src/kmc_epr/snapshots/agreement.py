"""Whether independent runs of any lengths agree. No frame is dropped to make them equal."""

from dataclasses import replace
from math import inf

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Estimate, Status
from kmc_epr.estimates.independent import ROUNDING, estimate_between
from kmc_epr.estimates.statistics import FEWEST_DRAWS, LARGEST_R_HAT, estimate_mean

FALSE_ALARMS = 1e-3


def _varies(runs: list[Array]) -> bool:
    every = np.concatenate(runs)
    return bool(np.isfinite(every).all() and np.ptp(every) > ROUNDING * abs(every.mean()))


def _squares(chains: list[Array], weights: Array) -> tuple[float, float]:
    """The sum of squares within chains, and the weighted one between their means."""
    means = np.array([own.mean() for own in chains])
    between = weights @ (means - np.average(means, weights=weights)) ** 2
    return sum(own.var() * len(own) for own in chains), between


def split_r_hat(runs: list[Array]) -> float | None:
    """Gelman's, over the halves of the runs, each weighted by its length. None for too few."""
    runs = [own for own in runs if len(own) >= FEWEST_DRAWS // 2]
    if len(runs) < 2 or not _varies(runs):
        return None
    halves = [half for own in runs for half in (own[: len(own) // 2], own[-(len(own) // 2) :])]
    lengths = np.array([len(own) for own in halves])
    (within, between), total = _squares(halves, lengths), lengths.sum()
    variance = within / total + between / (total - lengths @ lengths / total)
    return float(np.sqrt(variance * (total - len(halves)) / within)) if within else inf


def disagree(runs: list[Array]) -> bool:
    """An analysis of variance, in effective samples.

    R-hat alone would pass long runs whose means differ by much less than one frame's scatter.
    """
    if len(runs) < 2 or not _varies(runs) or max(map(len, runs)) < FEWEST_DRAWS // 2:
        return False
    lengths = np.array([len(own) for own in runs])
    effective = sum(estimate_mean(own[None], diagnose=False).ess for own in runs)
    within, between = _squares(runs, np.maximum(lengths * effective / lengths.sum(), 1))
    if not within:
        return True
    ratio = between / (len(runs) - 1) / (within / (lengths.sum() - len(runs)))
    # As in `estimate_mean`, about three effective samples make a degree of freedom.
    return special.fdtrc(len(runs) - 1, max(effective / 3, 1), ratio) < FALSE_ALARMS


def compared(pooled: Estimate, runs: list[Array], are_at_odds: bool) -> Estimate:
    """Mends an estimate from runs laid end to end. If they are at odds, each counts only once."""
    if len(runs) < 2 or pooled.status != Status.FINITE:
        return pooled
    r_hat = split_r_hat(runs) or pooled.r_hat
    if not (are_at_odds or r_hat > LARGEST_R_HAT):
        return replace(pooled, r_hat=r_hat)
    between = estimate_between(np.array([own.mean() for own in runs]))
    low, high = min(pooled.ci_low, between.ci_low), max(pooled.ci_high, between.ci_high)
    return replace(pooled, ci_low=low, ci_high=high, r_hat=r_hat, flag=NOT_EQUILIBRATED)
