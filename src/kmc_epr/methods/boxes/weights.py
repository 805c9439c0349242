"""A box's weight: what it adds to the rates beyond all the smaller boxes inside it."""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.kernels.jit import kernel, subroutine
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.kernels.sites import Geometry
from kmc_epr.methods.boxes.box import (
    Box,
    LayerMap,
    along_all_axes,
    copy_box,
    has_two_colours,
    key_of,
    new_box,
    new_layer_map,
    part_within,
)
from kmc_epr.methods.boxes.generator import (
    EVERY_COLOUR,
    Generator,
    build,
    build_potts,
    fastest_exit,
    new_generator,
    work_of_flows,
)
from kmc_epr.methods.boxes.moves import TOO_MANY
from kmc_epr.methods.boxes.shapes import Layers, Shape
from kmc_epr.methods.boxes.step import Step, new_step, step_divergences
from kmc_epr.methods.boxes.work import KEY_READ, SAMPLE, TERM
from kmc_epr.models.potts.boxes import new_potts_part, read_part
from kmc_epr.splitting.system import System

RER, EPR = range(2)  # the last axis of weights
IN_ORDER = EPR  # what a shuffled scheme has in that place; see `step_divergences`
FITTED, TOO_COSTLY, TOO_LARGE = range(3)
MEMO_BUCKETS = 2**19
# An allowance is spread over the first samples, of which the very first may use several shares.
PACED_SAMPLES, HEAD_START = 32, 3


class Pattern(NamedTuple):
    """A shape, and its terms from `Layers.terms`, along all three axes."""

    shape: Array
    layer_masks: Array
    signs: Array

    @classmethod
    def of(cls, shape: Shape, layer_masks: Array, signs: Array) -> "Pattern":
        return cls(along_all_axes(np.array(shape), 1), along_all_axes(layer_masks, 1), signs)


class Workshop(NamedTuple):
    box: Box
    generator: Generator
    step: Step
    keys: Array  # parts that are remembered; a newer one replaces an older one in its bucket
    divergences: Array  # [bucket, rate]


@subroutine
def _solve(shop: Workshop, states: int, bucket: int, most_work: float) -> bool:
    """Fills in a bucket's divergences from the generator, unless the work is too much."""
    generator, every_colour = shop.generator, i64(EVERY_COLOUR)
    fastest = fastest_exit(generator, states, every_colour, shop.step.stays)
    least_terms = 2 * fastest * shop.step.dt
    work_of_term = TERM + work_of_flows(generator, states, every_colour)
    if generator.work[0] + least_terms * work_of_term > most_work:
        return False
    rer, epr = step_divergences(shop.step, generator, states, fastest)
    shop.divergences[bucket, RER], shop.divergences[bucket, EPR] = rer, epr
    return True


@kernel
def weigh_boxes(
    frames: Array,
    geometry: Geometry,
    layer_map: LayerMap,
    pattern: Pattern,
    frame_numbers: Array,
    corners: Array,
    channels: Any,
    potts: Any,
    shop: Workshop,
    allowance: float,
    weights: Array,
) -> tuple[int, int]:
    """Returns FITTED or why not, and how many of the boxes were new.

    One of `channels` and `potts` is None, which compiles its code away.
    """
    work, new_boxes, box, key, states = shop.generator.work, 0, shop.box, u64(0), 0
    work[0] = 0.0
    for sample in range(len(corners)):
        frame = frames[frame_numbers[sample]]
        copy_box(frame, geometry, layer_map, corners[sample], pattern.shape, box)
        work[0] += SAMPLE
        # Give up early if the allowance is going too fast to last.
        most_work = allowance * min((sample + HEAD_START) / (PACED_SAMPLES + HEAD_START), 1.0)
        for term in range(len(pattern.signs)):
            part = part_within(box, pattern.layer_masks[term])
            if not has_two_colours(box, part):
                continue
            if channels is not None:
                key = key_of(box, part)
            if potts is not None:
                key = read_part(box, part, potts)
            work[0] += KEY_READ * count_bits(u64(part)) * box.neighbours.shape[1]
            bucket = key & u64(MEMO_BUCKETS - 1)
            if shop.keys[bucket] != key:
                if channels is not None:
                    states = build(box, part, channels, shop.generator)
                if potts is not None:
                    states = build_potts(potts, shop.generator)
                if states == TOO_MANY:
                    return TOO_LARGE, new_boxes
                if not _solve(shop, states, bucket, most_work):
                    return TOO_COSTLY, new_boxes
                shop.keys[bucket] = key
                new_boxes += term == 0
            for rate in (RER, EPR):
                weights[sample, rate] += pattern.signs[term] * shop.divergences[bucket, rate]
    return FITTED, new_boxes


class Weighed(NamedTuple):
    weights: Array  # [sample, rate]
    work: float
    new_boxes: int


class Scales:
    """Weighs boxes of one system, and keeps account of the work."""

    def __init__(self, system: System, layers: Layers, with_entropy: bool) -> None:
        grid, channels = (
            grid_for(system),
            None if system.rates.has_labels else system.tables.channels,
        )
        self._model = (channels, new_potts_part(system.rates) if system.rates.has_labels else None)
        self._lattice = grid.geometry, new_layer_map(layers, grid)
        self._shop = Workshop(
            new_box(channels, grid),
            new_generator(system),
            new_step(system, with_entropy),
            keys=np.zeros(MEMO_BUCKETS, np.uint64),
            divergences=np.zeros((MEMO_BUCKETS, 2)),
        )
        self.work = 0.0
        self.was_too_large = False  # a box of the last weighing had too many states

    def weigh(
        self,
        frames: Array,
        pattern: Pattern,
        frame_numbers: Array,
        corners: Array,
        allowance: float,
    ) -> Weighed | None:
        """None if a box has too many states, or if they take more work than is allowed."""
        weights, corners = np.zeros((len(corners), 2)), along_all_axes(corners, 0)
        outcome, new_boxes = weigh_boxes(
            frames,
            *self._lattice,
            pattern,
            frame_numbers,
            corners,
            *self._model,
            self._shop,
            allowance,
            weights,
        )
        work = float(self._shop.generator.work[0])
        self.work += work
        self.was_too_large = outcome == TOO_LARGE
        return Weighed(weights, work, new_boxes) if outcome == FITTED else None
