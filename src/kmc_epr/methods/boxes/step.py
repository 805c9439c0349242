"""One step from one start, by uniformization: the rows of P, Q and R, and their divergences.

P is the exact step, Q the scheme's, and R the scheme's with its windows in reverse.
"""

from math import ceil, exp, inf
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import count_bits, i64, u64
from kmc_epr.methods.boxes.box import has
from kmc_epr.methods.boxes.generator import (
    EVERY_COLOUR,
    Generator,
    add_flows,
    fastest_exit,
    put_start,
    size_of,
    work_of_flows,
)
from kmc_epr.methods.boxes.moves import MOST_STATES, spread_marks
from kmc_epr.methods.boxes.work import STATE_IN_TERM, TERM
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.splitting.system import System

LONGEST_SERIES_MEAN = 500.0  # exp(−mean) must not underflow
# The probability at which series are cut off, where a step has about one move or more. A finer
# one is for a divergence that is not well above the coarser.
CUT_OFFS, WELL_ABOVE = (1e-9, 1e-15, 1e-22), 3e4
ROUNDING = 1e-26  # all that it leaves of a divergence that is zero

EXACT, SPLIT, REVERSED = range(3)


class Step(NamedTuple):
    dt: float
    colours: Array  # [window]
    times: Array  # [window]
    is_shuffled: bool
    has_entropy: bool  # R is wanted, and differs from Q
    may_be_one_way: bool
    rows: Array  # [(EXACT, SPLIT, REVERSED), state]
    cut_off: Array  # [1]: about the probability that a row lacks, in all
    stays: Array  # scratch [state]
    padded_term: Array  # scratch
    next_term: Array  # scratch [state]
    by_windows: Array  # scratch [set of windows, state], if they are shuffled


def new_step(system: System, with_entropy: bool) -> Step:
    scheme, count = system.scheme, system.partition.colour_count
    colours, shares = zip(*scheme.windows(count), strict=True)
    return Step(
        dt=float(system.dt),
        colours=np.array(colours),
        times=np.array(shares) * float(system.dt),
        is_shuffled=scheme.shuffled,
        has_entropy=with_entropy and not scheme.is_symmetric(count),
        may_be_one_way=Symmetry.TWO_WAY not in symmetries_of(system),
        rows=np.zeros((3, MOST_STATES)),
        cut_off=np.zeros(1),
        stays=np.zeros(MOST_STATES),
        padded_term=np.zeros(3 * MOST_STATES),
        next_term=np.zeros(MOST_STATES),
        by_windows=np.zeros((2 ** len(colours) if scheme.shuffled else 1, MOST_STATES)),
    )


@subroutine
def _evolve(
    step: Step, generator: Generator, states: int, colours: int, time: float, row: Array
) -> None:
    """Multiplies a row by exp(time · L), where L has the moves of these colours."""
    stays, term, next_term = step.stays, step.padded_term[MOST_STATES:], step.next_term
    fastest = fastest_exit(generator, states, colours, stays)
    work_of_term = TERM + STATE_IN_TERM * states + work_of_flows(generator, states, colours)
    pieces = ceil(fastest * time / LONGEST_SERIES_MEAN)
    for _ in range(pieces):
        mean, scale = fastest * time / pieces, 1.0 / fastest
        weight, jumps = exp(-mean), 0
        for state in range(states):
            term[state], row[state] = row[state], weight * row[state]
        while jumps < mean or weight > step.cut_off[0]:
            jumps += 1
            weight *= mean / jumps
            for state in range(states):
                next_term[state] = stays[state] * term[state]
            add_flows(generator, states, colours, step.padded_term, next_term)
            for state in range(states):
                term[state] = next_term[state] * scale
                row[state] += weight * term[state]
        generator.work[0] += jumps * work_of_term


@helper
def _window(step: Step, turn: int, row: int) -> int:
    return len(step.colours) - 1 - turn if row == REVERSED else turn


@subroutine
def _in_turn(step: Step, generator: Generator, states: int, row: int) -> None:
    put_start(generator, states, step.rows[row])
    for turn in range(len(step.colours)):
        window = _window(step, turn, row)
        colours = 1 << step.colours[window]
        _evolve(step, generator, states, colours, step.times[window], step.rows[row])


@subroutine
def _in_every_order(step: Step, generator: Generator, states: int) -> None:
    """The mean over the orders of a set of windows follows from those of its subsets."""
    busy, split = 0, step.rows[SPLIT]
    for window in range(len(step.colours)):
        if size_of(generator, states, 1 << step.colours[window]):
            busy |= 1 << window
    put_start(generator, states, step.by_windows[0])
    for windows in range(1, busy + 1):
        if windows & ~busy:
            continue
        mean, share = step.by_windows[windows], 1.0 / count_bits(u64(windows))
        for state in range(states):
            mean[state] = 0.0
        for last in range(len(step.colours)):
            if has(windows, last):
                for state in range(states):
                    split[state] = step.by_windows[windows ^ 1 << last, state]
                _evolve(step, generator, states, 1 << step.colours[last], step.times[last], split)
                for state in range(states):
                    mean[state] += share * split[state]
    for state in range(states):
        split[state] = step.by_windows[busy, state]


@helper
def _has_one_way_step(step: Step, generator: Generator, states: int) -> bool:
    """Follows the moves, not their probabilities, so that a cut-off never looks like one."""
    for row in (SPLIT, REVERSED):
        put_start(generator, states, step.rows[row])
        for turn in range(len(step.colours)):
            spread_marks(generator.moves, step.colours[_window(step, turn, row)], step.rows[row])
    found = False
    for state in range(states):
        found |= step.rows[SPLIT, state] > step.rows[REVERSED, state]
    return found


@subroutine
def _divergence(step: Step, states: int, row: int, base: int) -> float:
    """Of one row from another."""
    total, floor = 0.0, step.cut_off[0] / states
    for state in range(states):
        total += divergence(max(step.rows[row, state], floor), max(step.rows[base, state], floor))
    return total if total > 100 * step.cut_off[0] + ROUNDING else 0.0


@subroutine
def step_divergences(
    step: Step, generator: Generator, states: int, fastest: float
) -> tuple[float, float]:
    """What these states add to the RER and to the EPR.

    A shuffled scheme has no EPR. In its place comes the RER of the windows in a known order: the
    mean of forwards and backwards, so that each of any two comes first once.
    """
    first = second = 0.0
    # Numba would compile a subroutine again for each constant that it is given.
    every_colour, exact, split, reverse = i64(EVERY_COLOUR), i64(EXACT), i64(SPLIT), i64(REVERSED)
    for cut_off in CUT_OFFS:
        # The divergences shrink as fast as Δt³, so the cut-off shrinks with them.
        step.cut_off[0] = cut_off * min(fastest * step.dt, 1.0) ** 3
        put_start(generator, states, step.rows[EXACT])
        _evolve(step, generator, states, every_colour, step.dt, step.rows[EXACT])
        if step.is_shuffled:
            _in_every_order(step, generator, states)
        else:
            _in_turn(step, generator, states, split)
        first = _divergence(step, states, split, exact)
        if first > WELL_ABOVE * step.cut_off[0]:
            break
    if step.is_shuffled:
        _in_turn(step, generator, states, reverse)
        _in_turn(step, generator, states, split)
        second = _divergence(step, states, split, exact) + _divergence(step, states, reverse, exact)
        second /= 2
    elif step.has_entropy:
        _in_turn(step, generator, states, reverse)
        second = _divergence(step, states, split, reverse)
        if step.may_be_one_way and _has_one_way_step(step, generator, states):
            second = inf
    return first / step.dt, second / step.dt
