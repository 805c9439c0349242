"""Holds rows against a reference whose own rows fall at other times.

A row is printed at the end of the first step that reaches its time, so to compare row with row
would make a false bias. Instead the reference is read at each row's own time, in the same `run`.
What that reading may be off by is the *margin*, which widens the bias's interval.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable, evenly

ReadRuns = Callable[[], Iterator[RunTable]]  # afresh each time, so that none need be kept

MOST_MARKS = 51  # the times at which a set-up is compared
TEMPLATES = 16  # of so many first runs, the one with the most rows gives the times
SAME_TIME = 1e-5  # as a share of the time, which SPPARKS prints to six digits
CLOSE = 0.25  # a last row so near the one before, over the usual gap, would give a noisy slope


def _template(runs: ReadRuns) -> RunTable:
    return max(islice(runs(), TEMPLATES), key=lambda run: sum(map(len, run.parts)))


def _whole(runs: ReadRuns, template: RunTable) -> Iterator[RunTable]:
    for run in runs():
        for short, long in ((run, template), (template, run)):
            if short.ends_before(long):
                raise KmcEprError(short.shortfall(long))
        yield run


def _values(run: RunTable, part: int, names: list[str]) -> Array:
    return run.parts[part][:, [1 + run.columns.index(name) for name in names]]


def _bracket(times: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The rows before and after each wanted time, and how far between them it lies."""
    after = np.searchsorted(times, wanted).clip(min(1, len(times) - 1), len(times) - 1)
    before = np.maximum(after - 1, 0)
    gap = np.where(after > before, times[after] - times[before], np.inf)
    return before, after, (wanted - times[before]) / gap


def _line(times: Array, values: Array, wanted: Array) -> Array:
    """Joins [row, column] by straight lines, which go on past the ends."""
    before, after, share = _bracket(times, wanted)
    return values[before] + share[..., None] * (values[after] - values[before])


def _knots(times: Array) -> Array:
    if len(times) > 2 and times[-1] - times[-2] < CLOSE * (times[-2] - times[-3]):
        return np.delete(times, -2)
    return times


class MeanCourse:
    """The mean of the reference's runs through one part, at the times of one of them."""

    def __init__(self, times: Array, columns: int) -> None:
        self.times, self._runs = _knots(times), 0
        self._sum, self._unseen = np.zeros((2, len(self.times), columns))
        self._end = self.times[-1]  # of the shortest run
        self._distance = np.zeros(len(self.times))  # from a run's nearest row

    def on_knots(self, times: Array, values: Array) -> Array:
        return _line(times, values, self.times)

    def add(self, times: Array, values: Array) -> None:
        before, after, _ = _bracket(times, self.times)
        distance = np.minimum(abs(self.times - times[before]), abs(times[after] - self.times))
        # Where a run has no row for some time, its change may have come at any moment of that.
        knots = np.searchsorted(self.times, times)
        is_blind = (knots[after] - knots[before] > 2) & (distance > SAME_TIME * self.times)
        self._unseen += np.where(is_blind[:, None], abs(values[after] - values[before]), 0)
        self._distance += np.where(is_blind, 0, distance)
        self._sum += self.on_knots(times, values)
        self._runs, self._end = self._runs + 1, min(self._end, times[-1])

    def at(self, wanted: Array) -> Array:
        return _line(self.times, self._sum / self._runs, wanted)

    def covers(self, wanted: Array) -> Array:
        """It reaches past its end by as much as its last gap."""
        reach = self.times[-1] - self.times[-2] if len(self.times) > 2 else 0
        slack = SAME_TIME * abs(wanted)
        return (wanted >= self.times[0] - slack) & (wanted <= self._end + reach + slack)

    def _bends(self) -> Array:
        """The change of slope at each knot. The first and the last take their neighbour's."""
        slopes = np.diff(self._sum / self._runs, axis=0) / np.diff(self.times)[:, None]
        bends = np.diff(slopes, axis=0) if len(slopes) > 1 else slopes
        return np.concatenate([bends[:1], bends, bends[-1:]])[: len(self.times)]

    def margin(self, wanted: Array) -> Array:
        """A course that bends one way lies between a chord and its neighbours' extensions.

        So a chord is off by at most the bend at either end, times the distance from that end.
        """
        if len(self.times) == 1:
            return np.zeros((len(wanted), self._sum.shape[1]))
        bends, (before, after, share) = self._bends(), _bracket(self.times, wanted)
        since, until = abs(wanted - self.times[[before, after]])[..., None]
        left, right, nearest = abs(bends[before]), abs(bends[after]), np.minimum(since, until)
        cases: list[tuple[Array, Array]] = [  # the first that applies counts
            (nearest <= SAME_TIME * wanted[:, None], np.zeros_like(left)),
            (share[:, None] > 1, 2 * right * until),  # past the end
            (before[:, None] == 0, right * until),  # a start can be as steep as it likes
            (bends[before] * bends[after] > 0, np.minimum(left * since, right * until)),
        ]
        conditions, bounds = zip(*cases, strict=True)
        of_mean = np.select(conditions, bounds, default=np.maximum(left, right) * nearest)
        # Each run was itself read at the knots.
        of_runs = (abs(bends) * self._distance[:, None] + self._unseen) / self._runs
        return of_mean + _line(self.times, of_runs, wanted.clip(*self.times[[0, -1]]))


