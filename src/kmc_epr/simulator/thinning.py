"""Thinning: attempt every move at the largest rate, and accept it in proportion to its own."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.arrays import Array
from kmc_epr.compiled.grid import (
    MIRRORED,
    STATE,
    Geometry,
    Grid,
    change_images,
    neighbour_code,
    owner,
)
from kmc_epr.compiled.jit import helper, kernel
from kmc_epr.compiled.machine import (
    atomic_increment,
    atomic_load,
    i64,
    u64,
    wide_multiply,
    yield_processor,
)
from kmc_epr.compiled.random import (
    Stream,
    bernoulli,
    exponential,
    new_streams,
    next_word,
    open_stream,
    save_stream,
)
from kmc_epr.models.tables import Channels
from kmc_epr.simulator.lanes import ACCEPT_BITS, Lanes, build_lanes
from kmc_epr.simulator.poisson import PoissonTable, poisson, poisson_table
from kmc_epr.simulator.windows import Windows, copy_part, order_step, skip_quiet_steps, windows_of
from kmc_epr.system import System

SPARSE_ATTEMPTS_PER_STEP = 1.0
SPINS_BEFORE_YIELD = 2000


class Attempts(NamedTuple):
    rate: float  # per lane
    sparse: bool  # most steps are empty: time each attempt, instead of counting per window
    counts: PoissonTable  # attempts per lane in the shortest window
    multiples: Array  # [window]: its length in shortest windows
    whole: Array  # [rate index]: the acceptance probability · 2^ACCEPT_BITS, integer part
    fraction: Array  # the rest of it, which decides a tie


@helper
def _accept(attempts: Attempts, index: int, draw: int, stream: Stream) -> tuple[bool, Stream]:
    if draw == attempts.whole[u64(index)]:
        return bernoulli(stream, attempts.fraction[u64(index)])
    return draw < attempts.whole[u64(index)], stream


@helper
def _attempt_moves(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    partner_offsets: Any,
    lanes: Lanes,
    attempts: Attempts,
    colour: int,
    lane: int,
    count: int,
    stream: Stream,
) -> tuple[int, Stream]:
    """`partner_offsets` is None without two-site moves, which compiles their code away."""
    rows = lanes.rows[u64(colour), u64(lane)]
    events = 0
    while count > 0:
        word, stream = next_word(stream)
        row, word = wide_multiply(word, u64(len(rows)))
        place, word = wide_multiply(word, u64(lanes.span))
        if word << u64(ACCEPT_BITS) < lanes.redraw_below:
            continue
        count -= 1
        if i64(place) >= rows[row, 1] >> 8:
            continue
        anchor, channel = rows[row, 0] + i64(place), u64(rows[row, 1] & 255)
        draw = i64(word >> u64(64 - ACCEPT_BITS))
        first = frame[u64(anchor)]
        a = u64(first & STATE)
        index = neighbour_code(frame, geometry, channels, channel, 0, anchor)
        # Acceptance is unpredictable, so it scales the change instead of branching.
        if partner_offsets is None:
            index += channels.base[channel, a, a]
            accepted, stream = _accept(attempts, index, draw, stream)
            change = channels.change[channel, a, a, 0] * accepted
            frame[u64(anchor)] = first ^ change
            if first & MIRRORED:
                change_images(frame, geometry, anchor, change)
        else:
            partner = anchor + partner_offsets[channel]
            second = frame[u64(partner)]
            b = u64(second & STATE)
            index += channels.base[channel, a, b]
            index += neighbour_code(frame, geometry, channels, channel, 1, partner)
            accepted, stream = _accept(attempts, index, draw, stream)
            accepted &= owner(frame, channels, channel, anchor, partner) == colour
            change = channels.change[channel, a, b, 0] * accepted
            second_change = channels.change[channel, a, b, 1] * accepted
            frame[u64(anchor)] = first ^ change
            frame[u64(partner)] = second ^ second_change
            if (first | second) * accepted & MIRRORED:
                if first & MIRRORED:
                    change_images(frame, geometry, anchor, change)
                if second & MIRRORED and partner != anchor:
                    change_images(frame, geometry, partner, second_change)
        events += accepted
    return events, stream


@helper
def _wait_for_all(arrivals: Array, threads: int) -> None:
    if threads > 1:
        everyone = (atomic_increment(arrivals, 0) // threads + 1) * threads
        spins = 0
        while atomic_load(arrivals, 0) < everyone:
            spins += 1
            if spins > SPINS_BEFORE_YIELD:
                yield_processor()


@kernel
def advance_by_thinning(
    frame: Array,
    geometry: Geometry,
    channels: Channels,
    partner_offsets: Any,
    lanes: Lanes,
    attempts: Attempts,
    streams: Array,
    windows: Windows,
    clock_stream: Array,
    hazard: Array,
    frames: Array,
    steps_per_frame: int,
    arrivals: Array,
    thread: int,
    threads: int,
) -> int:
    """One thread's lanes. Each thread has its own, equal copy of the windows and the clock."""
    colours, lane_total = lanes.rows.shape[:2]
    first_lane, last_lane = lane_total * thread // threads, lane_total * (thread + 1) // threads
    step_hazard = 0.0
    for duration in windows.durations:
        step_hazard += attempts.rate * duration
    clock, hazard_left, events = open_stream(clock_stream, 0), hazard[0], 0
    for row in range(len(frames)):
        steps = steps_per_frame
        while steps > 0:
            if attempts.sparse:
                hazard_left, steps = skip_quiet_steps(hazard_left, step_hazard, steps)
                if steps == 0:
                    break
            steps -= 1
            clock = order_step(windows, clock)
            for window in windows.order:
                colour = windows.colours[u64(window)]
                for lane in range(first_lane, last_lane):
                    stream, count = open_stream(streams, lane * colours + colour), 0
                    if attempts.sparse:
                        hazard_left -= attempts.rate * windows.durations[u64(window)]
                        while hazard_left < 0.0:
                            wait, clock = exponential(clock)
                            hazard_left += wait
                            count += 1
                    else:
                        for _ in range(attempts.multiples[u64(window)]):
                            more, stream = poisson(attempts.counts, stream)
                            count += more
                    done, stream = _attempt_moves(
                        frame, geometry, channels, partner_offsets, lanes, attempts,
                        colour, lane, count, stream,
                    )  # fmt: skip
                    events += done
                    save_stream(streams, lane * colours + colour, stream)
                _wait_for_all(arrivals, threads)
        copy_part(frame, frames, row, thread, threads)
        _wait_for_all(arrivals, threads)
    save_stream(clock_stream, 0, clock)
    hazard[0] = hazard_left
    return events


