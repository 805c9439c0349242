"""Rows that fall at other times than the reference's make no bias, and a true one is found."""

import numpy as np
import pytest

import kmc_epr
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.program_source import ProgramSource, SetUpRuns
from kmc_epr.study.criterion import Criterion, OwnProgram

RUNS, NOISE = 200, 0.002
COURSES = {
    "line": lambda t: 1 + t,
    "decay": lambda t: 1 + np.exp(-t),
    "root": lambda t: 1 + np.sqrt(t),
    "steep start": lambda t: 2 - np.exp(-30 * t),
    "wave": lambda t: 2 + np.sin(2 * t),
}
RANDOM = np.random.default_rng


def runs(course, times, seed, factor=1.0, count=RUNS):
    """`times(random)` gives a run's times, as one array for each part."""
    random, found = RANDOM(seed), []
    for number in range(count):
        tables = [
            (
                ["t", "x"],
                np.column_stack([t, factor * course(t, part) + random.normal(0, NOISE, len(t))]),
            )
            for part, t in enumerate(times(random))
        ]
        found.append(RunTable.of(f"run {number}", tables))
    return lambda: iter(found)


def summary_of(split, reference):
    setup = SetUpRuns("1", "1", {"dt": 1.0}, split, reference)
    criterion = Criterion(program=OwnProgram(), during=[0.01, 4])
    return aggregate(ProgramSource("test", "command", {"dt": [1.0]}, [setup], criterion))


def biases(split, reference):
    """The times after 0, and the bias and its half-width at each."""
    summary = summary_of(split, reference).squeeze(["dt", "course.observable"])
    value, _, high = summary["course.value"].sel({"curve.part": "bias"}).to_numpy()
    return summary["course.x"].to_numpy()[1:], value[1:], (high - value)[1:]


def every(interval, end=4.0):
    return lambda _: [np.arange(round(end / interval) + 1) * interval]


def late_by_a_fixed_step(_):
    return [np.ceil(np.arange(9) / 2 / 0.3 - 1e-9) * 0.3]


def late_by_chance(random):
    return [np.arange(9) / 2 + np.array([0, *random.uniform(0, 0.4, 7), 0])]


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("late", [late_by_a_fixed_step, late_by_chance])
@pytest.mark.parametrize("interval", [0.05, 0.5])
def test_late_rows_make_no_bias(course, late, interval):
    def true(time, _):
        return COURSES[course](time)

    split, reference = runs(true, late, 1), runs(true, every(interval), 2)
    times, bias, half_width = biases(split, reference)
    assert len(times) >= 7 and (abs(bias) < half_width + 2 * NOISE * (2 / RUNS) ** 0.5).all()
    if course != "steep start":  # row against row would have been far out
        rows = np.mean([run.parts[0][1:8, 1] for run in split()], axis=0)
        assert abs(rows - true(np.arange(1, 8) / 2, 0)).max() > 20 * NOISE
    if interval < 0.1:
        _, bias, half_width = biases(runs(true, late, 1, factor=1.01), reference)
        assert (bias > half_width).all(), "a planted bias of 1% is seen at every time"


def test_a_coarse_reference_needs_its_margin():
    def true(time, _):
        return COURSES["decay"](time)

    split, reference = runs(true, late_by_a_fixed_step, 1), runs(true, every(0.5), 2)
    _, bias, half_width = biases(split, reference)
    noise = 2 * NOISE * (2 / RUNS) ** 0.5
    assert abs(bias[0]) > 10 * noise and half_width[0] > abs(bias[0])
    verdict = str(kmc_epr.advise(summary_of(split, reference), within="0.2%"))
    assert verdict.startswith("Undecided") and "between its rows" in verdict


def test_rows_are_matched_within_their_run_when_times_repeat():
    def true(time, part):
        return 1 + 5 * part + time**2

    def parts(times):
        return lambda _: [times, times]

    split = runs(true, parts(np.array([0, 0.6, 1.2, 1.8, 2.4])), 1)
    times, bias, half_width = biases(split, runs(true, parts(np.arange(41) / 20), 2))
    assert times == pytest.approx([0.6, 1.2, 1.8, 2.6, 3.2, 3.8]), "none past the reference's end"
    assert (abs(bias) < 2 * half_width).all() and half_width.max() < 0.01


@pytest.mark.parametrize(("last", "judged_until"), [(4.5, 3), (4, 4), (3.98, 4)])
def test_the_verdict_tells_of_an_end_that_the_reference_does_not_reach(last, judged_until):
    def true(time, _):
        return 1 + time

    split = runs(true, lambda _: [np.array([0, 1.5, 3, last])], 1)
    verdict = str(kmc_epr.advise(summary_of(split, runs(true, every(0.05), 2))))
    assert f"from time 0.01 to {judged_until}." in verdict
    assert ("the end is not judged" in verdict) == (judged_until < 4)


def test_runs_that_freeze_and_stop_printing_make_no_false_bias():
    """Each run falls from 1 to 0 at a random time, and after that prints only its last row."""

    def freezing(interval, seed):
        random, found = RANDOM(seed), []
        for number in range(1000):
            times, fall = every(interval)(None)[0], random.exponential()
            times = times[(times < fall) | (times == 4)]
            rows = np.column_stack([times, times < fall, random.normal(size=len(times))])
            found.append(RunTable.of(str(number), [(["t", "x", "noise"], rows)]))
        return lambda: iter(found)

    summary = summary_of(freezing(0.5, 1), freezing(0.05, 2))
    bias = summary["course.value"].sel({"curve.part": "bias", "course.observable": "x"}).squeeze()
    value, _, high = bias.to_numpy()
    assert abs(value).max() > 0.05, "the rows that are there mislead"
    assert (abs(value) <= high - value).all()


def test_a_truncated_run_and_a_seed_that_changes_nothing_are_errors():
    def true(time, _):
        return time

    whole, short = runs(true, every(0.5), 1), runs(true, every(0.5, end=3), 2, count=1)
    with pytest.raises(KmcEprError, match=r"seems truncated: it ends at time 3, and that of run"):
        summary_of(lambda: iter([*whole(), *short()]), whole)
    with pytest.raises(KmcEprError, match="The seed is not reaching the program"):
        summary_of(lambda: iter([*short()] * 3), whole)
