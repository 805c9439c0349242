"""Draws thinning's attempts ahead of time, in a loop that the compiler turns into vector code."""

from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import (
    ACCEPT_BITS,
    NEVER,
    PLACE_BITS,
    ROW_BITS,
    anchor_of,
    draw_of,
    further_along,
    with_draw,
)
from kmc_epr.kernels.hashing import GOLDEN_RATIO, mix
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import i64, prefetch, u64
from kmc_epr.kernels.random import next_word, open_stream, save_stream
from kmc_epr.kernels.sites import Geometry, is_uniform
from kmc_epr.simulator.lanes import Lanes

# A lane's queue holds its random stream, a cursor, the attempts, and scratch for making them.
CURSOR, FIRST, ATTEMPTS = 4, 8, 128
QUEUE_WORDS = SCRATCH = FIRST + ATTEMPTS
# On large lattices, an attempt's own row is fetched when it is drawn, and the rows beside it
# shortly before it is made, so that both loops overlap with memory.
LOOK_AHEAD = 16
PREFETCH_ABOVE_BYTES = 2**18


def new_queues(streams: Array) -> Array:
    queues = np.zeros((len(streams), SCRATCH + ATTEMPTS), np.uint64)
    queues[:, :CURSOR], queues[:, CURSOR] = streams, QUEUE_WORDS
    return queues


@helper
def _choose(word: Any, bits: int, count: int, unfair_below: Any) -> tuple[Any, bool]:
    """One of so many, from a word's lowest bits, and whether the choice is fair (Lemire)."""
    digits = u64((1 << bits) - 1)
    product = (word & digits) * u64(np.uint32(count))
    return product >> u64(bits), product & digits >= unfair_below


@helper
def refill(frame: Array, geometry: Geometry, lanes: Lanes, rows: Array, queue: Array) -> None:
    """The stream gives a key, from which SplitMix64 makes a word for each attempt, all at once.

    A word's bits choose a row, a place in it and a draw.
    """
    key, stream = next_word(open_stream(queue))
    mask, stream = next_word(stream)
    save_stream(queue, stream)
    stride = u64(1 if is_uniform(geometry) else lanes.stride)
    attempts, words = queue[FIRST:], queue[SCRATCH:]
    for number in range(ATTEMPTS):
        words[number] = mix((key + u64(number) * u64(GOLDEN_RATIO)) ^ mask)
        attempts[number] = _choose(words[number], ROW_BITS, len(rows), lanes.unfair_rows)[0]
    for number in range(ATTEMPTS):  # apart, or it would keep the others from being vectorised
        attempts[number] = rows[attempts[number]]
    for number in range(ATTEMPTS):
        word, first = words[number], i64(attempts[number])
        is_fair_row = _choose(word, ROW_BITS, len(rows), lanes.unfair_rows)[1]
        place, is_fair = _choose(word >> u64(ROW_BITS), PLACE_BITS, lanes.span, lanes.unfair_places)
        is_slot = is_fair_row & is_fair & (i64(place) < draw_of(first))
        draw = (word >> u64(64 - ACCEPT_BITS)) + u64(1)
        rest = further_along(place * stride, draw) if is_slot else NEVER
        attempts[number] = with_draw(first, 0) + rest
    if len(frame) > PREFETCH_ABOVE_BYTES:
        for number in range(FIRST, QUEUE_WORDS):
            prefetch(frame, anchor_of(i64(queue[number])))
            if not is_uniform(geometry):
                prefetch(geometry.kinds, anchor_of(i64(queue[number])))


@helper
def fetch_rows_beside(
    frame: Array, geometry: Geometry, queue: Array, first: int, stop: int
) -> None:
    for number in range(first, min(stop, QUEUE_WORDS)):
        anchor = anchor_of(i64(queue[u64(number)]))
        for direction in range(len(geometry.uniform_offsets) - 2):
            prefetch(frame, anchor + geometry.uniform_offsets[direction])
