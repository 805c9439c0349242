"""Tells whether runs were made with different steps, by their times or their counts of steps.

A row or a frame is written at the end of the first step that reaches its time. So it is late by up
to a step: with an interval of 1, a fixed step of 0.3 gives the times 1.2, 2.1, 3 and 4.2.
"""

from collections.abc import Mapping
from math import log

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.formats.placement import Evidence, Topic

DIFFERENT = "the runs were made with different steps"
FEWEST_TIMES, MOST_TIMES = 3, 16  # later times have too few digits left to show a fixed step
ROUNDING = 2e-5  # of the difference of two times of six digits, as a share of them
SAME_STEP = 1e-3
CLEARLY_LONGER = 1.3  # under `nstop` a step depends on the state, and so on the seed
FEWEST_RANDOM = 8  # rows or frames, to tell steps apart that are not fixed
LEAST_CHANGE = 0.15  # of a step, in the lateness from frame to frame; chance gives 0.25
FALSE_ALARMS = 1e-6


def _usable(runs: Mapping[str, Array]) -> dict[str, Array]:
    """Leaves out short runs, and each run's last time, which is its end whatever the interval."""
    times = {name: np.unique(every)[:-1] for name, every in runs.items()}
    return {name: own for name, own in times.items() if len(own) >= FEWEST_TIMES}


def _unit(times: Array) -> float | None:
    """The fixed step that uneven gaps show, 0 for even gaps, or None if the step is not fixed."""
    gaps, rounding = np.diff(times), ROUNDING * abs(times[-1])
    differences = np.diff(np.sort(gaps))
    if not (differences := differences[differences > rounding]).size:
        return 0.0
    if len(gaps) < 3 or differences.min() < 25 * rounding:
        return None
    span = times[-1] - times[0]
    unit = span / round(span / differences.min())
    return unit if np.abs(gaps - unit * (gaps / unit).round()).max() <= rounding else None


def check_times(runs: Mapping[str, Array], evidence: Evidence) -> None:
    """With one fixed step, the times of two named runs are the same, or whole steps apart."""
    times = {name: own[:MOST_TIMES] for name, own in _usable(runs).items()}
    units = {name: _unit(own) for name, own in times.items()}
    first = max(units, key=lambda name: units[name] or 0, default="")
    # Among many runs with random times, one may fall on a grid by chance.
    step = 0.0 if None in units.values() else units.get(first) or 0.0
    for name, own in times.items():
        ours, theirs = own[: len(times[first])], times[first][: len(own)]
        apart, rounding = np.abs(ours - theirs).max(), ROUNDING * abs(ours[-1])
        both = " but ".join(
            f"{run} has the times {', '.join(f'{time:g}' for time in times[run][:5])}, …"
            for run in (first, name)
        )
        if 2 * rounding < apart < step - 2 * rounding:
            evidence.contradict(Topic.STEPS, f"{DIFFERENT}: {both} which no one step can give")
        ratio = np.ptp(ours) / np.ptp(theirs)
        if abs(log(ratio)) > log(CLEARLY_LONGER):
            why = "either their output intervals differ, which does no harm, or their steps do"
            evidence.doubt("intervals", f"{both} so {why}; then they must not be pooled")


def _lateness(runs: Mapping[str, Array]) -> dict[str, Array]:
    """Finds how late the frames are, in those runs in which that shows the length of a step."""
    length = int(np.median([len(own) for own in runs.values()]))
    names = [name for name, own in runs.items() if len(own) >= length]
    times = np.array([runs[name][:length] for name in names])  # [run, frame]
    gaps = np.diff(times)
    intervals = np.arange(length) + round(times[:, 0].min() / np.median(gaps.mean(axis=1)))
    times, intervals = times[:, intervals > 0], intervals[intervals > 0]
    if len(intervals) < FEWEST_RANDOM:
        return {}
    late = times - intervals * (times / intervals).min()  # SPPARKS dumps at multiples of one time
    # Unless it jumps back by about a step now and then, the lateness may be a slow drift.
    jumps_back = late.max(axis=1) <= CLEARLY_LONGER * np.ptp(gaps, axis=1) + ROUNDING * times.max()
    return {name: own for name, own, shows in zip(names, late, jumps_back, strict=True) if shows}


def _is_scrambled(late: Array) -> bool:
    """Whether [run, frame] changes as by chance, unlike under a step that divides the interval."""
    step, changes = late.max(), np.abs(np.diff(late))
    return bool(np.median(np.minimum(changes, step - changes)) > LEAST_CHANGE * step)


def check_lateness(runs: Mapping[str, Array], evidence: Evidence) -> None:
    """Under `nstop` the times are random, but the frames of a shorter step are never as late."""
    if not (times := _usable(runs)) or not (late := _lateness(times)):
        return
    names = sorted(late, key=lambda name: late[name].max())
    every = np.array([late[name] for name in names])
    rounding = ROUNDING * max(own[-1] for own in times.values())
    for count, name in enumerate(names[:-1], 1):
        share = np.mean(every <= CLEARLY_LONGER * late[name].max() + rounding)
        # The logarithm of the chance that any so many runs have only such frames.
        chance = count * every.shape[1] * log(share) - special.betaln(count, len(names) - count)
        if chance < log(FALSE_ALARMS) and _is_scrambled(every[count:]):
            evidence.contradict(
                Topic.STEPS,
                f"{DIFFERENT}: no frame of {count} run(s), such as {name}, is written more than "
                f"{late[name].max():.2g} after its time, but those of {names[-1]} up to "
                f"{late[names[-1]].max():.2g}",
            )


def check_mean_steps(runs: Mapping[str, Array], evidence: Evidence) -> None:
    """Takes each run's mean step from row to row. No group's may be the longer in every row."""
    length = min(MOST_TIMES, *map(len, runs.values()))
    names = sorted(runs, key=lambda name: runs[name][:length].mean())
    steps = np.array([runs[name][:length] for name in names])  # [run, row]
    is_fixed = (np.ptp(steps, axis=1) < SAME_STEP * steps.mean(axis=1)).all()
    if not is_fixed and length < FEWEST_RANDOM:  # a run that freezes at once has few, long steps
        return
    factor = 1 + 2 * SAME_STEP if is_fixed else CLEARLY_LONGER
    for count in range(1, len(names)):
        if (steps[count:].min(axis=0) > factor * steps[:count].max(axis=0)).all():
            evidence.contradict(
                Topic.STEPS,
                f"{DIFFERENT}: by `Nsweeps`, {names[count - 1]} has {steps[count - 1].mean():.4g}, "
                f"but {names[count]} has {steps[count].mean():.4g}",
            )
