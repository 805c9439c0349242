"""The boxes of one shape: where they lie, what each weighs, and a sample of them."""

from math import gcd, prod
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.partition import Partition
from kmc_epr.methods.boxes.box import (
    Box,
    Layers,
    Shape,
    SignedParts,
    along_all_axes,
    copy_box,
    has_two_colours,
    new_box,
    part_in,
    place_box,
)
from kmc_epr.methods.boxes.generator import KEY_READ, SAMPLE, TOO_MANY, build_generator, part_key
from kmc_epr.methods.boxes.step import Step, find_divergences, new_step
from kmc_epr.methods.protocol import measurable
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import count_bits, u64
from kmc_epr.simulator.system import System

# ── The places at which a box of one shape lies across a cut. All others add nothing.


def _starts(layers: Layers, partition: Partition, axis: int, length: int) -> tuple[int, Array]:
    """How many first layers a side can have, and those with which it crosses a cut."""
    count = layers.counts[axis]
    wraps = layers.lattice.periodic[axis] and length < count
    starts = count if wraps else count - length + 1
    cuts = partition.edges(axis)[1 : None if wraps and axis in partition.cut_axes else -1]
    crossing = (cuts * layers.per_cell[axis])[:, None] - np.arange(1, length)
    crossing = np.unique(crossing % count if wraps else crossing)
    return starts, crossing[(crossing >= 0) & (crossing < starts)]


class Placements:
    """Numbers the places in C order without listing them, so a large lattice costs no more."""

    def __init__(self, layers: Layers, partition: Partition, shape: Shape) -> None:
        self._axes = [_starts(layers, partition, *side) for side in enumerate(shape)]
        self.count = self._counts(0)[1]

    def _counts(self, first_axis: int) -> tuple[int, int]:
        """Counts all places along this and later axes, and those that cross a cut on one."""
        axes = self._axes[first_axis:]
        every = prod(starts for starts, _ in axes)
        return every, every - prod(starts - len(crossing) for starts, crossing in axes)

    def corners(self, numbers: Array) -> Array:
        """The first layers of the places with these numbers, as [number, axis]."""
        corners = np.empty((len(numbers), len(self._axes)), np.int64)
        has_crossed = np.zeros(len(numbers), bool)
        for axis, (_, crossing) in enumerate(self._axes):
            # A start that crosses a cut stands for `every` places, and any other for `fewer`.
            every, fewer = self._counts(axis + 1)
            firsts = crossing * fewer + np.arange(len(crossing)) * (every - fewer)
            passed = np.where(has_crossed, 0, np.searchsorted(firsts, numbers, side="right"))
            beyond = numbers - np.append(-every, firsts)[passed]
            crosses = beyond < every
            skipped = np.where(crosses, passed - 1, passed) * (every - fewer)
            start, rest = np.divmod(numbers - skipped, np.where(has_crossed, every, max(fewer, 1)))
            corners[:, axis] = np.where(crosses, np.append(0, crossing)[passed], start)
            numbers, has_crossed = np.where(crosses, beyond, rest), has_crossed | crosses
        return corners


# ── A box's weight: what it adds to the rates beyond all the smaller boxes inside it.

FITTED, TOO_COSTLY, TOO_LARGE = range(3)
MEMO_BUCKETS = 2**19
# An allowance is spread over the first samples, of which the very first may use several shares.
PACED_SAMPLES, HEAD_START = 32, 3


class SolvedParts(NamedTuple):
    """The parts whose divergences are remembered. A newer one replaces an older in its bucket."""

    keys: Array  # [bucket]
    divergences: Array  # [bucket, rate]


class BoxSamples(NamedTuple):
    frames: Array
    frame_numbers: Array  # [sample]
    corners: Array  # [sample, axis]
    weights: Array  # [sample, rate]: to be filled in


@kernel
def weigh_boxes(
    samples: BoxSamples,
    parts: SignedParts,
    allowance: float,
    model: Any,
    box: Box,
    step: Step,
    solved: SolvedParts,
) -> tuple[int, int]:
    """Returns FITTED or why not, and how many of the boxes were new."""
    work, new_boxes = step.generator.work, 0
    work[0] = 0.0
    for sample in range(len(samples.corners)):
        members = place_box(box, samples.corners[sample], parts.shape)
        copy_box(samples.frames[samples.frame_numbers[sample]], box, members)
        work[0] += SAMPLE
        # Give up early if the allowance is going too fast to last.
        most_work = allowance * min((sample + HEAD_START) / (PACED_SAMPLES + HEAD_START), 1.0)
        for number, sign in enumerate(parts.signs):
            part = part_in(box, parts.layer_masks[number])
            if not has_two_colours(box, part):
                continue
            key = part_key(model, box, part)
            work[0] += KEY_READ * count_bits(u64(part)) * box.neighbours.shape[1]
            bucket = key & u64(MEMO_BUCKETS - 1)
            if solved.keys[bucket] != key:
                states = build_generator(model, box, part, step.generator)
                if states == TOO_MANY:
                    return TOO_LARGE, new_boxes
                if not find_divergences(step, states, most_work, solved.divergences[bucket]):
                    return TOO_COSTLY, new_boxes
                solved.keys[bucket] = key
                new_boxes += number == 0
            for rate in range(2):
                samples.weights[sample, rate] += sign * solved.divergences[bucket, rate]
    return FITTED, new_boxes


class Weighed(NamedTuple):
    weights: Array  # [sample, rate]
    work: float
    new_boxes: int


class BoxWeights:
    """Computes the weights of boxes of one system, and keeps account of the work."""

    def __init__(self, system: System, with_entropy: bool) -> None:
        self.layers, self.moves = Layers(system.lattice), measurable(system.rates).box_moves(system)
        self._step = new_step(system, with_entropy)
        solved = SolvedParts(np.zeros(MEMO_BUCKETS, np.uint64), np.zeros((MEMO_BUCKETS, 2)))
        self._arguments = (self.moves.model, new_box(grid_for(system)), self._step, solved)
        self.work = 0.0
        self.was_too_large = False  # a box of the last call had too many states

    def weigh(
        self, frames: Array, parts: SignedParts, numbers: Array, corners: Array, allowance: float
    ) -> Weighed | None:
        """The weights of boxes at these corners of the frames with these numbers.

        Returns None if a box has too many states, or if they take more work than is allowed.
        """
        weights = np.zeros((len(corners), 2))
        samples = BoxSamples(frames, numbers, along_all_axes(corners, 0), weights)
        outcome, new_boxes = weigh_boxes(samples, parts, float(allowance), *self._arguments)
        work = float(self._step.generator.work[0])
        self.work += work
        self.was_too_large = outcome == TOO_LARGE
        return Weighed(weights, work, new_boxes) if outcome == FITTED else None


# ── The boxes of one shape, sampled over frames and places without repeats.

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
