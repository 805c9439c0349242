"""The verdict on a script speaks of that script, and ends in one command."""

import re

import numpy as np
import pytest
import yaml
from support import plan, verdict

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.wording import time_name, two_digits

SCRIPT = """app_style potts 100
dimension 2
lattice sq/8n 1
region box block 0 32 0 32 -0.5 0.5
create_box box
create_sites box
set site range 1 100
solve_style tree
sector yes tstop 2
stats 1
run 20
"""


def study_of(folder, script, ranks):
    (folder / "in.test").write_text(script)
    output = folder / "test.yaml"
    assert (
        main(["init", "--from", str(folder / "in.test"), "--ranks", ranks, "-o", str(output)]) == 0
    )
    return yaml.safe_load(output.read_text())


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return study_of(tmp_path_factory.mktemp("script"), SCRIPT, "16,1")


@pytest.fixture(scope="module")
def summary(settings):
    steps = {"dt": [0.05, 1, 2], "seed": 1}
    run = {"chains": 400, "max_chains": None, "sample_every": 2}
    more = {"report": settings["report"] | {"scatter": 0.4}, "run": settings["run"] | run}
    return kmc_epr.sweep(settings | more | {"sweep": settings["sweep"] | steps}, cores=1)


def test_the_study_asks_for_everything_with_rounds(settings):
    report = settings["report"]
    assert (report["observable"], report["during"], report["scatter"]) == ("all", [2, 20], 0.2)
    assert settings["run"]["max_chains"] > settings["run"]["chains"]
    assert settings["sweep"]["cells"] == ["2x2", "8x8"]
    assert report["script"] == {"ranks": {1: "2x2", 16: "8x8"}, "stats": 1}


@pytest.mark.workflow
def test_the_one_command_is_safe_for_every_number_of_ranks(summary):
    (system,) = kmc_epr.advise(summary, scatter=0.5).systems
    one, sixteen = ([step["judgement"] for step in o["steps"]] for o in system["options"])
    assert (one[:2], sixteen[0], sixteen[2]) == (["within"] * 2, "within", "beyond")
    assert sixteen[1] != "within" and [option["dt"] for option in system["options"]] == [0.05] * 2
    lines, _ = verdict(summary)
    assert lines[0] == "Use tstop 0.05 on your 1 and 16 ranks: your present step is too long."
    assert lines[-1] == "sector yes tstop 0.05"
    text = " ".join(lines)
    assert set(re.findall(r"(?:stop|Δt =) ([\d.]*\d)", text)) == {"0.05"}
    assert "energy, grain size and grain radius" in text and not re.search("_|lie|width", text)
    assert "80 synchronisations per unit time, against 2.0 now, and does not thin" in text


def test_the_table_is_in_order_of_cost(summary):
    rows = [line.split() for line in str(kmc_epr.advise(summary)).split("\n\n")[1].splitlines()]
    assert [float(row[3]) for row in rows[1:]] == [2, 2, 4, 4, 80, 80]


def test_the_limit_has_a_floor_and_holds_at_the_times_asked(summary):
    course = summary["course.value"].sel(
        {"curve.part": "serial", "course.observable": "grain_size"}
    )
    value, _, high = course.isel(cells=0, dt=0).squeeze().to_numpy()[:, -1]
    step = verdict(summary, observable="grain_size", during=[20, 20])[1]["steps"][0]
    assert step["scatter"] == pytest.approx((high - value) / 1.966 * 400**0.5, rel=1e-3)
    assert step["limit"] == pytest.approx(0.4 * step["scatter"]) and step["limit"] > 0.01 * value
    lines, best = verdict(summary, observable="grain_size", during=[20, 20], within="1%")
    assert lines[0].startswith("Undecided") and best["steps"][0]["limit"] == pytest.approx(
        value / 100
    )
    assert "observable: [grain_size], scatter: 0.0" in lines[-1].replace(
        "during: [20.0, 20.0], ", ""
    )
    assert verdict(summary, during=[2, 6])[1]["steps"][2]["time"] in (2, 4, 6)
    lines, _ = verdict(summary, within="90%")
    assert lines[0].startswith("Keep your present step") and "and thins your `stats`" in lines[3]


def test_a_shrunken_box_scales_the_scatter_and_warns_when_few_grains_are_left(settings):
    def judged(time, sites):
        run = settings["run"] | {"time": time, "sample_every": time / 2}
        run |= {"chains": 8, "max_chains": None}
        report = {"observable": "energy", "script": {"sites": sites}}
        sweep = settings["sweep"] | {"dt": time / 4, "cells": 2, "seed": 1}
        changes = {"run": run, "report": report, "sweep": sweep}
        return verdict(kmc_epr.sweep(settings | changes, cores=1))

    (late, shrunken), (_, whole) = judged(40, 100 * 32**2), judged(40, None)
    assert shrunken["steps"][0]["scatter"] == pytest.approx(whole["steps"][0]["scatter"] / 10)
    assert any("the box limits this answer" in line for line in late)
    assert not any("the box limits" in line for line in judged(0.2, 100 * 32**2)[0])


def test_a_swept_script_gets_its_own_word_for_the_step(tmp_path):
    script = SCRIPT.replace("solve_style tree", "sweep random").replace(" tstop 2", "")
    settings = study_of(tmp_path, script.replace("stats 1", "stats ${unset}"), "4")
    settings["run"] |= {"chains": 8, "max_chains": None, "sample_every": 10}
    settings["sweep"] |= {"dt": settings["sweep"]["dt"][1::2], "seed": 1}
    lines, _ = verdict(kmc_epr.sweep(settings, cores=1), within="90%")
    assert "you can go up to nstop 10." in lines[0] and lines[-1] == "sector yes nstop 10"


def test_on_a_slab_the_scripts_own_step_is_advised_as_its_own_nstop(tmp_path):
    script = """app_style potts/neigh 50\nlattice sc/6n 1\nregion box block 0 1 0 16 0 16
        create_box box\ncreate_sites box\nset site range 1 50\nsweep random\nsector 4\nrun 5"""
    settings = study_of(tmp_path, script, "1")
    settings["sweep"] |= {"dt": settings["report"]["current_step"], "seed": 1}
    settings["run"] |= {"chains": 8, "max_chains": None}
    assert settings["sweep"]["dt"] == pytest.approx(1 / 6), "a site is its own neighbour"
    assert verdict(kmc_epr.sweep(settings, cores=1), within="90%")[0][-1] == "sector 4 nstop 1"


@pytest.mark.parametrize(
    ("number", "text"),
    [(0, "0"), (1, "1.0"), (-0.0349, "−0.035"), (9.96, "10"), (1234, "1,200"), (-2e-7, "−2.0e-07")],
)
def test_numbers_have_two_digits(number, text):
    assert two_digits(np.float64(number)) == text


def test_times_have_three_digits_and_no_needless_exponent():
    assert list(map(time_name, [0.76923, 4, 2884.6, 2e11])) == ["0.769", "4", "2880", "2e+11"]


def test_the_reports_copy_of_the_study_asks_the_same(settings, tmp_path):
    planned = plan(settings)
    (tmp_path / "copy.yaml").write_text(ReportSettings.of(planned).resolved)
    assert plan(tmp_path / "copy.yaml").loaded.study.report == planned.loaded.study.report