class Reference:
    def __init__(self, runs: ReadRuns, names: list[str]) -> None:
        self.runs, self.names, template = runs, names, _template(runs)
        self.offsets = template.offsets
        self.courses = [MeanCourse(part[:, 0], len(names)) for part in template.parts]
        for run in _whole(runs, template):
            del self.courses[len(run.parts) :]  # a loop's length may depend on the run
            for number, course in enumerate(self.courses):
                course.add(run.parts[number][:, 0], _values(run, number, names))

    def read(self, parts: Array, times: Array) -> Array:
        """Each run at these times of these parts, as [run, mark, column]."""
        marks = {number: times[parts == number] for number in np.unique(parts)}

        def of_part(run: RunTable, number: int) -> Array:
            course, values = self.courses[number], _values(run, number, self.names)
            return _line(
                course.times, course.on_knots(run.parts[number][:, 0], values), marks[number]
            )

        return np.array([np.concatenate([of_part(run, n) for n in marks]) for run in self.runs()])


class Matched(NamedTuple):
    times: Array  # of the marks, on a clock that is never reset
    split: Array  # [run, mark, column]
    serial: Array
    margin: Array  # [mark, column]


def _marks(template: RunTable, reference: Reference) -> tuple[Array, Array]:
    """The part and time of some rows. Each later part begins by repeating a row."""
    marks = [
        (number, time)
        for number, (part, course) in enumerate(
            zip(template.parts, reference.courses, strict=False)
        )
        for time in part[course.covers(part[:, 0]), 0]
        if not number or time > part[0, 0]
    ]
    parts, times = np.array(marks).reshape(-1, 2)[evenly(len(marks), MOST_MARKS)].T
    return parts.astype(int), times


def _nearest_rows(run: RunTable, parts: Array, times: Array, names: list[str]) -> Array:
    """As [mark, (time, *names)], with NaN for a part that the run lacks."""
    rows = np.full((len(times), 1 + len(names)), np.nan)
    for number in np.unique(parts[parts < len(run.parts)]):
        own = run.parts[number][:, 0]
        before, after, share = _bracket(own, times[parts == number])
        nearest = np.where(share < 0.5, before, after)
        rows[parts == number] = np.column_stack([own, _values(run, number, names)])[nearest]
    return rows


def matched(runs: ReadRuns, reference: Reference) -> Matched | None:
    """None if no row but the start's falls where the reference has run."""
    template, offsets = _template(runs), reference.offsets
    parts, times = _marks(template, reference)
    rows = np.array(
        [_nearest_rows(run, parts, times, reference.names) for run in _whole(runs, template)]
    )
    kept, margins, clock = [], [], -np.inf
    for mark, number in enumerate(parts):
        course, own, values = reference.courses[number], rows[:, mark, 0], rows[:, mark, 1:]
        time = times[mark] = own.mean() if np.ptp(own) else own[0]
        if not course.covers(own).all() or time + offsets[number] <= clock:
            continue
        # Each row slides along the reference's course to the mean time. That is sound as far as
        # a run's state does not decide when it prints.
        values += course.at(times[mark : mark + 1]) - course.at(own)
        dependence = abs((own - time) @ (values - values.mean(axis=0))) / len(own)
        elapsed = max(time - course.times[0], np.ptp(own)) or 1
        margins.append(course.margin(own).mean(axis=0) + dependence / elapsed)
        kept.append(mark)
        clock = time + offsets[number]
    if not kept or (len(kept) == 1 and sum(map(len, template.parts)) > 1 and kept == [0]):
        return None
    parts, times = parts[kept], times[kept]
    serial = reference.read(parts, times)
    return Matched(times + offsets[parts], rows[:, kept, 1:], serial, np.array(margins))
