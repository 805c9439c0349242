"""The judge speaks only of what it has judged: checks without data, alarms, and few runs."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import study, verdict

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.report.answers import reports_verdicts
from kmc_epr.report.wording import Verdict
from kmc_epr.study.criterion import Criterion, OwnProgram, Sampling
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.program_source import ProgramSource, SetUpRuns
from kmc_epr.verdict.needs import needs_of

TIMES = np.arange(11.0)


def runs(seed, count=8, noise=0.002, times=TIMES, **courses):
    """Each as {heading: values}. A course is a function of the time; `y` is level by default."""
    random, courses = np.random.default_rng(seed), courses or {"y": np.ones_like}
    return [
        {"time": times}
        | {name: f(times) * random.normal(1, noise, len(times)) for name, f in courses.items()}
        for _ in range(count)
    ]


def summary_of(reference, *steps, **asked):
    def read(every):
        rows = [(list(run), np.column_stack(list(run.values()))) for run in every]
        return [RunTable.of(f"run {n}", [table]) for n, table in enumerate(rows)].copy

    axes, unsplit = {"dt": [1.0 + n for n in range(len(steps))]}, read(reference)
    setups = [
        SetUpRuns(str(dt), str(dt), {"dt": dt}, read(own), unsplit)
        for dt, own in zip(axes["dt"], steps, strict=True)
    ]
    criterion = Criterion(program=OwnProgram(), **asked)
    return aggregate(ProgramSource("test", "command", axes, setups, criterion))


def judged(reference, split, **flags):
    lines, option = verdict(summary_of(reference, split), **flags)
    return "\n".join(lines), option["steps"][0]


def cut(run, rows):
    return {name: values[rows] for name, values in run.items()}


def test_by_default_every_observable_is_judged_from_a_tenth_of_the_run():
    def midway(when):
        return runs(2, y=np.ones_like, z=lambda t: 1 + 0.5 * (t == when), times=np.arange(21) / 2)

    reference = runs(1, y=np.ones_like, z=np.ones_like, times=np.arange(21) / 2)
    for when in (1, 5.5, 10):
        _, step = judged(reference, midway(when))
        assert (step["judgement"], step["observable"], step["time"]) == ("beyond", "z", when)
    text, step = judged(reference, midway(0.5))
    assert step["judgement"] == "within" and "it changes z at time 0.5 by +50%" in text


def test_a_column_that_is_lacking_is_named_and_blocks_its_step():
    both = {"y": np.ones_like, "my energy": np.ones_like}
    text, step = judged(runs(1, **both), runs(2))
    assert step["judgement"] == "undecided" and step["not_judged"] == {"my energy": [*TIMES[1:]]}
    assert "not judged in my energy at 10 times from 1 to 10" in text
    assert text.endswith("give `--observable y`.")
    assert judged(runs(1, **both), runs(2), observable="Y")[1]["judgement"] == "within"
    text, step = judged(runs(1), runs(2, **both))
    assert [*step["not_judged"]] == ["my energy"] and "the reference has no data" in text


def test_runs_that_end_early_are_not_judged_there_and_some_that_die_are_a_finding():
    short = [cut(run, slice(3)) for run in runs(2)]
    text, step = judged(runs(1), short)
    assert (step["judgement"], step["not_judged"]) == ("undecided", {"y": [*TIMES[3:]]})
    assert text.endswith("`--during 1 2`.")
    assert judged(runs(1), short, during=[1, 2])[1]["judgement"] == "within"
    assert judged(runs(1), runs(2), during=[1, 20])[1]["not_judged"] == {"y": [20]}
    text, step = judged(runs(1), short[:4] + runs(3, 4))
    assert (step["judgement"], step["alarms"]) == ("beyond", ["stopped"])
    assert step["not_judged"] == {"y": [*TIMES[3:]]} and "50% of its runs end early" in text


def test_a_run_that_prints_only_its_end_is_not_moved_to_anothers():
    def ending(seed, end):
        return runs(seed, times=np.array([0.0, end]), y=lambda t: 1 + t)

    _, step = judged(ending(1, 10), ending(2, 10)[:7] + ending(3, 6)[:1])
    assert step["not_judged"] == {"y": [6, 10]}


def test_runs_that_end_by_a_count_are_compared_up_to_the_earliest_end():
    def by_events(seed, rate):
        waits = np.random.default_rng(seed).exponential(1 / rate, (200, 400))
        return [{"time": np.append(0, t), "n": np.arange(401.0)} for t in waits.cumsum(axis=1)]

    reference, split = by_events(1, 40), by_events(2, 40)
    text, step = judged(reference, split, within="10%")
    earliest = min(run["time"][-1] for run in reference + split)
    assert step["judgement"] == "within" and "up to the earliest end" in text
    assert 0.95 * earliest < float(re.search(r"to ([\d.]+)\.\n", text)[1]) <= earliest
    assert judged(reference, by_events(2, 48), within="10%")[1]["judgement"] == "beyond"


def test_flags_hold_at_every_time():
    text, step = judged(runs(1, 2, 1e-5), runs(2, 2, 1e-5), during=[1, 9])
    assert (step["judgement"], step["flag"]) == ("undecided", "too short")
    spiky = runs(2, 200, 1e-5)
    spiky[0]["y"][4] += 0.1
    text, step = judged(runs(1, 200, 1e-5), spiky)
    assert (step["judgement"], step["time"]) == ("undecided", 4) and "Too few runs differ" in text


def test_a_column_that_never_varied_is_named_and_one_that_differs_is_beyond():
    def with_constant(seed, value):
        return [run | {"N": np.full(11, value)} for run in runs(seed)]

    text, step = judged(with_constant(1, 64), with_constant(2, 64))
    assert step["judgement"] == "within" and "never varied in its printed digits: N." in text
    assert judged(with_constant(1, 64), with_constant(2, 32))[1]["judgement"] == "beyond"


def test_few_runs_are_named_in_the_first_line_and_rounds_add_to_them():
    for count in (16, 128):
        rounds = Sampling(chains=16, max_chains=512)
        summary = summary_of(runs(1, count), runs(2, count), sampling=rounds)
        first = verdict(summary)[0][0]
        assert first.startswith("Use") and ("only 16 runs" in first) == (count == 16)
        assert bool(needs_of(summary).more_chains) == (count == 16)


@pytest.mark.parametrize(("factor", "alarms"), [(1, []), (1.05, []), (1.15, ["events"])])
def test_the_count_of_events_is_held_only_to_its_alarm(factor, alarms):
    reference = runs(1, Naccept=lambda t: t, y=np.ones_like)
    split = runs(2, Naccept=lambda t: factor * t, y=np.ones_like)
    text, step = judged(reference, split)
    assert (step["alarms"], step["judgement"]) == (alarms, "beyond" if alarms else "within")
    assert ("Naccept is off by +15%" in text) == bool(alarms)
    alone = [[{"time": TIMES, "Naccept": run["Naccept"]} for run in x] for x in (reference, split)]
    for _, step in (judged(reference, split, observable="naccept"), judged(*alone)):
        assert step["judgement"] == ("beyond" if factor > 1 else "within")


@pytest.mark.parametrize(("bias", "alarms"), [(0.05, []), (0.3, ["change"])])
def test_a_bias_is_held_to_what_its_quantity_changes_by(bias, alarms):
    reference = runs(1, noise=1e-4, E=lambda t: 100 + t / 10)
    _, step = judged(reference, runs(2, noise=1e-4, E=lambda t: 100 + t / 10 + bias * (t > 0)))
    assert (step["alarms"], step["judgement"]) == (alarms, "beyond" if alarms else "within")


@pytest.mark.parametrize(
    ("factor", "is_raised"), [(0.2, True), (1, False), (1.8, False), (4, True)]
)
def test_another_scatter_raises_an_alarm(factor, is_raised):
    text, step = judged(runs(1, 200, 0.002), runs(2, 200, 0.002 * factor))
    assert step["alarms"] == ["scatter"] * is_raised and ("times as much" in text) == is_raised


def test_a_present_step_is_not_called_within_where_none_is_safe():
    summary = summary_of(runs(1), runs(2, noise=0.02), runs(3), current_step=2)
    lines, option = verdict(summary)
    assert [step["judgement"] for step in option["steps"]] == ["undecided", "within"]
    (present,) = (line for line in lines if line.startswith("Your present step"))
    assert lines[0].startswith("Undecided") and "not advised" in present and "within" not in present


SOME = st.sets(st.integers(0, 15), min_size=1)
DAMAGE = st.one_of(
    st.tuples(st.just("column"), st.sampled_from("yz"), st.just(range(16))),
    st.tuples(st.just("rows"), st.sets(st.integers(0, 20), min_size=1, max_size=4), SOME),
    st.tuples(st.just("rows"), st.sets(st.integers(0, 20), max_size=4), st.just(range(16))),
    st.tuples(st.just("end"), st.integers(2, 20), SOME | st.just(range(16))),
    st.tuples(st.just("clock"), st.floats(-3, 3), SOME | st.just(range(16))),
)


def damaged(every, kind, how, which):
    def of(run):
        rows = np.arange(len(run["time"]))
        match kind:
            case "column":
                return {name: run[name] for name in run if name != how or len(run) == 2}
            case "rows":
                return cut(run, ~np.isin(rows, list(how)) | (len(rows) <= len(how)))
            case "end":
                return cut(run, rows < how)
        return run | {"time": run["time"] + how}

    return [of(run) if number in which else run for number, run in enumerate(every)]


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    st.integers(2, 18), st.integers(1, 3), st.lists(DAMAGE, min_size=1, max_size=3), st.booleans()
)
def test_no_damage_hides_a_planted_bias(first, length, damages, harms_reference):
    times, rows = np.arange(21) / 2, np.arange(21)
    planted = 1 + 0.05 * ((rows >= first) & (rows < first + length))
    reference = runs(1, 16, times=times, y=np.ones_like, z=np.ones_like)
    split = runs(2, 16, times=times, y=np.ones_like, z=lambda _: planted)
    for damage in damages:
        split = damaged(split, *damage)
    if harms_reference and damages[0][2] != range(16):  # or it would be another question
        reference = damaged(reference, *damages[0])
    assert judged(reference, split)[1]["judgement"] != "within"


@pytest.fixture(scope="module")
def of_a_script():
    run = {"regime": "transient", "time": 2, "chains": 8, "start": "random"}
    settings = study("ising", [16, 16], ["bias"], run, cells=2, dt=0.5)
    return kmc_epr.sweep(settings | {"report": {"script": {"stats": 1}}}, cores=1)


def test_each_word_of_a_verdict_names_its_observable(of_a_script):
    def asked(**flags):
        return kmc_epr.advise(of_a_script, **flags).to_json()

    assert "rate_flip" not in asked().partition('"systems"')[0], "Naccept is not among all"
    names = of_a_script["course.observable"].to_numpy().tolist()
    assert len(names) > 8
    methods = kmc_epr.advise(of_a_script, observable=names).systems[0]["methods"]
    words = re.split(", | and ", re.search("The bias in (.*?) from time", methods)[1])
    assert json.loads(asked(observable=[word.upper() for word in words]))["observable"] == names
    assert asked(observable="ALL")[:80] == asked()[:80]


def test_names_that_differ_only_in_case_are_told_apart():
    summary = summary_of(*(runs(n, AB=np.ones_like, ab=lambda t, n=n: n + 0 * t) for n in (1, 2)))
    assert (
        verdict(summary, observable="AB")[1]["dt"]
        and not verdict(summary, observable="ab")[1]["dt"]
    )
    with pytest.raises(KmcEprError, match="could be AB or ab"):
        verdict(summary, observable="Ab")


def test_a_fit_is_not_judged_over_other_times_than_its_own():
    run = {"regime": "transient", "time": 4, "chains": 4}
    summary = kmc_epr.sweep(study("potts", [16, 16], ["bias"], run, cells=2), cores=1)
    assert verdict(summary, observable="growth exponent")[1]["steps"][0]["time"] == 4
    with pytest.raises(KmcEprError, match="fitted over other times"):
        verdict(summary, observable="growth_exponent", during=[1, 2])


def test_verdicts_go_through_json_and_back(tmp_path):
    settings = study("ising", [8], ["bias", "expansion"], {"time": 20}, dt=[0.1, 1])
    verdicts = reports_verdicts(kmc_epr.sweep(settings, cores=1), tmp_path, 1)
    assert [found.is_about_bias for found in verdicts] == [True, False]
    assert [Verdict(**json.loads(json.dumps(found._asdict()))) for found in verdicts] == verdicts
