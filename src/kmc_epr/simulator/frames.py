"""Runs stored states on, to get as many different frames as a little time and memory allow."""

from concurrent.futures import ThreadPoolExecutor
from math import ceil
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.simulator.chain import Bookmark, Chain, probe_mean_rate
from kmc_epr.simulator.tuning import seconds_per_time
from kmc_epr.splitting.system import System

MOST_BYTES = 2**25
SHARE_OF_BUDGET = 0.04
SECONDS_PER_FRAME = 200e-9
MOST_RUNS = 100  # frames are spread over at most so many times the run that made the states
SETTLING_STEPS = 10


class Ends(NamedTuple):
    """Where some chains ended."""

    states: Array  # [chain, ...]
    duration: float  # for how long each ran


def _most_frames(frame_bytes: int) -> int:
    return max(MOST_BYTES // frame_bytes, 1)


def _run(chain: Chain, frames: Array, stride: int) -> None:
    filled, last_step = 0, len(frames) * stride
    while chain.bookmark.step < last_step:
        for batch in chain.run_leg(last_step, stride):
            frames[filled : filled + len(batch)] = batch
            filled += len(batch)


def draw_frames(
    system: System, ends: Ends, budget: float, entropy: list[int], settle: bool = False
) -> Array:
    """[frame, position], chain after chain. A very large lattice gives only the ends themselves.

    `budget` is in seconds, and is that of the method which will look at the frames.
    With `settle` the ends have another stationary law, so the first part of each chain is dropped.
    """
    grid, dt, fastest = grid_for(system), system.dt, system.tables.largest_rate
    starts = [grid.pack(states) for states in ends.states[: _most_frames(grid.size)]]
    rates = [probe_mean_rate(start, grid.geometry, system.tables.channels) for start in starts]
    mean_rate = max(float(np.mean(rates)), 1e-12 * fastest)
    per_time = min(seconds_per_time(system, mean_rate).values())

    seconds = SHARE_OF_BUDGET * budget
    # Frames closer than this would be much alike, and frames further apart would gain nothing.
    shortest_gap, longest_gap = max(dt, 0.5 / fastest), 2 / mean_rate
    affordable = int(seconds / (per_time * shortest_gap + SECONDS_PER_FRAME))
    each = max(min(affordable, _most_frames(grid.size)) // len(starts), 1)
    duration = min(seconds / per_time / len(starts), MOST_RUNS * ends.duration)
    stride = round(max(min(duration / each, longest_gap), shortest_gap) / dt)
    settling = max(each * stride // 4, ceil(SETTLING_STEPS * max(1, 1 / (fastest * dt))))

    frames = np.empty((len(starts), each, grid.size), np.uint8)
    with ThreadPoolExecutor(1) as pool:
        for index, (start, own) in enumerate(zip(starts, frames, strict=True)):
            own[0], seed = start, [*entropy, index]
            if settle:
                _run(Chain(system, [*seed, 1], Bookmark(start), 1, pool), own[:1], settling)
            _run(Chain(system, seed, Bookmark(own[0].copy()), 1, pool), own[1:], stride)
    return frames.reshape(-1, grid.size)
