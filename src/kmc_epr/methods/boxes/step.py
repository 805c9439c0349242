"""One step from one start, by uniformization: the rows of P, Q and R, and their divergences.

P is the exact step, Q the scheme's, and R the scheme's with its windows in reverse.
"""

from math import ceil, exp, inf
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.box import has
from kmc_epr.methods.boxes.generator import (
    EVERY_COLOUR,
    MOST_STATES,
    STATE_IN_TERM,
    TERM,
    Generator,
    add_flows,
    fastest_exit,
    new_generator,
    put_start,
    size_of,
    spread_marks,
    work_of_flows,
)
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import count_bits, divergence, i64, u64
from kmc_epr.simulator.system import Symmetry, System, symmetries_of

LONGEST_SERIES_MEAN = 500.0  # exp(−mean) must not underflow
# The probability at which series are cut off, where a step has about one move or more. A finer
# one is for a divergence that is not well above the coarser.
CUT_OFFS, WELL_ABOVE = (1e-9, 1e-15, 1e-22), 3e4
ROUNDING = 1e-26  # all that it leaves of a divergence that is zero

RER, EPR = range(2)  # the last axis of divergences and of weights
# A shuffled scheme has no EPR. In its place comes the RER of its windows in a known order: the
# mean of forwards and backwards, so that each of any two comes first once.
IN_ORDER = EPR


class Step(NamedTuple):
    generator: Generator
    dt: float
    colours: Array  # [window]
    times: Array  # [window]
    is_shuffled: bool
    has_entropy: bool  # R is wanted, and differs from Q
    may_be_one_way: bool
    rows: Array  # [(P, Q, R), state]
    scratch: Array  # three rows for `_evolve`, with room for the padding of `add_flows`
    by_windows: Array  # scratch [set of windows, state], if they are shuffled


def new_step(system: System, with_entropy: bool) -> Step:
    scheme, count = system.scheme, system.partition.colour_count
    colours, shares = zip(*scheme.windows(count), strict=True)
    return Step(
        generator=new_generator(count),
        dt=float(system.dt),
        colours=np.array(colours),
        times=np.array(shares) * float(system.dt),
        is_shuffled=scheme.shuffled,
        has_entropy=with_entropy and not scheme.is_symmetric(count),
        may_be_one_way=Symmetry.TWO_WAY not in symmetries_of(system),
        rows=np.zeros((3, MOST_STATES)),
        scratch=np.zeros((3, 3 * MOST_STATES)),
        by_windows=np.zeros((2 ** len(colours) if scheme.shuffled else 1, MOST_STATES)),
    )


@subroutine
def _evolve(step: Step, row: Array, colours: int, time: float, cut_off: float) -> None:
    """Multiplies a row by exp(time · L), where L has the moves of these colours.

    `cut_off` is about the probability that the row may lose, in all.
    """
    generator, states = step.generator, len(row)
    stays, padded_term, next_term = step.scratch[0], step.scratch[1], step.scratch[2]
    term = padded_term[MOST_STATES:]
    fastest = fastest_exit(generator, states, colours, stays)
    work_of_term = TERM + STATE_IN_TERM * states + work_of_flows(generator, states, colours)
    pieces = ceil(fastest * time / LONGEST_SERIES_MEAN)
    for _ in range(pieces):
        mean, scale = fastest * time / pieces, 1.0 / fastest
        weight, jumps = exp(-mean), 0
        for state in range(states):
            term[state], row[state] = row[state], weight * row[state]
        while jumps < mean or weight > cut_off:
            jumps += 1
            weight *= mean / jumps
            for state in range(states):
                next_term[state] = stays[state] * term[state]
            add_flows(generator, states, colours, padded_term, next_term)
            for state in range(states):
                term[state] = next_term[state] * scale
                row[state] += weight * term[state]
        generator.work[0] += jumps * work_of_term