class Thinning:
    def __init__(self, system: System, grid: Grid, threads: int, pool: Executor) -> None:
        channels, largest = system.tables.channels, system.tables.largest_rate
        lanes, windows = build_lanes(system, grid), windows_of(system)
        colours, lane_total, rows, _ = lanes.rows.shape
        rate = rows * lanes.span * largest
        shortest = windows.durations.min()
        fraction, whole = np.modf(channels.rates / largest * 2**ACCEPT_BITS)
        attempts = Attempts(
            rate=rate,
            sparse=lane_total == 1 and rate * system.dt * colours < SPARSE_ATTEMPTS_PER_STEP,
            counts=poisson_table(rate * shortest),
            multiples=np.rint(windows.durations / shortest).astype(np.int64),
            whole=whole.astype(np.int32),
            fraction=fraction,
        )
        partner_offsets = None
        if system.tables.has_pair_moves:
            partner_offsets = np.array([*grid.strides, 0])[channels.axis]
        self._fixed = (grid.geometry, channels, partner_offsets, lanes, attempts)
        self._system, self._pool = system, pool
        self._stream_count, self._threads = colours * lane_total, min(threads, lane_total)

    def begin(self, frame: Array, seed: np.random.SeedSequence, hazard: float) -> None:
        streams = new_streams(seed, self._stream_count + 1)
        self._frame, self._streams = frame, streams[1:]
        self._clocks = [
            (windows_of(self._system), streams[:1].copy(), np.array([hazard]))
            for _ in range(self._threads)
        ]

    def advance(self, frames: Array, steps_per_frame: int) -> int:
        arrivals = np.zeros(1, np.int64)

        def run(thread: int) -> int:
            return advance_by_thinning(
                self._frame, *self._fixed, self._streams, *self._clocks[thread],
                frames, steps_per_frame, arrivals, thread, self._threads,
            )  # fmt: skip

        others = [self._pool.submit(run, thread) for thread in range(1, self._threads)]
        return run(0) + sum(other.result() for other in others)
