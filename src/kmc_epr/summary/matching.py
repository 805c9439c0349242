"""Holds rows against a reference whose own rows fall at other times.

A row is printed at the end of the first step that reaches its time, so to compare row with row
would make a false bias. Instead the reference is read at each row's own time. What that reading may
be off by is the *margin*, which widens the bias's interval. A *mark* is a time at which the two are
compared. Where any run has no data for a mark, its values are NaN, and it is never left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.run_table import EVENTS, LATE, STEPS_TAKEN, RunTable, evenly

MOST_MARKS, MOST_MARKS_OUTSIDE = 101, 11  # within a set-up's rows, and before or after them
SAME_TIME = 1e-5  # as a share of the time, which SPPARKS prints to six digits
# As shares of the run: ends so near count as the same, and so far apart never do.
NEARLY, FAR_APART = 0.01, 0.1
# As shares of the gap between rows:
JITTER = 0.25  # rows so near each other are printed for one time
CLOSE = 0.25  # a last row so near the one before would give a noisy slope
LOST_ROW = 0.75  # a run that ends so much sooner has lost a row
MOST_OF = 0.6  # a run with such a share of some times is meant to have them all


def _bracket(times: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The rows before and after each wanted time, and how far between them it lies."""
    after = np.searchsorted(times, wanted).clip(min(1, len(times) - 1), len(times) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.where(after > before, times[after] - times[before], np.inf)
    return before, after, (wanted - times[before]) / gap


def _nearest(times: Array, wanted: Array) -> Array:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _line(times: Array, values: Array, wanted: Array) -> Array:
    """Joins [..., row, column] by straight lines, which go on past the ends."""
    before, after, share = _bracket(times, wanted)
    # A row itself is known even if its neighbour is not.
    before, after = np.where(share == 1, after, before), np.where(share == 0, before, after)
    left, right = values[..., before, :], values[..., after, :]
    return left + share[..., None] * (right - left)


def _common_times(every: Sequence[Array]) -> Array | None:
    """The times at which runs print, if those are the same for all but for some that are lost."""
    jitter = JITTER * min(np.diff(times).min(initial=np.inf) for times in every)
    pooled = np.sort(np.concatenate(every))
    first = np.flatnonzero(np.diff(pooled, prepend=-np.inf) >= jitter)
    last = np.append(first[1:], len(pooled)) - 1
    is_grid = (pooled[last] - pooled[first] <= jitter).all()
    has_most = max(map(len, every)) > MOST_OF * len(first)
    return pooled[(first + last) // 2] if is_grid and has_most else None


class _Rows:
    """The rows of some runs between two resets of their clock."""

    def __init__(self, runs: Sequence[RunTable], part: int) -> None:
        self.runs = [run for run in runs if part < len(run.parts)]
        self.times = [run.parts[part][:, 0] for run in self.runs]
        self.are_all = len(self.runs) == len(runs)
        common = _common_times(self.times)
        self.usual = max(self.times, key=len) if common is None else common
        # SPPARKS loses no rows: where it prints none, a step or a pause has lasted that long.
        self._may_be_lost = common is not None and STEPS_TAKEN not in runs[0].columns
        self.starts, self.ends = np.array([times[[0, -1]] for times in self.times]).T
        self.span = self.ends.max() - self.starts.min()

    def slack(self, time: float) -> float:
        """How far a run's first or last row may be from this time, and still stand for it."""
        before, after, _ = _bracket(self.usual, np.array(time))
        by_gap = LOST_ROW * (self.usual[after] - self.usual[before])
        return float(np.clip(by_gap, NEARLY * self.span, FAR_APART * self.span))

    def end_early(self, end: float) -> Array:
        end = min(end, self.ends.max())
        return self.ends < end - self.slack(end)

    def lack(self, marks: Array) -> Array:
        """Whether some run has no row for each mark."""
        first, last = self.starts.max(), self.ends.min()
        is_lacking = (marks < first - self.slack(first)) | (marks > last + self.slack(last))
        is_lacking |= (marks < self.starts.min()) | (marks > self.ends.max())
        reach = 2 * JITTER * np.diff(self.usual).min(initial=np.inf)
        for times in self.times if self._may_be_lost else ():
            is_lacking |= abs(times[_nearest(times, marks)] - marks) > reach
        return is_lacking | (not self.are_all)


def _late_errors(rows: _Rows, part: int, values: list[Array]) -> list[Array]:
    """What the one event too many in each late row may have changed, as [row, column] by run.

    That is the mean change that an event made since the row before. Where events undo each other,
    it is taken to be twice the finest difference between any two values.
    """
    columns = np.concatenate(values).T
    finest = np.array([np.diff(np.unique(column)).min(initial=np.inf) for column in columns])
    errors = []
    for run, own in zip(rows.runs, values, strict=True):
        events, is_late = run.values([EVENTS, LATE], part).T[..., None]
        change = abs(np.diff(own, axis=0, prepend=own[:1]))
        by_event = change / np.fmax(np.diff(events, axis=0, prepend=events[:1]), 1)
        errors.append(is_late * np.fmax(by_event, np.nan_to_num(2 * finest, posinf=0)))
    return errors


class _Course:
    """The reference's runs through one part, all read at the same times: the knots."""

    def __init__(self, rows: _Rows, part: int, names: list[str]) -> None:
        end = rows.ends[~rows.end_early(np.inf)].min()
        knots = np.unique(rows.usual.clip(min(rows.starts.max(), end), end))
        knots = np.union1d(rows.usual[rows.usual < knots[0] - rows.slack(knots[0])], knots)
        if len(knots) > 2 and knots[-1] - knots[-2] < CLOSE * (knots[-2] - knots[-3]):
            knots = np.delete(knots, -2)
        self.knots, values = knots, [run.values(names, part) for run in rows.runs]
        errors = _late_errors(rows, part, values) if LATE in rows.runs[0].columns else None
        self._runs = np.empty((len(values), len(knots), len(names)))
        unseen, distance = np.zeros(self._runs.shape[1:]), np.zeros(len(knots))
        for number, (times, own) in enumerate(zip(rows.times, values, strict=True)):
            inside = knots.clip(times[0], times[-1])
            self._runs[number] = _line(times, own, inside)
            before, after, _ = _bracket(times, knots)
            apart = abs(times[_nearest(times, knots)] - knots)
            # Where a run has no row for some time, its change may have come at any moment of that.
            passed = np.diff(np.searchsorted(knots, times[[before, after]]), axis=0)[0]
            is_blind = (passed > 2) & (apart > SAME_TIME * knots)
            unseen += np.where(is_blind[:, None], abs(own[after] - own[before]), 0)
            unseen += _line(times, errors[number], inside) if errors else 0
            distance += np.where(is_blind, 0, apart)
        self._runs[:, rows.lack(knots)] = np.nan
        self._mean = self._runs.mean(axis=0)
        # The change of slope at each knot. The first and the last take their neighbour's.
        slopes = np.diff(self._mean, axis=0) / np.diff(knots)[:, None]
        bends = np.nan_to_num(np.diff(slopes, axis=0) if len(slopes) > 1 else slopes)
        self._bends = np.concatenate([bends[:1], bends, bends[-1:], 0 * self._mean])[: len(knots)]
        self._error_at_knots = (abs(self._bends) * distance[:, None] + unseen) / len(values)

    def covers(self, wanted: Array) -> Array:
        """It reaches past its end by as much as its last gap."""
        knots, near = self.knots, NEARLY * np.ptp(self.knots) + SAME_TIME * abs(wanted)
        reach = np.maximum(knots[-1] - knots[-2] if len(knots) > 2 else 0, near)
        return (wanted >= knots[0] - near) & (wanted <= knots[-1] + reach)

    def runs_at(self, wanted: Array) -> Array:
        return _line(self.knots, self._runs, wanted)

    def mean_at(self, wanted: Array) -> Array:
        return _line(self.knots, self._mean, wanted)

    def margin(self, wanted: Array) -> Array:
        """A course that bends one way lies between a chord and its neighbours' extensions.

        So a chord is off by at most the bend at either end, times the distance from that end.
        """
        bends, (before, after, share) = self._bends, _bracket(self.knots, wanted)
        since, until = abs(wanted - self.knots[[before, after]])[..., None]
        left, right, nearest = abs(bends[before]), abs(bends[after]), np.minimum(since, until)
        cases: list[tuple[Array, Array]] = [  # the first that applies counts
            (nearest <= SAME_TIME * wanted[..., None], np.zeros_like(left)),
            (share[..., None] > 1, 2 * right * until),  # past the end
            (before[..., None] == 0, right * until),  # a start can be as steep as it likes
            (bends[before] * bends[after] > 0, np.minimum(left * since, right * until)),
        ]
        conditions, bounds = zip(*cases, strict=True)
        of_chord = np.select(conditions, bounds, default=np.maximum(left, right) * nearest)
        inside = wanted.clip(*self.knots[[0, -1]])
        return of_chord + _line(self.knots, self._error_at_knots, inside)


class Reference:
    def __init__(self, runs: Sequence[RunTable], overshoot: float = 0.0) -> None:
        """They have gone on for `overshoot` after their script's end."""
        self.runs, self.names = runs, runs[0].observables
        parts = [_Rows(runs, part) for part in range(max(len(run.parts) for run in runs))]
        self.courses = [_Course(rows, part, self.names) for part, rows in enumerate(parts)]
        self.ends = [course.knots[-1] for course in self.courses]
        self.ends[-1] -= overshoot
        self.step = np.nan_to_num(runs[0].mean_step)  # by which it may itself overshoot


class Matched(NamedTuple):
    times: Array  # of the marks, on a clock that is never reset
    split: Array  # [run, mark, column]
    serial: Array
    margin: Array  # [mark, column]


def end_early(runs: Sequence[RunTable], reference: Reference) -> Array:
    """Whether each run ends before its fellows and the reference."""
    last = max(len(run.parts) for run in runs) - 1
    end = reference.ends[last] if last < len(reference.ends) else np.inf
    is_early = np.ones(len(runs), bool)
    is_early[[len(run.parts) > last for run in runs]] = _Rows(runs, last).end_early(end)
    return is_early


def end_by_count(runs: Sequence[RunTable], reference: Reference) -> bool:
    """Whether all stop after so many events or rows, and so each at a time of its own."""
    every, ends = [*runs, *reference.runs], [run.end for run in reference.runs]
    if np.ptp(ends) <= NEARLY * reference.runs[0].duration:
        return False
    tails = [run.values(reference.names, -1)[-2:] for run in every]
    before, last = np.array([rows[[0, -1]] for rows in tails]).swapaxes(0, 1)
    is_count = (np.ptp(last, axis=0) == 0) & (last > before).all(axis=0)
    return bool(is_count.any()) or len({run.length for run in every}) == 1


def _marks(rows: _Rows, course: _Course, end: float, step: float, most: int) -> Array:
    """Some of the set-up's own times, and those of the reference that it should have had too."""
    marks, knots = rows.usual, course.knots[course.knots <= end + SAME_TIME * abs(end)]
    both = _common_times([marks, knots])
    if both is not None and len(both) == len(knots) < len(marks) / MOST_OF:
        marks = np.union1d(marks, np.delete(knots, _nearest(knots, marks)))
    near = max(NEARLY * np.ptp(knots), step) * (1 + SAME_TIME)
    sides = (knots[knots < marks[0] - near], knots[knots > marks[-1] + near])
    outside = [side[evenly(len(side), MOST_MARKS_OUTSIDE)] for side in sides]
    return np.concatenate([outside[0], marks[evenly(len(marks), most)], outside[1]])


def _unmatched(times: Array, runs: Sequence[RunTable], reference: Reference) -> Matched:
    margin = np.full((len(times), len(reference.names)), np.nan)
    split, serial = (np.tile(margin, (len(own), 1, 1)) for own in (runs, reference.runs))
    return Matched(times, split, serial, margin)


def _matched_part(runs: Sequence[RunTable], reference: Reference, part: int, most: int) -> Matched:
    # How often a loop resets the clock may depend on the run.
    if all(part >= len(run.parts) for run in runs):
        return _unmatched(reference.courses[part].knots[[0, -1]], runs, reference)
    rows, names = _Rows(runs, part), reference.names
    if part >= len(reference.courses) or not rows.are_all:
        return _unmatched(rows.usual[[0, -1]], runs, reference)
    course = reference.courses[part]
    marks = _marks(rows, course, reference.ends[part], reference.step, most)
    split = np.full((len(runs), len(marks), len(names)), np.nan)
    is_there, own = ~rows.lack(marks), np.tile(marks, (len(runs), 1))
    for number, (run, times) in enumerate(zip(rows.runs, rows.times, strict=True)):
        nearest = _nearest(times, marks[is_there])
        own[number, is_there] = times[nearest]
        split[number, is_there] = run.values(names, part)[nearest]
    times = np.where(np.ptp(own, axis=0) > 0, own.mean(axis=0), own[0])
    # Each row slides along the reference's course to the mean time. That is sound as far as a run's
    # state does not decide when it prints.
    slide = course.mean_at(times) - course.mean_at(own)
    split += np.nan_to_num(slide)
    deviations = (own - times)[..., None] * (split - split.mean(axis=0))
    elapsed = np.maximum(times - course.knots[0], np.ptp(own, axis=0))
    dependence = abs(deviations.mean(axis=0)) / np.where(elapsed > 0, elapsed, 1)[:, None]
    is_known = (course.covers(own)[..., None] & np.isfinite(slide)).all(axis=0)
    serial = np.where(is_known, course.runs_at(times), np.nan)
    return Matched(times, split, serial, course.margin(own).mean(axis=0) + dependence)


def matched(runs: Sequence[RunTable], reference: Reference, by_count: bool) -> Matched:
    """Runs that end by a count are compared up to the earliest end."""
    count = max(len(reference.courses), *(len(run.parts) for run in runs))
    parts, clock = [], -np.inf
    for part in range(count):
        found = _matched_part(runs, reference, part, MOST_MARKS // count + 2)
        own = reference.courses[part].knots if part < len(reference.courses) else found.times
        offset = max(clock - own[0], 0)
        clock = own[-1] + offset
        parts.append(found._replace(times=found.times + offset))
    times, split, serial = (np.hstack([found[field] for found in parts]) for field in range(3))
    is_kept = np.diff(np.maximum.accumulate(times), prepend=-np.inf) > 0
    if by_count:
        earliest = offset + min(run.end for run in (*runs, *reference.runs))
        is_kept[1:] &= (times[1:] <= earliest) & np.isfinite(serial[0, 1:]).any(axis=1)
    margin = np.vstack([found.margin for found in parts])
    return Matched(times[is_kept], split[:, is_kept], serial[:, is_kept], margin[is_kept])