@helper
def exact_step(step: Step, row: Array, cut_off: float) -> None:
    put_start(step.generator, row)
    # Numba would compile a subroutine again for each constant that it is given.
    _evolve(step, row, i64(EVERY_COLOUR), step.dt, cut_off)


@helper
def _in_turn(step: Step, row: Array, is_reversed: bool, cut_off: float) -> None:
    put_start(step.generator, row)
    for turn in range(len(step.colours)):
        window = -1 - turn if is_reversed else turn
        _evolve(step, row, 1 << step.colours[window], step.times[window], cut_off)


@helper
def _in_every_order(step: Step, row: Array, cut_off: float) -> None:
    """The mean over the orders of a set of windows follows from those of its subsets."""
    busy, states = 0, len(row)
    for window in range(len(step.colours)):
        if size_of(step.generator, states, 1 << step.colours[window]):
            busy |= 1 << window
    put_start(step.generator, step.by_windows[0, :states])
    for windows in range(1, busy + 1):
        if windows & ~busy:
            continue
        mean, share = step.by_windows[windows], 1.0 / count_bits(u64(windows))
        mean[:states] = 0.0
        for last in range(len(step.colours)):
            if has(windows, last):
                for state in range(states):
                    row[state] = step.by_windows[windows ^ 1 << last, state]
                _evolve(step, row, 1 << step.colours[last], step.times[last], cut_off)
                for state in range(states):
                    mean[state] += share * row[state]
    for state in range(states):
        row[state] = step.by_windows[busy, state]


@helper
def _has_one_way_step(step: Step, q: Array, r: Array) -> bool:
    """Follows the moves, not their probabilities, so that a cut-off never looks like one."""
    put_start(step.generator, q)
    put_start(step.generator, r)
    for turn in range(len(step.colours)):
        spread_marks(step.generator, step.colours[turn], q)
        spread_marks(step.generator, step.colours[-1 - turn], r)
    found = False
    for state in range(len(q)):
        found |= q[state] > r[state]
    return found


@subroutine
def _divergence(row: Array, base: Array, cut_off: float) -> float:
    """The divergence of one row from another, or 0 if the cut-off could explain it."""
    total, floor = 0.0, cut_off / len(row)
    for state in range(len(row)):
        total += divergence(max(row[state], floor), max(base[state], floor))
    return total if total > 100 * cut_off + ROUNDING else 0.0


@subroutine
def find_divergences(step: Step, states: int, most_work: float, found: Array) -> bool:
    """Finds what the generator's part adds to each rate, unless that would take too much work."""
    p, q, r = step.rows[0, :states], step.rows[1, :states], step.rows[2, :states]
    most_moves = step.dt * fastest_exit(step.generator, states, i64(EVERY_COLOUR), step.scratch[0])
    work_of_term = TERM + work_of_flows(step.generator, states, EVERY_COLOUR)
    if step.generator.work[0] + 2 * most_moves * work_of_term > most_work:
        return False
    for cut_off in CUT_OFFS:
        cut_off *= min(most_moves, 1.0) ** 3  # the divergences shrink as fast as Δt³
        exact_step(step, p, cut_off)
        if step.is_shuffled:
            _in_every_order(step, q, cut_off)
        else:
            _in_turn(step, q, False, cut_off)
        relative_entropy = _divergence(q, p, cut_off)
        if relative_entropy > WELL_ABOVE * cut_off:
            break
    found[RER], found[EPR] = relative_entropy / step.dt, 0.0
    if step.is_shuffled:
        _in_turn(step, r, True, cut_off)
        _in_turn(step, q, False, cut_off)
        found[IN_ORDER] = (_divergence(q, p, cut_off) + _divergence(r, p, cut_off)) / 2 / step.dt
    elif step.has_entropy:
        _in_turn(step, r, True, cut_off)
        found[EPR] = _divergence(q, r, cut_off) / step.dt
        if step.may_be_one_way and _has_one_way_step(step, q, r):
            found[EPR] = inf
    return True
