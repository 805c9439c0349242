"""The loop over steps, windows and lanes, which both engines share.

An engine hands it a `state`: a NamedTuple that serves the three polymorphic helpers below.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper, kernel, polymorphic, subroutine
from kmc_epr.simulator.kernels.machine import (
    atomic_increment,
    atomic_load,
    i64,
    u64,
    yield_processor,
)
from kmc_epr.simulator.kernels.random import below, open_stream, save_stream
from kmc_epr.simulator.propensity import (
    Readings,
    begin_following,
    follow_changes,
    largest_mean,
    pays_to_follow,
)

# ── How the threads of one kernel call share out a window's lanes, and wait for each other.

SPINS_BEFORE_YIELD = 2000
SPACING = 16  # words between counters, so that no two share a cache line
ARRIVALS = 0  # the counter of the barrier


class Teammate(NamedTuple):
    """One thread's place in its team."""

    thread: int
    threads: int
    lanes: int
    counters: Array  # shared: ARRIVALS, and each thread's lanes claimed in even and odd windows


def run_team(pool: Executor, threads: int, lanes: int, run: Callable[[Teammate], Any]) -> list[Any]:
    """Call `run` in each thread at once, and return the results."""
    counters = np.zeros(SPACING * (1 + 2 * threads), np.int64)
    others = [pool.submit(run, Teammate(n, threads, lanes, counters)) for n in range(1, threads)]
    return [run(Teammate(0, threads, lanes, counters)), *map(Future.result, others)]


@helper
def _claims_counter(thread: int, window: int) -> int:
    return SPACING * (1 + 2 * thread + (window & 1))


@subroutine
def claim_lane(mate: Teammate, window: int) -> int:
    """A lane that no thread has yet claimed in this window, or the number of lanes if none is left.

    A thread takes its own lanes, which its cache may still hold, and then helps the others.
    """
    for turn in range(mate.threads):
        thread = (mate.thread + turn) % mate.threads
        claimed = atomic_increment(mate.counters, _claims_counter(thread, window))
        lane = mate.lanes * thread // mate.threads + claimed
        if lane < mate.lanes * (thread + 1) // mate.threads:
            return lane
    return mate.lanes


@subroutine
def wait_for_all(mate: Teammate) -> None:
    if mate.threads > 1:
        everyone = (atomic_increment(mate.counters, ARRIVALS) // mate.threads + 1) * mate.threads
        spins = 0
        while atomic_load(mate.counters, ARRIVALS) < everyone:
            spins += 1
            if spins > SPINS_BEFORE_YIELD:
                yield_processor()


@helper
def end_window(mate: Teammate, window: int) -> None:
    mate.counters[u64(_claims_counter(mate.thread, window + 1))] = 0
    wait_for_all(mate)


# ── Steps of one length.


class Windows(NamedTuple):
    """The windows of one step. Each thread has an equal copy, and so shuffles them alike."""

    colours: Array
    durations: Array
    shuffled: bool
    order: Array  # the windows of the current step
    turns: int  # so many of them run
    stream: Array  # the random stream that shuffles them


@polymorphic
def skip_quiet_steps(state: Any, windows: Windows, steps: int) -> Any:
    """Pass over the whole steps before the next attempt, if that pays. Returns the steps left."""


@polymorphic
def run_lane(
    state: Any, frame: Array, windows: Windows, window: int, lane: int, tally: Array
) -> Any:
    """Run one lane for one window. Returns the events, which go into the tally too, if any."""


@polymorphic
def finish_window(state: Any, frame: Array, mate: Teammate) -> None:
    """Do what has to wait until each of several lanes has run. All threads call it."""


@helper
def spend_hazard(hazard_left: float, step_hazard: float, steps: int) -> tuple[float, int]:
    """Pass over the whole steps that a hazard outlasts. Returns the hazard and the steps left.

    An attempt comes when the rates, integrated over the windows, use up an exponential variate.
    """
    if hazard_left >= step_hazard * steps:
        return hazard_left - step_hazard * steps, 0
    quiet = min(i64(hazard_left / step_hazard), steps)
    return max(hazard_left - quiet * step_hazard, 0.0), steps - quiet


@helper
def shuffle(windows: Windows) -> None:
    order, stream = windows.order, open_stream(windows.stream)
    for last in range(len(order) - 1, 0, -1):
        pick, stream = below(stream, last + 1)
        order[u64(last)], order[u64(pick)] = order[u64(pick)], order[u64(last)]
    save_stream(windows.stream, stream)


@helper
def run_turn(
    state: Any,
    frame: Array,
    windows: Windows,
    turn: int,
    tally: Array,
    mate: Teammate,
    windows_done: int,
) -> int:
    """Do one thread's part of the window that has this turn in the step. Returns its events."""
    window, events, is_alone = windows.order[u64(turn)], 0, mate.threads == 1
    lane = 0 if is_alone else claim_lane(mate, windows_done)
    while lane < mate.lanes:
        events += run_lane(state, frame, windows, window, lane, tally)
        lane = lane + 1 if is_alone else claim_lane(mate, windows_done)
    if mate.lanes > 1:
        end_window(mate, windows_done)
        finish_window(state, frame, mate)
    return events


@helper
def _copy_share(frame: Array, copy: Array, mate: Teammate) -> None:
    first = len(frame) * mate.thread // mate.threads
    for position in range(first, len(frame) * (mate.thread + 1) // mate.threads):
        copy[u64(position)] = frame[u64(position)]


@kernel
def make_steps(
    state: Any,
    frame: Array,
    windows: Windows,
    steps_per_frame: int,
    frames: Array,
    tallies: Array,
    mate: Teammate,
) -> int:
    """Do one thread's part of filling the rows of `frames` and `tallies`. Returns its events."""
    events, windows_done = 0, i64(0)
    for row in range(len(frames)):
        steps = steps_per_frame
        while steps > 0:
            if windows.turns == len(windows.order):  # only then do all steps have one hazard
                steps = skip_quiet_steps(state, windows, steps)
            if steps == 0:
                break
            steps -= 1
            if windows.shuffled:
                shuffle(windows)
            for turn in range(windows.turns):
                events += run_turn(state, frame, windows, turn, tallies[row], mate, windows_done)
                windows_done += 1
        _copy_share(frame, frames[row], mate)
        wait_for_all(mate)
    return events


# ── The loop over steps whose lengths follow SPPARKS's rule, for both engines.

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
