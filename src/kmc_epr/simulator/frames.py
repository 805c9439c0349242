"""Runs on from where chains ended, as far as a little time and memory allow."""

from collections.abc import Callable
from concurrent.futures import Executor
from math import ceil
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.chain import Bookmark, Chain
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import System
from kmc_epr.simulator.timed import timed_chain
from kmc_epr.simulator.tuning import RUNS, least_cost

MOST_BYTES = 2**25
SHARE_OF_BUDGET = 0.04
SECONDS_PER_FRAME = 200e-9
MOST_RUNS = 100  # frames are spread over at most so many times the run that made the states
SETTLING_STEPS = 10
MOST_FRAMES_OF_A_RUN = 256
COUNTING_SECONDS = 0.1


class Ends(NamedTuple):
    """Where some chains ended."""

    states: Array  # [chain, ...]
    duration: float  # for how long each ran


def _most_frames(frame_bytes: int) -> int:
    return max(MOST_BYTES // frame_bytes, 1)


def _fill(frames: Array, chain: Chain, last_step: int, stride: int) -> None:
    """Run a chain to its last step, and keep each sample."""
    filled = 0
    while chain.bookmark.step < last_step:
        for batch in chain.run_leg(last_step, stride):
            frames[filled : filled + len(batch.frames)] = batch.frames
            filled += len(batch.frames)


def _mean_rate(chain: Chain, starts: list[Array]) -> float:
    """Roughly the rate per slot in these frames."""
    rates = []
    for start in starts:
        chain.follow([0], Bookmark(start))
        rates.append(chain.begin_engine()[1])
    return float(np.mean(rates))


def move_rate(system: System, ends: Ends, entropy: list[int]) -> float:
    """Counts the moves per site and unit time, after as long again to settle."""
    grid, events = grid_for(system), 0
    starts = [grid.pack(states) for states in ends.states[:RUNS]]
    chain = timed_chain(system, np.empty(0), True, Bookmark(np.empty(0)), 1, Executor())
    per_time = least_cost(system, max(_mean_rate(chain, starts), 1e-12 * system.rates.largest_rate))
    duration = min(COUNTING_SECONDS / per_time / len(starts), ends.duration)
    chain.times, frame = np.arange(3) * duration, np.empty((1, grid.size), grid.dtype)
    for index, start in enumerate(starts):
        chain.follow([*entropy, index], Bookmark(start))
        _fill(frame, chain, 1, 1)
        settling = chain.bookmark.events
        _fill(frame, chain, 2, 1)
        events += chain.bookmark.events - settling
    return events / (len(starts) * duration * system.lattice.sites)


def draw_frames(
    system: System, ends: Ends, budget: float, entropy: list[int], settle: bool = False
) -> Array:
    """Run on from each end in turn, for [frame, position]. A huge lattice gives only the ends.

    `budget` is in seconds, and is that of the method which will look at the frames.
    With `settle` the ends have another stationary law, so the first part of each chain is dropped.
    """
    grid, dt, fastest = grid_for(system), system.dt, system.rates.largest_rate
    starts = [grid.pack(states) for states in ends.states[: _most_frames(grid.frame_bytes)]]
    chain = Chain(system, [], Bookmark(np.empty(0)), 1, Executor())
    mean_rate = max(_mean_rate(chain, starts), 1e-12 * fastest)
    per_time = least_cost(system, mean_rate)

    seconds = SHARE_OF_BUDGET * budget
    # Frames closer than this would be much alike, and frames further apart would gain nothing.
    shortest_gap, longest_gap = max(dt, 0.5 / fastest), 2 / mean_rate
    affordable = int(seconds / (per_time * shortest_gap + SECONDS_PER_FRAME))
    each = max(min(affordable, _most_frames(grid.frame_bytes)) // len(starts), 1)
    duration = min(seconds / per_time / len(starts), MOST_RUNS * ends.duration)
    stride = round(max(min(duration / each, longest_gap), shortest_gap) / dt)
    settling = max(each * stride // 4, ceil(SETTLING_STEPS * max(1, 1 / (fastest * dt))))

    frames = np.empty((len(starts), each, grid.size), grid.dtype)
    for index, (start, run) in enumerate(zip(starts, frames, strict=True)):
        run[0] = start
        if settle:
            chain.follow([*entropy, index, 1], Bookmark(start))
            _fill(run[:1], chain, settling, settling)
        chain.follow([*entropy, index], Bookmark(run[0].copy()))
        _fill(run[1:], chain, (each - 1) * stride, stride)
    return frames.reshape(-1, grid.size)


def draw_run_frames(
    system: System, start: Callable[[int, list[int]], Array], steps: int, entropy: list[int]
) -> Array:
    """Frames from which steps begin, each equally likely, of RUNS fresh runs, one after another.

    `start` gives a run's states from its number and its entropy.
    """
    grid, random = grid_for(system), np.random.default_rng(entropy)
    each = min(max(_most_frames(grid.frame_bytes) // RUNS, 1), MOST_FRAMES_OF_A_RUN, steps)
    frames = np.empty((RUNS, each, grid.size), grid.dtype)
    chain = timed_chain(system, np.empty(0), True, Bookmark(np.empty(0)), 1, Executor())
    for index, run in enumerate(frames):
        seed = [*entropy, index]
        chosen = ((np.arange(each) + random.random()) * steps / each).astype(np.int64)
        run[0] = grid.pack(start(index, seed))
        chain.times = np.union1d([0], chosen) * system.dt
        chain.follow(seed, Bookmark(run[0].copy()))
        _fill(run[1:] if chosen[0] == 0 else run, chain, len(chain.times) - 1, 1)
    return frames.reshape(-1, grid.size)
