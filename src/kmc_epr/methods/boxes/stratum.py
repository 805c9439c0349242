"""The boxes of one shape, sampled over frames and places without repeats."""

from math import gcd

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.placements import Placements
from kmc_epr.methods.boxes.shapes import SignedParts
from kmc_epr.methods.boxes.weights import BoxWeights

BATCHES = 32
MOST_AT_ONCE = 2**12  # samples per batch, to bound the memory
TRIAL_BOXES = 64


def _coprime_step(size: int, random: np.random.Generator) -> int:
    while gcd(step := int(random.integers(size)) + 1, size) > 1:
        pass
    return step


class Stratum:
    """Rates are for the whole lattice, as arrays [RER, EPR].

    A batch is a stretch of the frames, or a region where frames are few. So the spread between
    batches holds both the sampling error and that of the frames themselves.
    """

    def __init__(
        self,
        weights: BoxWeights,
        frames: Array,
        parts: SignedParts,
        places: Placements,
        random: np.random.Generator,
    ) -> None:
        self._weights, self._frames, self._random = weights, frames, random
        self._parts, self._places = parts, places
        self.population = len(frames) * places.count
        edges = np.arange(BATCHES + 1) * self.population // BATCHES
        self._firsts, self._sizes = edges[:-1, None], np.maximum(np.diff(edges), 1)[:, None]
        # Each batch is walked in steps that visit all of it before any of it comes again.
        self._offsets = random.integers(self._sizes)
        self._steps = np.array([[_coprime_step(size, random)] for size in self._sizes.flat])
        self._sums, self._squares = np.zeros((BATCHES, 2)), np.zeros(2)
        self._largest = np.zeros(2)
        self.sampling_variance = np.zeros(2)  # of the mean: what more of these frames would remove
        self.drawn = 0  # from each batch
        self.new_boxes = 0
        self.work_per_draw = 0.0
        self.is_closed = False  # nothing more can be drawn

    def draw(self, count: int, allowance: float) -> bool:
        """Takes up to so many more samples from each batch. Returns whether they fitted."""
        end = min(self.drawn + min(count, MOST_AT_ONCE), int(self._sizes.min()))
        within = (self._offsets + np.arange(self.drawn, end) * self._steps) % self._sizes
        frames, places = np.divmod((self._firsts + within).ravel(), self._places.count)
        corners = self._places.corners(places)
        weighed = self._weights.weigh(self._frames, self._parts, frames, corners, allowance)
        self.is_closed = not weighed or end == self._sizes.min()
        if weighed:
            rates = weighed.weights * self._places.count
            self._sums += rates.reshape(BATCHES, -1, 2).sum(axis=1)
            self._squares += (rates**2).sum(axis=0)
            self.work_per_draw, self.drawn = weighed.work / (end - self.drawn), end
            self.new_boxes += weighed.new_boxes
            self.sampling_variance = self._variance()
        return bool(weighed)

    def try_on(self, frame: Array, allowance: float) -> bool:
        """Learns from a disordered frame what an unseen neighbourhood could add, if it fits."""
        corners = self._places.corners(self._random.integers(self._places.count, size=TRIAL_BOXES))
        frames = np.zeros(TRIAL_BOXES, np.int64)
        if weighed := self._weights.weigh(frame[None], self._parts, frames, corners, allowance):
            sizes = np.nan_to_num(np.abs(weighed.weights), posinf=0)
            self._largest = np.maximum(self._largest, sizes.max(axis=0) * self._places.count)
        return bool(weighed)

    @property
    def work(self) -> float:
        return self.drawn * self.work_per_draw

    @property
    def batch_means(self) -> Array:
        """The mean rates, as [batch, rate]."""
        return self._sums / self.drawn

    @property
    def unseen(self) -> Array:
        """A 95% bound on what was missed: an event not seen in n tries has a chance below 3/n."""
        return 3 * self._largest / min(BATCHES * self.drawn, self.population)

    def _variance(self) -> Array:
        samples, mean = BATCHES * self.drawn, self.batch_means.mean(axis=0)
        spread = np.maximum(self._squares / samples - mean**2, 0)
        return np.nan_to_num(spread / samples * max(1 - samples / self.population, 0))

    @property
    def uncertainty(self) -> Array:
        """The sampling variance, with what was not seen as a further two standard errors."""
        return self.sampling_variance + (self.unseen / 2) ** 2
