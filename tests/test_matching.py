"""Rows that fall at other times than the reference's make no bias, and a true one is found."""

import numpy as np
import pytest
from support import verdict

import kmc_epr
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.program_source import ProgramSource, SetUpRuns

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

    split, reference = (
        runs(true, late, 1),
        runs(true, every(interval, end=late(RANDOM(0))[0][-1]), 2),
    )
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
    text = str(kmc_epr.advise(summary_of(split, reference), within="0.2%"))
    assert text.startswith("Undecided") and "between its rows" in text


def test_rows_are_matched_within_their_run_when_times_repeat():
    def true(time, part):
        return 1 + 5 * part + time**2

    def parts(times):
        return lambda _: [times, times]

    split = runs(true, parts(np.array([0, 0.6, 1.2, 1.8, 2.4])), 1)
    times, bias, half_width = biases(split, runs(true, parts(np.arange(41) / 20), 2))
    assert times == pytest.approx([0.6, 1.2, 1.8, 2.4, 2.6, 3.2, 3.8, 4.4])
    is_judged = ~np.isnan(bias)
    assert times[~is_judged] == pytest.approx([2.4, 4.4]), "those are past the reference's ends"
    assert (abs(bias) < 2 * half_width)[is_judged].all() and np.nanmax(half_width) < 0.01


def test_rows_are_matched_by_the_clock_across_runs_that_overshoot():
    def stages(step, count):
        return lambda _: [(count * stage + np.arange(count + 1)) * step for stage in range(4)]

    def true(time, _):
        return 1 + time

    split, reference = runs(true, stages(0.45, 2), 1), runs(true, stages(0.05, 20), 2)
    times, bias, half_width = biases(split, reference)
    assert times[:8] == pytest.approx(0.45 * np.arange(1, 9))
    assert (abs(bias) < 2 * half_width)[:8].all() and half_width[:8].max() < 0.001


@pytest.mark.parametrize(("last", "not_judged"), [(4.5, {"x": [4.5]}), (4, {}), (3.98, {})])
def test_an_end_that_the_reference_does_not_reach_is_not_judged(last, not_judged):
    def true(time, _):
        return 1 + time

    split = runs(true, lambda _: [np.array([0, 1.5, 3, last])], 1)
    (step,) = verdict(summary_of(split, runs(true, every(0.05), 2)))[1]["steps"]
    assert step["not_judged"] == not_judged and (step["judgement"] == "within") != bool(not_judged)


def cold_logs(is_split, count=400):
    """A spin flips at the rate 0.15, and back at 1. Its energy is 8, so the mean is 1.04."""
    random, logs = RANDOM(is_split), []
    for number in range(count):
        waits = random.exponential(np.tile([1 / 0.15, 1], 40))
        events, due = waits.cumsum(), np.arange(11) * 5.0
        made = np.searchsorted(events, due)
        if not is_split:  # each row but the first and the last waits for the next event
            made[1:-1] += 1
            due[1:-1] = events[made[1:-1] - 1]
        rows = {
            time: f"{time:g} {n} 0 {int(is_split * 8 * time)} 0 {n % 2 * 8}\n"
            for time, n in zip(due, made, strict=True)
            if time <= 50
        }
        text = "Time Naccept Nreject Nsweeps CPU Energy\n" + "".join(rows.values())
        logs.append(read_log(f"{text}Loop time of 1 on 1 procs\n", str(number)).table)
    return logs.copy


def test_the_one_event_too_many_of_an_unsplit_row_decides_nothing():
    summary = summary_of(cold_logs(True), cold_logs(False))
    course = summary["course.value"].sel({"course.observable": "Energy", "curve.bound": "value"})
    assert (course.sel({"curve.part": "bias"})[0, 1:-1] < -2).all(), "the rows do mislead"
    lines, option = verdict(summary, during=[5, 50])
    assert option["steps"][0]["judgement"] == "undecided" and "one event late" in lines[-1]
    assert verdict(summary, during=[50, 50], within=0.8)[1]["steps"][0]["judgement"] == "within"


def test_runs_that_freeze_and_stop_printing_make_no_false_bias():
    """Each run falls from 1 to 0 at a random time, and after that prints only its last row."""

    def freezing(interval, seed):
        random, found = RANDOM(seed), []
        for number in range(1000):
            times, fall = every(interval)(None)[0], random.exponential()
            times = times[(times < fall) | (times == 4)]
            rows = np.column_stack([times, times < fall, random.normal(size=len(times)), times])
            found.append(RunTable.of(str(number), [(["t", "x", "noise", "Nsweeps"], rows)]))
        return lambda: iter(found)

    summary = summary_of(freezing(0.5, 1), freezing(0.05, 2))
    bias = summary["course.value"].sel({"curve.part": "bias", "course.observable": "x"}).squeeze()
    value, _, high = bias.to_numpy()
    assert abs(value).max() > 0.05, "the rows that are there mislead"
    assert (abs(value) <= high - value).all()


@pytest.mark.parametrize(("distinct", "copies"), [(1, 3), (2, 8), (15, 1)])
def test_repeated_runs_are_an_error(distinct, copies):
    few = list(runs(lambda time, _: time, every(0.5), 2, count=distinct)())
    with pytest.raises(KmcEprError, match="The seed is not reaching the program"):
        summary_of((few * copies + few[:1]).copy, runs(lambda time, _: time, every(0.5), 1))
