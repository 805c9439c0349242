"""Thinning: attempt every move at the largest rate, and accept it in proportion to its own."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.attempts import Outcomes, make_attempts, tabulate_outcomes
from kmc_epr.simulator.engine import Engine, Simulation
from kmc_epr.simulator.kernels import random
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import Stream, uniform
from kmc_epr.simulator.queues import Lanes, build_lanes, lane_choices, new_queues
from kmc_epr.simulator.steps import (
    Teammate,
    Windows,
    finish_window,
    run_lane,
    skip_quiet_steps,
    spend_hazard,
)

# ── Poisson variates of one fixed mean, by table inversion (Chen and Asau's guide table).

GUIDE_SIZE = 1024


class PoissonTable(NamedTuple):
    lowest: int
    cumulative: Array
    guide: Array


@lru_cache(maxsize=64)
def poisson_table(mean: float) -> PoissonTable:
    spread = 10 * mean**0.5 + 30  # the tails beyond weigh less than one 53-bit step
    lowest = int(max(mean - spread, 0))
    ratios = mean / np.arange(lowest + 1, int(mean + spread))
    log_weights = np.append(0.0, np.log(ratios).cumsum())
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    cumulative /= cumulative[-1]
    guide = np.searchsorted(cumulative, np.arange(GUIDE_SIZE) / GUIDE_SIZE, side="right")
    return PoissonTable(lowest, cumulative, guide.astype(np.int32))


@helper
def poisson(table: PoissonTable, stream: Stream) -> tuple[int, Stream]:
    u, stream = uniform(stream)
    index = i64(table.guide[u64(i64(u * GUIDE_SIZE))])
    while table.cumulative[u64(index)] <= u:
        index += 1
    return table.lowest + index, stream


# ── The engine.

SPARSE_ATTEMPTS_PER_STEP = 1.0
ATTEMPTS_PER_UNIT = 32  # under nstop, where windows have any length


class Pace(NamedTuple):
    """How many attempts a lane makes in each window."""

    rate: float  # attempts per unit time
    step_hazard: float  # attempts per step, on average
    sparse: bool  # most steps are empty: time each attempt, instead of counting per window
    unit: float  # of time
    counts: PoissonTable  # attempts in one unit


def _pace(rate: float, durations: Array, sparse: bool) -> Pace:
    unit = float(max(durations.min(), durations.max() / 2))
    step_hazard = float((rate * durations).cumsum()[-1])
    return Pace(rate, step_hazard, sparse, unit, poisson_table(rate * unit))


class ThinningState(NamedTuple):
    lanes: Lanes
    outcomes: Outcomes
    pace: Pace
    queues: Array  # [lane, colour]: a QUEUE
    hazard: Array  # [0]: what is left of an exponential variate, if the pace is sparse


@helper
def _count_attempts(pace: Pace, duration: float, words: Array) -> int:
    """A Poisson variate for one lane in one window, from the stream that has these words."""
    stream, count, units = random.open_stream(words), 0, duration / pace.unit
    fraction = units - float(i64(units))
    for _ in range(i64(units)):
        more, stream = poisson(pace.counts, stream)
        count += more
    if fraction > 0.0:  # keep that share of one more unit's attempts
        more, stream = poisson(pace.counts, stream)
        for _ in range(more):
            is_kept, stream = random.bernoulli(stream, fraction)
            count += is_kept
    random.save_stream(words, stream)
    return count


@helper
def _time_attempts(hazard: Array, window_hazard: float, words: Array) -> int:
    """The number of attempts in a window, from their waiting times."""
    stream, count = random.open_stream(words), 0
    hazard[0] -= window_hazard
    while hazard[0] < 0.0:
        wait, stream = random.exponential(stream)
        hazard[0] += wait
        count += 1
    random.save_stream(words, stream)
    return count


@skip_quiet_steps.serves(ThinningState)
def _skip_quiet_steps(state: ThinningState, windows: Windows, steps: int) -> int:
    if state.pace.sparse:
        state.hazard[0], steps = spend_hazard(state.hazard[0], state.pace.step_hazard, steps)
    return steps


@run_lane.serves(ThinningState)
def _run_lane(
    state: ThinningState, frame: Array, windows: Windows, window: int, lane: int, tally: Array
) -> int:
    pace, colour = state.pace, windows.colours[u64(window)]
    queue, rows = state.queues[u64(lane), u64(colour)], state.lanes.rows[u64(colour), u64(lane)]
    duration = windows.durations[u64(window)]
    if pace.sparse:
        count = _time_attempts(state.hazard, pace.rate * duration, windows.stream)
    else:
        count = _count_attempts(pace, duration, queue.stream)
    return make_attempts(frame, state.lanes, rows, state.outcomes, queue, colour, count, tally)


@finish_window.serves(ThinningState)
def _finish_window(state: ThinningState, frame: Array, mate: Teammate) -> None:
    """Thinning leaves nothing for later."""


class Thinning(Engine):
    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        system, grid = simulation.system, simulation.grid
        self._slots = build_lanes(system, grid)
        self._outcomes = tabulate_outcomes(system.tables, grid, simulation.counts_moves)
        colours, lanes, _ = self._slots.rows.shape
        rate = lane_choices(self._slots) * system.tables.largest_rate
        sparse = lanes == 1 and rate * system.dt * colours < SPARSE_ATTEMPTS_PER_STEP
        if system.nstop:
            self._pace = _pace(rate, np.array([ATTEMPTS_PER_UNIT / rate]), sparse=False)
        else:
            self._pace = _pace(rate, self._shares * system.dt, sparse)

    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        colours, lanes, _ = self._slots.rows.shape
        streams = random.new_streams(seed, 2 + lanes * colours)
        queues = new_queues(streams[2:]).reshape(lanes, colours)
        hazard = random.hazards_from(streams[1:2])
        state = ThinningState(self._slots, self._outcomes, self._pace, queues, hazard)
        self._get_ready(state, frame, lanes, streams[0])

    def _state_for(self, durations: Array) -> Any:
        return self._state._replace(pace=_pace(self._pace.rate, durations, sparse=False))
