"""Draws thinning's attempts ahead of time, in loops that the compiler turns into vector code.

One random word makes one attempt. From its lowest bit, ROW_BITS pick one of the lane's rows,
PLACE_BITS pick a slot in that row, and ACCEPT_BITS are the draw that decides whether it moves.
"""

from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels import bits
from kmc_epr.simulator.kernels.bits import ACCEPT_BITS, NEVER, PLACE_BITS, ROW_BITS
from kmc_epr.simulator.kernels.hashing import GOLDEN_RATIO, mix
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, prefetch, u64
from kmc_epr.simulator.kernels.random import next_word, open_stream, save_stream
from kmc_epr.simulator.kernels.sites import Geometry, is_uniform
from kmc_epr.simulator.lanes import Lanes

QUEUE_LENGTH = 128
QUEUE = np.dtype(
    [
        ("stream", np.uint64, 4),
        ("attempts", np.int64, QUEUE_LENGTH),
        ("words", np.uint64, QUEUE_LENGTH),  # the random words that the attempts are made from
        ("cursor", np.int64),  # the number of the next attempt
    ],
    align=True,
)
# On large lattices, an attempt's site is fetched when it is drawn, and the rows beside it shortly
# before it is made, so that both loops overlap with memory.
LOOK_AHEAD = 16
PREFETCH_ABOVE_BYTES = 2**18


def new_queues(streams: Array) -> Array:
    """An empty queue for each stream."""
    queues = np.zeros(len(streams), QUEUE)
    queues["stream"], queues["cursor"] = streams, QUEUE_LENGTH
    return queues


@helper
def _pick(word: Any, bit_count: int, choices: int, unfair_picks: Any) -> tuple[int, bool]:
    """One of so many choices, from a word's lowest bits, and whether the pick is fair (Lemire)."""
    lowest_bits = u64((1 << bit_count) - 1)
    product = (word & lowest_bits) * u64(np.uint32(choices))
    return i64(product >> u64(bit_count)), product & lowest_bits >= unfair_picks


@helper
def _attempt_in(row: int, word: Any, geometry: Geometry, lanes: Lanes) -> int:
    """The attempt that a word makes in its row. It is sure to fail if the word picks no slot."""
    _, is_fair_row = _pick(word, ROW_BITS, lanes.rows.shape[2], lanes.unfair_rows)
    place, is_fair_place = _pick(word >> u64(ROW_BITS), PLACE_BITS, lanes.span, lanes.unfair_places)
    is_slot = is_fair_row & is_fair_place & (place < bits.row_length(row))
    stride = 1 if is_uniform(geometry) else lanes.stride
    draw = i64(word >> u64(64 - ACCEPT_BITS)) + 1
    return bits.with_draw(row, 0) + (bits.further_along(place * stride, draw) if is_slot else NEVER)


@helper
def refill(queue: Any, frame: Array, geometry: Geometry, lanes: Lanes, rows: Array) -> None:
    """Draw new attempts. The stream gives a key, from which SplitMix64 makes all their words."""
    key, stream = next_word(open_stream(queue.stream))
    mask, stream = next_word(stream)
    save_stream(queue.stream, stream)
    attempts, words = queue.attempts, queue.words
    # Looking the rows up cannot be vectorised, so it has a loop to itself between two that can.
    for number in range(QUEUE_LENGTH):
        words[number] = mix((key + u64(number) * u64(GOLDEN_RATIO)) ^ mask)
        attempts[number], _ = _pick(words[number], ROW_BITS, len(rows), lanes.unfair_rows)
    for number in range(QUEUE_LENGTH):
        attempts[number] = rows[u64(attempts[number])]
    for number in range(QUEUE_LENGTH):
        attempts[number] = _attempt_in(attempts[number], words[number], geometry, lanes)
    if len(frame) > PREFETCH_ABOVE_BYTES:
        for number in range(QUEUE_LENGTH):
            prefetch(frame, bits.anchor_of(attempts[number]))
            if not is_uniform(geometry):
                prefetch(geometry.kinds, bits.anchor_of(attempts[number]))


@helper
def fetch_rows_beside(queue: Any, frame: Array, geometry: Geometry, first: int, stop: int) -> None:
    """Prefetch the neighbours in other rows, for the attempts from `first` up to `stop`."""
    for number in range(first, min(stop, QUEUE_LENGTH)):
        anchor = bits.anchor_of(queue.attempts[u64(number)])
        for direction in range(len(geometry.uniform_offsets) - 2):
            prefetch(frame, anchor + geometry.uniform_offsets[direction])
