"""A rate as the sum of its levels, and what that sum may still lack."""

from math import hypot
from typing import NamedTuple

import numpy as np

from kmc_epr.estimates.batches import batch_error
from kmc_epr.methods.boxes.stratum import Stratum

LARGEST_DOUBT = 0.4  # as a share of the value: the truncation error and the last level's noise
SLOWEST_DECAY = 0.75
CHANCE_SHARE = 1 / 3  # a level below this share of the one before may be small by chance


class Level(NamedTuple):
    strata: list[Stratum]
    share: float  # of its walks, that the shapes which fit account for
    sites: int  # in its largest box


class Sum(NamedTuple):
    """A rate, and its three errors as half-widths."""

    value: float
    sampling: float
    unseen: float
    truncation: float
    effective_batches: float
    has_converged: bool

    @property
    def statistical(self) -> float:
        return hypot(self.sampling, self.unseen)

    @property
    def half_width(self) -> float:
        return self.statistical + self.truncation


class Term(NamedTuple):
    """What a level adds."""

    value: float
    size: float  # shapes can cancel, so here each counts by its magnitude, less its noise
    noise: float  # a standard error


def _term(level: Level, rate: int) -> Term:
    means = np.array([stratum.batch_means[:, rate].mean() for stratum in level.strata])
    noise = np.sqrt([stratum.sampling_variance[rate] for stratum in level.strata])
    size = max(abs(means.sum()) - hypot(*noise), np.maximum(abs(means) - noise, 0).sum())
    return Term(float(means.sum()), float(size) / level.share, hypot(*noise))


def remainder(terms: list[Term], moves_per_step: float) -> tuple[float, float]:
    """What the levels beyond these would add: an estimate, and a half-width round it.

    `moves_per_step` is the most for one site, and bounds how levels fall at small Δt. The
    half-width is about the last term's size.
    """
    second_last, last = [Term(0.0, 0.0, 0.0), *terms][-2:]
    estimate, bound = 0.0, last.size
    if last.value * second_last.value < 0:  # the sum lies between the last two partial sums
        ratio = min(-last.value / second_last.value, 1.0)
        estimate = -last.value * ratio / (1 + ratio)
        bound -= abs(estimate)
    elif last.size:  # a geometric series that falls slowly has more left than its last term
        sizes = [term.size for term in terms]
        since_largest = len(sizes) - 1 - int(np.argmax(sizes))
        decay = (last.size / max(sizes)) ** (1 / since_largest) if since_largest else 1.0
        decay = min(decay, SLOWEST_DECAY)
        bound *= max(decay / (1 - decay), 1.0)
    return estimate, max(bound, second_last.size * min(CHANCE_SHARE, moves_per_step))


def sum_levels(levels: list[Level], rate: int, moves_per_step: float, is_whole: bool) -> Sum:
    """If the last box `is_whole`, it is the lattice, and so nothing is left out."""
    strata = [stratum for level in levels for stratum in level.strata]
    means = np.sum([stratum.batch_means[:, rate] for stratum in strata], axis=0)
    if not np.isfinite(means).all():
        return Sum(np.inf, 0.0, 0.0, 0.0, len(means), has_converged=True)
    error, terms = batch_error(means), [_term(level, rate) for level in levels]
    left_out, truncation = (0.0, 0.0) if is_whole else remainder(terms, moves_per_step)
    value = float(means.mean()) + left_out
    return Sum(
        value=value,
        sampling=error.half_width,
        unseen=hypot(*(stratum.unseen[rate] for stratum in strata)),
        truncation=truncation,
        effective_batches=error.effective_batches,
        has_converged=is_whole or truncation + 2 * terms[-1].noise <= LARGEST_DOUBT * value,
    )
