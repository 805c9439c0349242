"""run.core_minutes bounds the rounds, and a study that ends early still says what it knows."""

import os
import re
import signal

import pytest
from program_support import decay
from support import command, save, started, verdict

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.run.program_run import Ended
from kmc_epr.study.loading import overlay


@pytest.fixture
def a_second_each(monkeypatch):
    """So that the machine's speed decides nothing."""
    monkeypatch.setattr(Ended, "core_seconds", 1.0)


def undecidable(folder, core_minutes, **run):
    run = {"chains": 4, "max_chains": 2048, "core_minutes": core_minutes} | run
    report = {"within": "0.5%", "current_step": 0.02}
    return decay(folder, model={"seconds": 1}, run=run, report=report, dt=[0.01, 0.02, 0.04])


def seconds_spent(folder):
    return sum(
        kmc_epr.open_store(path).encoding["core_seconds"] for path in folder.glob("traces/*")
    )


@pytest.mark.usefixtures("a_second_each")
def test_the_budget_goes_to_the_present_step_and_below_and_the_verdict_says_how_to_go_on(tmp_path):
    settings, out = undecidable(tmp_path, 2, trial_minutes=0.5), tmp_path / "out"
    lines, best = verdict(kmc_epr.sweep(settings, folder=out, cores=1))
    assert 60 < 30 + seconds_spent(out) <= 120
    below, present, above = (step["chains"] for step in best["steps"])
    assert below == present > above == 4 and {step["seconds"] for step in best["steps"]} == {1}
    assert lines[0].startswith("Undecided") and "more minutes of one core" in lines[-2]
    assert float(re.search(r"core_minutes: ([\d.]+)", lines[-1])[1]) > 2

    before = set(out.glob("traces/*"))
    more = overlay(settings, {"run": {"core_minutes": 3}})
    assert verdict(kmc_epr.sweep(more, folder=out, cores=1))[1]["steps"][0]["chains"] > below
    assert before < set(out.glob("traces/*")) and 30 + seconds_spent(out) <= 180


def test_a_first_round_past_the_budget_is_refused(tmp_path):
    with pytest.raises(KmcEprError, match=r"not known to fit in run\.core_minutes, which is 0\.2"):
        kmc_epr.sweep(undecidable(tmp_path, 0.2))


def test_a_run_that_takes_far_longer_than_was_said_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setenv("PIDS", str(tmp_path))
    run = {"chains": 4, "core_minutes": 0.05}
    with pytest.raises(KmcEprError, match=r"would use up run\.core_minutes"):
        kmc_epr.sweep(decay(tmp_path, "fault hang", run=run, nstop=1), cores=1)


@pytest.mark.workflow
def test_after_ctrl_c_the_finished_rounds_have_their_verdict_and_report(tmp_path):
    settings = undecidable(tmp_path, 1000)
    save(settings, tmp_path / "s.yaml")
    process = started("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    news = next(line for line in process.stdout if line.startswith("So far"))
    assert re.search(r"of 1000 core-minutes: tstop 0.01 undecided; tstop 0.02 undecided \(", news)
    os.killpg(process.pid, signal.SIGINT)
    printed = process.stdout.read()
    assert process.wait() and "The study is unfinished" in printed
    assert "The study is unfinished" in (tmp_path / "results/decay/report.html").read_text()
    advice = command("kmc-epr", "advise", "results/decay", "--within", "500%", cwd=tmp_path)
    assert "you can go up to tstop 0.04" in advice and "The study is unfinished" in advice

    # A smaller ceiling ends the same study, whose verdict then is final.
    settings["run"]["max_chains"] = 8
    save(settings, tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    assert "Undecided" in printed and "unfinished" not in printed
