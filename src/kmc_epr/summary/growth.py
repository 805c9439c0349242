"""The exponent n in radius ∝ tⁿ."""

import numpy as np

from kmc_epr.base.arrays import Array

LAST_SHARE = 0.5  # of the run, over which it is fitted unless a study says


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
