"""The loop over steps, windows and lanes, which both engines share.

An engine hands it a `state`: a NamedTuple that serves the three polymorphic helpers below.
"""

from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.dispatch import polymorphic
from kmc_epr.simulator.kernels.jit import helper, kernel
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import below, open_stream, save_stream
from kmc_epr.simulator.team import Teammate, claim_lane, end_window, wait_for_all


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
