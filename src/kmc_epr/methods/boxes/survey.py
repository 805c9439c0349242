"""Spends a budget on larger boxes or on more samples, whichever narrows the interval more."""

from collections.abc import Iterator
from math import inf

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.boxes.box import MOST_LAYERS, MOST_SITES
from kmc_epr.methods.boxes.placements import Placements
from kmc_epr.methods.boxes.series import Level, Sum, sum_levels
from kmc_epr.methods.boxes.shapes import Layers, Shape
from kmc_epr.methods.boxes.stratum import BATCHES, MOST_AT_ONCE, Stratum
from kmc_epr.methods.boxes.weights import RER, Pattern, Scales
from kmc_epr.methods.protocol import Goal
from kmc_epr.splitting.system import System

WHOLE_STATES = 1024  # a lattice with no more is one box
LEVEL_SHARE = 0.4  # of the budget that is left, for a level's first samples
LEAST_SHARE = 0.6  # of a level's walks, if only some of its shapes fit
FIRST_DRAWS = 256  # from each batch, while they keep finding the same few boxes
TRIED_LEVELS = 3  # their small boxes hold the terms that rare neighbourhoods can dominate
TRIED_STATES = 1024
JUMBLED_LABELS = 3
NOISE_WEIGHT = 2.5  # what a level's standard error adds to the interval, through its size too


