"""The loop over steps whose lengths follow SPPARKS's rule, for both engines."""

from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.propensity import (
    Readings,
    begin_following,
    follow_changes,
    largest_mean,
    pays_to_follow,
)
from kmc_epr.simulator.steps import Windows, run_turn, shuffle
from kmc_epr.simulator.team import Teammate, wait_for_all

# What the first thread, which reads the propensities, keeps between calls and tells the others.
READER = np.dtype([("is_following", bool), ("mean", float)], align=True)


class StepClock(NamedTuple):
    time: float
    step_length: float  # of the next step
    steps_taken: float


class Rule(NamedTuple):
    nstop: float
    readings: Readings
    reader: Array  # [0]: a READER
    end: float  # of the run, to which the last step is cut
    # After the first step, no other is made that would:
    latest_start: float  # begin now or later,
    latest_end: float  # end later,
    longest: float  # or be longer.


@helper
def _read(rule: Rule, frame: Array, colour: int, mate: Teammate) -> float:
    """The largest mean propensity of a colour's cells, as its window begins."""
    reader = rule.reader[0]
    if mate.thread == 0:
        if reader.is_following:
            follow_changes(rule.readings, frame)
        reader.mean = largest_mean(rule.readings, frame, colour, reader.is_following)
    wait_for_all(mate)
    return reader.mean


@helper
def _choose_way_to_read(rule: Rule, frame: Array, step_length: float) -> None:
    reader, pays = rule.reader[0], pays_to_follow(rule.readings, step_length)
    if pays and not reader.is_following:
        begin_following(rule.readings, frame)
    reader.is_following = pays


@kernel
def make_adaptive_steps(
    state: Any,
    frame: Array,
    windows: Windows,
    shares: Array,
    rule: Rule,
    clock: StepClock,
    tally: Array,
    mate: Teammate,
) -> tuple[int, tuple[float, float, float]]:
    """Do one thread's part of one step or more. Returns its events, and the clock after them."""
    (time, step_length, steps_taken), events, windows_done = clock, 0, i64(0)
    while True:
        length, largest = min(step_length, rule.end - time), 0.0
        for window in range(len(shares)):
            windows.durations[window] = shares[window] * length
        if windows.shuffled:
            shuffle(windows)
        for turn in range(windows.turns):
            colour = windows.colours[u64(windows.order[u64(turn)])]
            largest = max(largest, _read(rule, frame, colour, mate))
            events += run_turn(state, frame, windows, turn, tally, mate, windows_done)
            windows_done += 1
        time += length
        steps_taken += length / step_length
        if largest > 0.0:
            step_length = rule.nstop / largest
        elif time < rule.end:
            step_length = rule.end - time
        if mate.thread == 0:
            _choose_way_to_read(rule, frame, step_length)
        is_too_long = step_length > rule.longest or time + step_length > rule.latest_end
        if time >= rule.latest_start or is_too_long:
            return events, (time, step_length, steps_taken)
