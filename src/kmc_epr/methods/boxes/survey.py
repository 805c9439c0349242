"""Spends a budget on larger boxes or on more samples, whichever narrows the interval more."""

from collections.abc import Iterator
from functools import cached_property
from math import ceil, inf, sqrt

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.box import MOST_LAYERS, MOST_SITES
from kmc_epr.methods.boxes.placements import Placements
from kmc_epr.methods.boxes.series import Level, Sum, sum_levels
from kmc_epr.methods.boxes.shapes import Shape
from kmc_epr.methods.boxes.step import RER
from kmc_epr.methods.boxes.stratum import BATCHES, MOST_AT_ONCE, Stratum
from kmc_epr.methods.boxes.weights import BoxWeights
from kmc_epr.methods.protocol import Goal
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import System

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