class Survey:
    """`rates` are the indices, RER or EPR, of those that the goal is about."""

    def __init__(
        self,
        system: System,
        frames: Array,
        scales: Scales,
        layers: Layers,
        rates: list[int],
        goal: Goal,
        random: np.random.Generator,
    ) -> None:
        self._system, self._frames, self._scales, self._layers = system, frames, scales, layers
        self._rates, self._goal, self._random = rates, goal, random
        self._states = system.rates.state_count
        self._is_one_box = False
        self._waiting: Iterator[dict[Shape, int]] = iter([])
        self._jumbled = (
            min(self._states, JUMBLED_LABELS) if system.rates.has_labels else self._states
        )
        states = random.integers(self._jumbled, size=system.lattice.state_shape, dtype=np.uint8)
        self._jumble = grid_for(system).pack(states)
        # How many states a box of the Potts model has depends on the labels round it. A shape
        # must fit everywhere, or else its samples would leave the finest grains out.
        self._finest = (
            max(frames, key=lambda own: np.count_nonzero(np.diff(own)))
            if system.rates.has_labels
            else None
        )
        self.levels: list[Level] = []
        self.is_whole = False

    @property
    def _left(self) -> float:
        return self._goal.seconds - self._scales.work

    @property
    def strata(self) -> list[Stratum]:
        return [stratum for level in self.levels for stratum in level.strata]

    @property
    def has_enough_levels(self) -> bool:
        """To show a correction beyond the smallest boxes in which two moves can interact."""
        return self.is_whole or len(self.levels) >= (3 if self._system.rates.has_pair_moves else 2)

    @property
    def _has_outgrown(self) -> bool:
        return bool(self._system.rates.has_labels) and self._scales.was_too_large

    def sum(self, rate: int) -> Sum:
        moves_per_step = self._system.dt * self._system.rates.most_site_rate
        return sum_levels(self.levels, rate, moves_per_step, self.is_whole)

    def _first_samples(self, shape: Shape, places: Placements, allowance: float) -> Stratum | None:
        sites, last_work = self._layers.most_sites(shape), self._scales.work + allowance
        if sites > MOST_SITES or max(shape) > MOST_LAYERS:
            return None
        masks, signs = self._layers.terms(shape)
        terms = (masks[:1], signs[:1]) if self._is_one_box else (masks, signs)
        pattern = Pattern.of(shape, *terms)
        stratum = Stratum(self._scales, self._frames, pattern, places, self._random)
        if self._finest is not None and not stratum.try_on(self._finest, 2 * allowance):
            return None
        if not stratum.draw(1, allowance):
            return None
        while stratum.new_boxes < BATCHES and stratum.drawn < FIRST_DRAWS and not stratum.is_closed:
            stratum.draw(stratum.drawn, self._left)
            if self._has_outgrown:
                return None
            if self._scales.work > last_work:
                break
        if len(self.levels) < TRIED_LEVELS and self._jumbled**sites <= TRIED_STATES:
            stratum.try_on(self._jumble, self._left)
        return stratum

    def _next_level(self) -> Level | None:
        """With as many of its shapes as fit. After one that is not whole there is no other."""
        shapes = next(self._waiting, {})
        sites = {shape: self._layers.most_sites(shape) for shape in shapes}
        last_work = self._scales.work + LEVEL_SHARE * self._left
        strata: list[Stratum] = []
        fitted: list[Shape] = []
        for shape in shapes:
            places = Placements(self._layers, self._system.partition, shape)
            if places.count:
                alike = sum(sites[other] == sites[shape] for other in shapes.keys() - set(fitted))
                stratum = self._first_samples(
                    shape, places, (last_work - self._scales.work) / alike
                )
                if not stratum:
                    self._waiting = iter([])
                    break
                strata.append(stratum)
            fitted.append(shape)
        share = sum(shapes[shape] for shape in fitted) / max(sum(shapes.values()), 1)
        if len(fitted) == len(shapes) > 0:
            share = 1.0
        if share < LEAST_SHARE:
            return None
        self.is_whole = self._layers.counts in fitted
        return Level(strata, share, max(sites[shape] for shape in fitted))

    def _add_level(self, rate: int, truncation: float) -> bool:
        """Unless it would bring more noise, within the budget, than the error that it removes."""
        if not (level := self._next_level()):
            return False
        # With the best allocation, variance × work is the square of this sum (Neyman).
        root = sum(
            (own.sampling_variance[rate] * own.drawn * own.work_per_draw) ** 0.5
            for own in level.strata
            if not own.is_closed
        )
        if not self.is_whole and NOISE_WEIGHT * root > truncation * max(self._left, 0) ** 0.5:
            self._waiting = iter([])
            return False
        self.levels.append(level)
        return True

    def _sample_more(self, rate: int, error: float) -> bool:
        """Where it pays best. False if no affordable samples would narrow this half-width."""

        def affordable(own: Stratum) -> int:
            return min(-(-own.drawn // 2), MOST_AT_ONCE, int(self._left / own.work_per_draw))

        def gain(own: Stratum) -> float:
            return float(own.uncertainty[rate] / (own.drawn * own.work_per_draw))

        useful = [own for own in self.strata if not own.is_closed and affordable(own) > 0]
        if 2 * sum(own.uncertainty[rate] for own in useful) ** 0.5 <= error / 3:
            return False
        best = max(useful, key=gain)
        best.draw(affordable(best), self._left)
        if self._has_outgrown:
            kept = next(n for n, level in enumerate(self.levels) if best in level.strata)
            self.levels, self._waiting, self.is_whole = self.levels[:kept], iter([]), False
        return True

    def _improve(self, rate: int) -> bool:
        if not self.strata:
            return False
        total = self.sum(rate)
        if total.value == inf or total.half_width <= self._goal.half_width(total.value) > 0:
            return False
        if total.truncation >= total.statistical and self._add_level(rate, total.truncation or inf):
            return True
        if self._sample_more(rate, total.statistical) and total.statistical > total.truncation / 4:
            return True
        is_worth_it = total.truncation > total.statistical / 2
        return is_worth_it and self._add_level(rate, total.truncation)

    def _take_as_one_box(self) -> bool:
        """Where that is cheap; and for a shuffled scheme, which boxes only bound, where it fits."""
        is_cheap = self._states ** min(self._system.lattice.sites, 64) <= WHOLE_STATES
        if self._system.lattice.sites <= MOST_SITES and (is_cheap or self._system.scheme.shuffled):
            self._is_one_box, self._waiting = True, iter([{self._layers.counts: 1}])
            self._is_one_box = self._add_level(self._rates[0], inf)
        return self._is_one_box

    def run(self) -> None:
        if self._take_as_one_box():
            self._rates = [
                rate for rate in self._rates if rate == RER or not self._system.scheme.shuffled
            ]
        else:
            self._waiting = self._layers.levels()
        while not self.has_enough_levels and self._add_level(self._rates[0], inf):
            pass
        is_improving = bool(self.strata)
        while is_improving:  # each rate gets its turn
            is_improving = sum(map(self._improve, self._rates)) > 0
