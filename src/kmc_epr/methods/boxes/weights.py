"""A box's weight: what it adds to the rates beyond all the smaller boxes inside it."""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.box import Box, copy_box, has_two_colours, new_box, part_in, place_box
from kmc_epr.methods.boxes.generator import TOO_MANY, build_generator, part_key
from kmc_epr.methods.boxes.shapes import Layers, SignedParts, along_all_axes
from kmc_epr.methods.boxes.step import Step, find_divergences, new_step
from kmc_epr.methods.boxes.work import KEY_READ, SAMPLE
from kmc_epr.methods.protocol import measurable
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.machine import count_bits, u64
from kmc_epr.simulator.system import System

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
