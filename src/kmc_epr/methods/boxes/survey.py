"""Sums the levels of boxes into rates, as closely as a budget allows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import ceil, exp, hypot, inf, lgamma, nan, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, OUT_OF_REACH, TOO_SHORT, Estimate, Status
from kmc_epr.methods.boxes.box import MOST_LAYERS, MOST_SITES, Shape
from kmc_epr.methods.boxes.step import EPR, IN_ORDER, RER
from kmc_epr.methods.boxes.stratum import BATCHES, MOST_AT_ONCE, BoxWeights, Placements, Stratum
from kmc_epr.methods.protocol import Finding, Goal
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import Symmetry, System, symmetries_of

# ── The 95% interval of the mean of a few consecutive batches.


class BatchError(NamedTuple):
    standard_error: float
    effective_batches: float

    @property
    def half_width(self) -> float:
        freedom = max(self.effective_batches - 1, 1)
        return float(special.stdtrit(freedom, 0.975)) * self.standard_error


def batch_error(means: Array) -> BatchError:
    """Batches that resemble their neighbours count for less, as in an autoregressive series."""
    deviations, count = means - means.mean(), len(means)
    if not (squares := float(deviations @ deviations)):
        return BatchError(0.0, count)
    likeness = max(float(deviations[1:] @ deviations[:-1]) / squares, 0.0)
    effective = max(count * (1 - likeness) / (1 + likeness), 1.0)
    return BatchError((squares / (count - 1) / effective) ** 0.5, effective)


# ── A rate as the sum of its levels, and what that sum may still lack.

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


# ── Spends a budget on larger boxes or on more samples, whichever narrows the interval more.

WHOLE_STATES = 1024  # a lattice with no more is one box
LEVEL_SHARE = 0.4  # of the budget that is left, for a level's first samples
LEAST_SHARE = 0.6  # of a level's walks, if only some of its shapes fit
FIRST_DRAWS = 256  # from each batch, while they keep finding the same few boxes
# Small boxes hold the terms that rare neighbourhoods can dominate. So those of the first levels,
# with up to so many states, are also tried on a random frame.
TRIED_LEVELS, TRIED_STATES = 3, 1024
NOISE_WEIGHT = 2.5  # what a level's standard error adds to the interval, through its size too


class Survey:
    """Samples levels of boxes until the rates meet the goal, or its budget is spent."""

    def __init__(
        self, system: System, frames: Array, weights: BoxWeights, goal: Goal, entropy: list[int]
    ) -> None:
        self._system, self._frames, self._weights, self._goal = system, frames, weights, goal
        self._layers, self._moves = weights.layers, weights.moves
        self._random = np.random.default_rng(entropy)
        count, shape = self._moves.random_states, system.lattice.state_shape
        states = self._random.integers(count, size=shape, dtype=np.uint8)
        self._random_frame = grid_for(system).pack(states)
        self._later_levels: Iterator[dict[Shape, int]] = iter([])
        self._is_one_box = False  # the only box is the lattice, with nothing to subtract
        self.levels: list[Level] = []
        self.is_whole = False  # the last box is the lattice

    @cached_property
    def _most_disordered(self) -> Array:
        return max(self._frames, key=lambda frame: np.count_nonzero(np.diff(frame)))

    @property
    def _work_left(self) -> float:
        return self._goal.seconds - self._weights.work

    @property
    def strata(self) -> list[Stratum]:
        return [stratum for level in self.levels for stratum in level.strata]

    @property
    def has_enough_levels(self) -> bool:
        """Whether they show a correction beyond the smallest boxes in which two moves interact."""
        return self.is_whole or len(self.levels) >= (3 if self._system.rates.has_pair_moves else 2)

    @property
    def _shape_fits_only_in_places(self) -> bool:
        return self._moves.size_varies and self._weights.was_too_large

    def sum(self, rate: int) -> Sum:
        moves_per_step = self._system.dt * self._system.rates.most_site_rate
        return sum_levels(self.levels, rate, moves_per_step, self.is_whole)

    def _first_samples(self, shape: Shape, places: Placements, allowance: float) -> Stratum | None:
        """A new stratum with its first samples, or None if the shape does not fit."""
        sites, most_work = self._layers.most_sites(shape), self._weights.work + allowance
        if sites > MOST_SITES or max(shape) > MOST_LAYERS:
            return None
        parts = self._layers.parts(shape, box_alone=self._is_one_box)
        stratum = Stratum(self._weights, self._frames, parts, places, self._random)
        # A shape must fit everywhere, or else its samples would leave the disordered places out.
        if self._moves.size_varies and not stratum.try_on(self._most_disordered, 2 * allowance):
            return None
        if not stratum.draw(1, allowance):
            return None
        while stratum.new_boxes < BATCHES and stratum.drawn < FIRST_DRAWS and not stratum.is_closed:
            stratum.draw(stratum.drawn, self._work_left)
            if self._shape_fits_only_in_places:
                return None
            if self._weights.work > most_work:
                break
        if len(self.levels) < TRIED_LEVELS and self._moves.random_states**sites <= TRIED_STATES:
            stratum.try_on(self._random_frame, self._work_left)
        return stratum

    def _next_level(self) -> Level | None:
        """Samples as many shapes of the next level as fit. Unless all do, it is the last."""
        walks = next(self._later_levels, {})
        sites = {shape: self._layers.most_sites(shape) for shape in walks}
        most_work = self._weights.work + LEVEL_SHARE * self._work_left
        strata: list[Stratum] = []
        fitted: list[Shape] = []
        for shape in walks:
            places = Placements(self._layers, self._system.partition, shape)
            if places.count:
                as_large = sum(sites[other] == sites[shape] for other in walks.keys() - set(fitted))
                allowance = (most_work - self._weights.work) / as_large
                if not (stratum := self._first_samples(shape, places, allowance)):
                    self._later_levels = iter([])
                    break
                strata.append(stratum)
            fitted.append(shape)
        share = sum(walks[shape] for shape in fitted) / max(sum(walks.values()), 1)
        if len(fitted) == len(walks) > 0:
            share = 1.0
        if share < LEAST_SHARE:
            return None
        self.is_whole = self._layers.counts in fitted
        return Level(strata, share, max(sites[shape] for shape in fitted))

    def _add_level(self, rate: int, truncation: float) -> bool:
        """Adds a level, unless the budget would leave it more noise than the error it removes."""
        if not (level := self._next_level()):
            return False
        # With the best allocation, variance × work is the square of this sum (Neyman).
        root = sum(
            sqrt(stratum.sampling_variance[rate] * stratum.work)
            for stratum in level.strata
            if not stratum.is_closed
        )
        if not self.is_whole and NOISE_WEIGHT * root > truncation * sqrt(max(self._work_left, 0)):
            self._later_levels = iter([])
            return False
        self.levels.append(level)
        return True

    def _affordable_draws(self, stratum: Stratum) -> int:
        within_budget = int(self._work_left / stratum.work_per_draw)
        return min(ceil(stratum.drawn / 2), MOST_AT_ONCE, within_budget)

    def _sample_more(self, rate: int, half_width: float) -> bool:
        """Samples where it pays best, unless no affordable samples would narrow the interval."""
        useful = [s for s in self.strata if not s.is_closed and self._affordable_draws(s) > 0]
        if 2 * sqrt(sum(stratum.uncertainty[rate] for stratum in useful)) <= half_width / 3:
            return False
        best = max(useful, key=lambda stratum: stratum.uncertainty[rate] / stratum.work)
        best.draw(self._affordable_draws(best), self._work_left)
        if self._shape_fits_only_in_places:
            kept = next(n for n, level in enumerate(self.levels) if best in level.strata)
            self.levels, self._later_levels, self.is_whole = self.levels[:kept], iter([]), False
        return True

    def _improve(self, rate: int) -> bool:
        """Takes one step towards the goal. Returns False if it is met, or out of reach."""
        if not self.strata:
            return False
        total = self.sum(rate)
        if total.value == inf or total.half_width <= self._goal.half_width(total.value) > 0:
            return False
        if total.truncation >= total.statistical and self._add_level(rate, total.truncation or inf):
            return True
        if self._sample_more(rate, total.statistical) and total.statistical > total.truncation / 4:
            return True
        return total.truncation > total.statistical / 2 and self._add_level(rate, total.truncation)

    def run(self, rates: list[int]) -> None:
        """`rates` are the indices, such as RER and EPR, of the sums that the goal is about."""
        sites, is_shuffled = self._system.lattice.sites, self._system.scheme.shuffled
        is_cheap = self._system.rates.state_count ** min(sites, 64) <= WHOLE_STATES
        # Smaller boxes only bound the RER of a shuffled scheme, so one box is always worth a try.
        if sites <= MOST_SITES and (is_cheap or is_shuffled):
            self._is_one_box, self._later_levels = True, iter([{self._layers.counts: 1}])
            self._is_one_box = self._add_level(rates[0], inf)
        if not self._is_one_box:
            self._later_levels = self._layers.levels()
        elif is_shuffled:
            rates = [RER]
        while not self.has_enough_levels and self._add_level(rates[0], inf):
            pass
        while any([self._improve(rate) for rate in rates]):  # noqa: C419 (each rate gets its turn)
            pass


# ── Runs a survey, and says what each of its sums is worth.

FEWEST_EFFECTIVE_BATCHES = 5

NONE_FITS = (
    "no box that spans a cut fits the budget: it has too many states, or makes too many moves in "
    "a step; raise run.budget or lower Δt"
)
TWO_OWNERS = "its EPR needs a move and its reverse to have one owner, as with hop_owner: bond"
ONE_WAY = "some steps have no reverse within a box, so the EPR may be infinite; use the RER"
BOUNDED = "{}; one random order ties all cuts together, so the interval is made of bounds"
UNSETTLED = (
    "not converged: boxes of up to {} sites, the largest that fit, still change it too much to "
    "give an interval; raise run.budget or lower Δt"
)


def _undefined(reason: str) -> Finding:
    return Finding(Estimate(nan, nan, nan, flag=OUT_OF_REACH, status=Status.UNDEFINED), reason)


def _finding(survey: Survey, rate: int) -> Finding:
    if not survey.strata:
        return _undefined(NONE_FITS)
    total, sites = survey.sum(rate), max(level.sites for level in survey.levels)
    if total.value == inf:
        return Finding(Estimate.certain(inf)) if survey.is_whole else _undefined(ONE_WAY)
    value, batches = max(total.value, 0.0), total.effective_batches
    if survey.has_enough_levels and total.unseen >= max(abs(total.value), total.truncation):
        upper = value + total.half_width
        return Finding(Estimate(value, 0, upper, batches, status=Status.UNOBSERVED))
    if not survey.has_enough_levels or not total.has_converged:
        estimate = Estimate(value, 0, inf, batches, flag=NOT_CONVERGED)
        return Finding(estimate, UNSETTLED.format(sites))
    if max(stratum.population for stratum in survey.strata) < 4 * BATCHES:
        return Finding(Estimate(value, 0, inf, batches, flag=TOO_SHORT))
    flag = TOO_SHORT if batches < FEWEST_EFFECTIVE_BATCHES else ""
    low, high = max(value - total.half_width, 0.0), value + total.half_width
    note = "one box holds the lattice" if survey.is_whole else f"boxes of up to {sites} sites"
    return Finding(Estimate(value, low, high, batches, flag=flag), note)


def _shuffled_finding(system: System, survey: Survey) -> Finding:
    """The RER of a random order that all cuts share, which two sums bound; see docs/method.md."""
    in_order = _finding(survey, IN_ORDER)
    # `apart` is the RER if each box drew an order for itself, and `known` that of a known order.
    apart, known = _finding(survey, RER).estimate, in_order.estimate
    if known.status != Status.FINITE or known.ci_high == inf:
        return in_order
    windows = len(system.scheme.windows(system.partition.colour_count))
    order_entropy = lgamma(windows + 1) / system.dt  # the most that not knowing the order can hide
    low = max(apart.ci_low, known.ci_low - order_entropy)
    high = min(known.ci_high, apart.ci_high + known.ci_high**2 * system.dt)
    hidden = exp(-known.value / order_entropy)
    value = apart.value * hidden + known.value - order_entropy * (1 - hidden)
    estimate = Estimate(min(max(value, low), high), low, high, known.ess, flag=known.flag)
    return Finding(estimate, BOUNDED.format(in_order.note))


def survey_boxes(
    system: System, frames: Array, goal: Goal, entropy: list[int]
) -> dict[str, Finding]:
    symmetries, zero = symmetries_of(system), Finding(Estimate.certain(0.0))
    wants_epr = system.reversible and "epr" in goal.quantities
    if Symmetry.COMMUTING in symmetries:
        return {"rer": zero, "epr": zero} if wants_epr else {"rer": zero}
    is_balanced = Symmetry.BALANCED in symmetries
    sums_epr = wants_epr and Symmetry.SAME_LAW in symmetries and not is_balanced
    rates = [RER]  # the sums whose accuracy counts
    if system.scheme.shuffled:  # neither sum is what a threshold is about
        rates, goal = [RER, IN_ORDER], replace(goal, threshold=None)
    elif sums_epr:
        rates = [RER, EPR] if "rer" in goal.quantities else [EPR]

    survey = Survey(system, frames, BoxWeights(system, sums_epr), goal, entropy)
    with np.errstate(invalid="ignore"):  # one-way steps make inf − inf
        survey.run(rates)
        is_bounded = system.scheme.shuffled and not survey.is_whole
        found = {"rer": _shuffled_finding(system, survey) if is_bounded else _finding(survey, RER)}
        if sums_epr:
            found["epr"] = _finding(survey, EPR)
        elif wants_epr:
            found["epr"] = zero if is_balanced else _undefined(TWO_OWNERS)
    return found
