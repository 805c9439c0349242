"""Tells from the times of their rows or frames whether runs were made with different steps.

A row is written at the end of the first step that reaches its time. So a fixed step that does not
divide the interval shows itself: 0.3 gives 1.2, 2.1, 3, 4.2. Under `nstop`, or without sectors,
the times differ from seed to seed, and show nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array

FEWEST_TIMES, MOST_TIMES = 4, 16  # later times have too few digits left
ROUNDING = 1e-5  # times are printed to six digits
UNEVEN = 0.1  # a scatter of the gaps, as a share of them, that rounding does not explain


class Difference(NamedTuple):
    problem: str
    is_certain: bool  # or else the runs may only have been written at other intervals


class _Grid(NamedTuple):
    unit: float  # every gap is a multiple of it
    is_step: bool  # or else the step may be any fraction of it


def _are_multiples(times: Array, unit: float) -> bool:
    gaps = np.diff(times)
    return bool(np.abs(gaps - unit * (gaps / unit).round()).max() <= 2 * ROUNDING * abs(times[-1]))


def _grid(times: Array) -> _Grid | None:
    """None unless a fixed step and a fixed interval give these times."""
    gaps, rounding = np.diff(times), ROUNDING * abs(times[-1])
    differences = np.diff(np.sort(gaps))
    if not (differences := differences[differences > 2 * rounding]).size:
        return _Grid(gaps.mean(), is_step=False)
    span = times[-1] - times[0]
    unit = span / round(span / differences.min())
    if len(gaps) < 3 or unit < 50 * rounding or not _are_multiples(times, unit):
        return None
    # Row k is late by at most a step, which bounds the interval from both sides.
    counts = np.arange(len(times)) + round(times[0] / gaps.mean())
    late, counts = times[counts > 0], counts[counts > 0]
    if not late.size:
        return None
    least, most = ((late - unit) / counts).max(), (late / counts).min()
    if least > most + rounding:
        return None
    # Where the unit divides the interval, a late row could as well be a missing one.
    divides = np.floor((most + rounding) / unit) * unit >= least - rounding
    return _Grid(unit, is_step=not divides)


def _shown(name: str, times: Array) -> str:
    return f"{name} has the times {', '.join(f'{time:g}' for time in times[:5])}, …"


def _certain(times: Mapping[str, Array], grids: Mapping[str, _Grid]) -> Difference | None:
    steps = {name: grid.unit for name, grid in grids.items() if grid.is_step}
    if not steps:
        return None
    first = max(steps, key=steps.__getitem__)
    for name in grids:
        # Half the step can give the same times, if the clock's rounding makes every other row
        # late. But then it would do so in each run that has the same interval.
        apart = [abs(a - b) for a, b in zip(times[first], times[name], strict=False)]
        is_out_of_step = apart[0] == 0 < max(apart) < steps[first]
        if not _are_multiples(times[name], steps[first] / (1 if is_out_of_step else 2)):
            return Difference(
                f"the runs were made with different steps: {_shown(first, times[first])} from a "
                f"step of {steps[first]:.4g}, but {_shown(name, times[name])} which that step "
                "cannot give",
                is_certain=True,
            )
    return None


def _possible(times: Mapping[str, Array], grids: Mapping[str, _Grid]) -> Difference | None:
    first = max(grids, key=lambda name: len(times[name]))
    for name, ours in times.items():
        gaps, theirs = np.diff(ours), np.diff(times[first])[: len(ours) - 1]
        if len(grids) == len(times):
            same_unit = np.isclose(grids[name].unit, grids[first].unit, rtol=1e-3, atol=0)
            differs = not (same_unit or np.allclose(gaps, theirs, rtol=1e-3, atol=0))
        else:
            differs = name not in grids and np.ptp(gaps) > UNEVEN * gaps.mean()
        if differs:
            return Difference(
                f"{_shown(first, times[first])} but {_shown(name, ours)} so either their output "
                "intervals differ, which does no harm, or their steps do",
                is_certain=False,
            )
    return None


def different_steps(runs: Mapping[str, Array]) -> Difference | None:
    """Takes the times of each named run."""
    times = {}
    for name, every in runs.items():
        first = np.unique(every[:MOST_TIMES])
        if len(first) >= FEWEST_TIMES:
            times[name] = first[:-1]  # the last is at the run's end, whatever the interval
    grids = {name: grid for name in times if (grid := _grid(times[name]))}
    if not grids:
        return None
    # Among many runs with random times, one may fall on a grid by chance.
    certain = _certain(times, grids) if len(grids) == len(times) else None
    return certain or _possible(times, grids)
