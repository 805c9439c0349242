"""Thinning: attempt every move at the largest rate, and accept it in proportion to its own."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import u64
from kmc_epr.kernels.random import (
    bernoulli,
    exponential,
    hazards_from,
    new_streams,
    open_stream,
    save_stream,
)
from kmc_epr.kernels.sites import Geometry
from kmc_epr.rates.tables import Channels
from kmc_epr.simulator.attempts import make_attempts
from kmc_epr.simulator.engine import Counts, Engine, new_tallies
from kmc_epr.simulator.lanes import Lanes, build_lanes, lane_choices
from kmc_epr.simulator.outcomes import Outcomes, tabulate_outcomes
from kmc_epr.simulator.poisson import PoissonTable, poisson, poisson_table
from kmc_epr.simulator.queues import new_queues
from kmc_epr.simulator.team import claim_lane, end_window, run_team, wait_for_all
from kmc_epr.simulator.windows import (
    Windows,
    copy_part,
    one_window,
    order_step,
    skip_quiet_steps,
    windows_of,
)
from kmc_epr.splitting.system import System

SPARSE_ATTEMPTS_PER_STEP = 1.0


class Pace(NamedTuple):
    rate: float  # attempts per lane and unit time
    sparse: bool  # most steps are empty: time each attempt, instead of counting per window
    counts: PoissonTable  # attempts per lane in one unit of time
    units: Array  # [window]: its whole units
    fractions: Array  # [window]: the part of a unit that is left


@helper
def _count_attempts(pace: Pace, window: int, queue: Array) -> int:
    """A Poisson variate for one lane in one window."""
    stream, count = open_stream(queue), 0
    for _ in range(pace.units[u64(window)]):
        more, stream = poisson(pace.counts, stream)
        count += more
    if pace.fractions[u64(window)] > 0.0:  # keep that share of one more unit's attempts
        more, stream = poisson(pace.counts, stream)
        for _ in range(more):
            kept, stream = bernoulli(stream, pace.fractions[u64(window)])
            if kept:
                count += 1
    save_stream(queue, stream)
    return count


@kernel
def advance_by_thinning(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    lanes: Lanes,
    outcomes: Outcomes,
    pace: Pace,
    queues: Array,
    windows: Windows,
    clock_stream: Array,
    hazard: Array,
    frames: Array,
    steps_per_frame: int,
    tallies: Array,
    board: Array,
    thread: int,
    threads: int,
) -> int:
    """One thread's part. Each thread has its own, equal copy of the windows and the clock."""
    colours, lane_total = lanes.rows.shape[:2]
    step_hazard = 0.0
    for duration in windows.durations:
        step_hazard += pace.rate * duration
    clock, hazard_left, events, windows_done = open_stream(clock_stream), hazard[0], 0, 0
    for row in range(len(frames)):
        steps, tally = steps_per_frame, tallies[thread, row]
        while steps > 0:
            if pace.sparse:
                hazard_left, steps = skip_quiet_steps(hazard_left, step_hazard, steps)
                if steps == 0:
                    break
            steps -= 1
            clock = order_step(windows, clock)
            for window in windows.order:
                colour = windows.colours[u64(window)]
                lane = -1
                while True:
                    lane = claim_lane(board, threads, thread, windows_done, lane_total, lane)
                    if lane < 0:
                        break
                    queue, count = queues[u64(lane * colours + colour)], 0
                    if pace.sparse:
                        hazard_left -= pace.rate * windows.durations[u64(window)]
                        while hazard_left < 0.0:
                            wait, clock = exponential(clock)
                            hazard_left += wait
                            count += 1
                    else:
                        count = _count_attempts(pace, window, queue)
                    events += make_attempts(
                        frame, geometry, channels, lanes, outcomes,
                        queue, colour, lane, count, tally,
                    )  # fmt: skip
                end_window(board, threads, thread, windows_done)
                windows_done += 1
        copy_part(frame, frames, row, thread, threads)
        wait_for_all(board, threads)
    save_stream(clock_stream, clock)
    hazard[0] = hazard_left
    return events


def _pace(rate: float, durations: Array, sparse: bool) -> Pace:
    unit = max(durations.min(), durations.max() / 2)
    fractions, units = np.modf(durations / unit)
    return Pace(rate, sparse, poisson_table(rate * unit), units.astype(np.int64), fractions)


class Thinning(Engine):
    def __init__(
        self, system: System, grid: Grid, threads: int, pool: Executor, counts_moves: bool = False
    ) -> None:
        channels, lanes = system.tables.channels, build_lanes(system, grid)
        colours, lane_total, _ = lanes.rows.shape
        rate = lane_choices(lanes) * system.tables.largest_rate
        sparse = lane_total == 1 and rate * system.dt * colours < SPARSE_ATTEMPTS_PER_STEP
        self._pace = _pace(rate, windows_of(system).durations, sparse)
        outcomes = tabulate_outcomes(system.tables, grid, counts_moves)
        self._fixed, self._counts_moves = (grid.geometry, channels, lanes, outcomes), counts_moves
        self._system, self._pool = system, pool
        self._stream_count, self._threads = colours * lane_total, min(threads, lane_total)

    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        streams = new_streams(seed, self._stream_count + 2)
        self._frame, self._queues = frame, new_queues(streams[2:])
        hazard = hazards_from(streams[1:2])[0]
        self._windows = [windows_of(self._system) for _ in range(self._threads)]
        self._clocks = [(streams[0].copy(), hazard.copy()) for _ in range(self._threads)]

    def _run(
        self, pace: Pace, windows: list[Windows], frames: Array, steps_per_frame: int
    ) -> Counts:
        tallies = new_tallies(self._system, self._counts_moves, self._threads, len(frames))

        def run(board: Array, thread: int, threads: int) -> int:
            return advance_by_thinning(
                self._frame, *self._fixed, pace, self._queues, windows[thread],
                *self._clocks[thread], frames, steps_per_frame, tallies,
                board, thread, threads,
            )  # fmt: skip

        return Counts(sum(run_team(self._pool, self._threads, run)), tallies.sum(axis=0))

    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        return self._run(self._pace, self._windows, frames, steps_per_frame)

    def run_window(self, colour: int, duration: float, out: Array) -> Counts:
        window = one_window(colour, duration)
        pace = _pace(self._pace.rate, window.durations, sparse=False)
        return self._run(pace, [window] * self._threads, out[None], 1)
