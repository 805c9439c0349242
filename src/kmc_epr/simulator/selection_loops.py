"""The kernels of selection: each lane draws from its lists, by an exponential clock of its own.

Of the arguments `tabled` and `potts`, one is None, which compiles its code away.
"""

from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import u64
from kmc_epr.kernels.random import Stream, exponential, open_stream, save_stream
from kmc_epr.models.potts.batches import run_batch
from kmc_epr.models.potts.engine import list_potts
from kmc_epr.simulator.lists import Lists, home_of, total_rate
from kmc_epr.simulator.slabs import NO_COLOUR, Scope, Slabs, scope_of, whole_scope
from kmc_epr.simulator.tabled import attempt_tabled, list_tabled
from kmc_epr.simulator.team import claim_lane, end_window, wait_for_all
from kmc_epr.simulator.windows import Windows, copy_part, order_step, skip_quiet_steps


class Clocks(NamedTuple):
    """Their rows are long, so that no two lanes share a cache line."""

    streams: Array  # [lane, word]
    hazards: Array  # [lane, 0]: what is left of an exponential variate


@helper
def _list_slot(
    frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs, scope: Scope,
    site: int, channel: int,
) -> None:  # fmt: skip
    if tabled is not None:
        list_tabled(frame, tabled, tabled.pair_reach, lists, slabs, scope, site, channel)
    if potts is not None:
        list_potts(frame, potts, lists, slabs, scope, site)


@helper
def _list_put_off(frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs) -> None:
    scope = whole_scope(slabs)
    for lane in range(len(slabs.counts)):
        for slot in slabs.put_off[lane, : slabs.counts[lane, 0]]:
            slabs.is_put_off[lane % 2, slot] = 0
            site, channel = divmod(slot, slabs.slots_per_site)
            _list_slot(frame, tabled, potts, lists, slabs, scope, site, channel)
        slabs.counts[lane, 0] = 0


@kernel
def list_lanes(
    frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs,
    board: Array, thread: int, threads: int,
) -> None:  # fmt: skip
    for lane in range(thread, len(slabs.counts), threads):
        scope = scope_of(slabs, lane, NO_COLOUR)
        for site in range(scope.first, scope.last):
            for channel in range(0 if frame[u64(site)] & HALO else slabs.slots_per_site):
                _list_slot(frame, tabled, potts, lists, slabs, scope, site, channel)
    wait_for_all(board, threads)
    if thread == 0:
        _list_put_off(frame, tabled, potts, lists, slabs)


@helper
def _run_window(
    frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs | None, batches: Any,
    scope: Scope, tally: Array, time_left: float, hazard: float, stream: Stream,
) -> tuple[int, float, Stream]:  # fmt: skip
    """Returns the events, and what is left of the hazard."""
    events = 0
    while True:
        total = total_rate(lists, home_of(scope.lane, scope.colour))
        if hazard >= total * time_left:
            return events, hazard - total * time_left, stream
        time_left = max(time_left - hazard / total, 0.0)
        if tabled is not None:
            hazard, stream = exponential(stream)  # first, so that it is ready when the move is
            has_moved, stream = attempt_tabled(
                frame, tabled, tabled.pair_reach, tabled.move_of, lists, slabs, scope, tally, stream
            )
            events += has_moved
        if potts is not None:
            more, time_left, stream = run_batch(
                frame, potts, lists, slabs, scope, batches, time_left, stream
            )
            hazard, stream = exponential(stream)
            events += more
            if len(tally):
                tally[0] += more


@helper
def _step_hazard(lists: Lists, windows: Windows) -> float:
    found = 0.0
    for window in range(len(windows.colours)):
        found += total_rate(lists, home_of(0, windows.colours[window])) * windows.durations[window]
    return found


@kernel
def advance_one_lane(
    frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs, batches: Any,
    clocks: Clocks, windows: Windows, frames: Array, steps_per_frame: int, tallies: Array,
) -> int:  # fmt: skip
    """It passes over the steps in which nothing happens."""
    stream, hazard, events = open_stream(clocks.streams[0]), clocks.hazards[0, 0], 0
    for row in range(len(frames)):
        steps = steps_per_frame
        while True:
            hazard, steps = skip_quiet_steps(hazard, _step_hazard(lists, windows), steps)
            if steps == 0:
                break
            steps -= 1
            stream = order_step(windows, stream)
            for window in windows.order:
                scope = scope_of(slabs, 0, windows.colours[u64(window)])
                more, hazard, stream = _run_window(
                    frame, tabled, potts, lists, None, batches, scope,
                    tallies[0, row], windows.durations[u64(window)], hazard, stream,
                )  # fmt: skip
                events += more
        copy_part(frame, frames, row, 0, 1)
    save_stream(clocks.streams[0], stream)
    clocks.hazards[0, 0] = hazard
    return events


@kernel
def advance_lanes(
    frame: Array, tabled: Any, potts: Any, lists: Lists, slabs: Slabs, batches: Any,
    clocks: Clocks, windows: Windows, order_stream: Array, frames: Array, steps_per_frame: int,
    tallies: Array, board: Array, thread: int, threads: int,
) -> int:  # fmt: skip
    """One thread's part. Each thread has its own, equal copy of the windows and their stream."""
    order, lanes, events, windows_done = open_stream(order_stream), len(slabs.counts), 0, 0
    for row in range(len(frames)):
        for _ in range(steps_per_frame):
            order = order_step(windows, order)
            for window in windows.order:
                colour, duration = windows.colours[u64(window)], windows.durations[u64(window)]
                lane = claim_lane(board, threads, thread, windows_done, lanes, -1)
                while lane >= 0:
                    words, hazard = clocks.streams[u64(lane)], clocks.hazards[u64(lane)]
                    more, hazard[0], stream = _run_window(
                        frame, tabled, potts, lists, slabs, batches, scope_of(slabs, lane, colour),
                        tallies[thread, row], duration, hazard[0], open_stream(words),
                    )  # fmt: skip
                    save_stream(words, stream)
                    events += more
                    lane = claim_lane(board, threads, thread, windows_done, lanes, lane)
                end_window(board, threads, thread, windows_done)
                if thread == 0:
                    _list_put_off(frame, tabled, potts, lists, slabs)
                wait_for_all(board, threads)
                windows_done += 1
        copy_part(frame, frames, row, thread, threads)
        wait_for_all(board, threads)
    save_stream(order_stream, order)
    return events
