"""The SFC64 generator (Doty-Humphrey; also in NumPy), with its state in registers."""

from math import log
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import i64, u64, wide_multiply

Stream = tuple[Any, Any, Any, Any]


def new_streams(seed: np.random.SeedSequence, count: int) -> Array:
    """So many streams, as [stream, word]. Three words are random; the fourth is the counter."""
    streams = np.ones((count, 4), np.uint64)
    streams[:, :3] = seed.generate_state(3 * count, np.uint64).reshape(count, 3)
    return streams


def hazards_from(streams: Array) -> Array:
    """An exponential variate from each stream, which uses that stream up."""
    return -np.log1p((streams[:, 0] >> np.uint64(11)) * -(2.0**-53))


@helper
def open_stream(words: Array) -> Stream:
    return words[0], words[1], words[2], words[3]


@helper
def save_stream(words: Array, stream: Stream) -> None:
    words[0], words[1], words[2], words[3] = stream


@helper
def next_word(stream: Stream) -> tuple[Any, Stream]:
    a, b, c, counter = stream
    word = a + b + counter
    turned = (c << u64(24)) | (c >> u64(40))
    return word, (b ^ (b >> u64(11)), c + (c << u64(3)), turned + word, counter + u64(1))


@helper
def uniform(stream: Stream) -> tuple[float, Stream]:
    """A uniform variate in [0, 1)."""
    word, stream = next_word(stream)
    return i64(word >> u64(11)) * 2.0**-53, stream


@helper
def exponential(stream: Stream) -> tuple[float, Stream]:
    u, stream = uniform(stream)
    return -log(1.0 - u), stream


@helper
def below(stream: Stream, bound: int) -> tuple[int, Stream]:
    """An exactly uniform pick from range(bound), by Lemire's multiply-and-reject."""
    while True:
        word, stream = next_word(stream)
        high, low = wide_multiply(word, u64(bound))
        if low >= u64(bound) or low >= (u64(0) - u64(bound)) % u64(bound):
            return i64(high), stream


@subroutine
def bernoulli(stream: Stream, probability: float) -> tuple[bool, Stream]:
    """True with this probability, however small: digits are compared until they differ."""
    while probability > 0.0:
        probability *= 2.0**53
        digit = i64(probability)
        word, stream = next_word(stream)
        if i64(word >> u64(11)) != digit:
            return i64(word >> u64(11)) < digit, stream
        probability -= digit
    return False, stream


# ── 64-bit keys for local patterns. Two patterns share one about once in 10^19 pairs.

GOLDEN_RATIO = 0x9E3779B97F4A7C15


@helper
def mix(word: int) -> int:
    """SplitMix64's output function (Steele, Lea and Flood 2014)."""
    word += u64(GOLDEN_RATIO)
    word = (word ^ (word >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> u64(27))) * u64(0x94D049BB133111EB)
    return word ^ (word >> u64(31))
