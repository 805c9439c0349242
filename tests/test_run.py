"""`kmc-epr run` as a user sees it: its lines, its failures, Ctrl-C, and a study already running."""

import os
import pty
import re
import signal
import subprocess
import sys
import termios
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest
from snakemake.cli import parse_args
from support import ROOT, command, environment, plan, save, started, study, wait_until

from kmc_epr.cli import main
from kmc_epr.cli.run import arguments, gauge
from kmc_epr.cli.run.failures import failure
from kmc_epr.run import status
from kmc_epr.run.run_folder import RUN_VARIABLE
from kmc_epr.study.cost import Cost
from kmc_epr.summary.forecast import Forecast

SMALL = study("ising", methods=["exact"], width=4) | {"figures": {"dpi": 30}}
# One call of the kernel, which no signal handler can interrupt, takes minutes.
ENDLESS = study({"kind": "adsorption", "c1": 1e9, "c2": 1e9}, [16, 16], seed=[1, 2])


def on_a_terminal(*words, cwd):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen(words, cwd=cwd, env=environment(), stdout=theirs, stderr=theirs):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux's way to end a terminal's output
            while more := os.read(ours, 4096):
                shown += more
    return shown.decode().replace("\r\n", "\n")


@pytest.mark.workflow
def test_a_run_shows_one_bar_and_ends_with_the_verdict_each_time(tmp_path):
    save(
        SMALL | {"sweep": SMALL["sweep"] | {"width": 1}, "model": {"kind": "exclusion"}},
        tmp_path / "s.yaml",
    )
    shown = on_a_terminal("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    assert shown.startswith("model:   exclusion")
    assert re.search(r"\r +\d+% \|.*\| writing the (summary|report), about \d+ s left", shown)
    assert shown.count("\n") < 24
    ending = shown.rpartition("\r")[2].strip()
    verdict, warnings, report = ending.split("\n\n")
    assert verdict.startswith("Run lie on stripes") and "sector" not in verdict, "cells conflict"
    assert warnings.startswith("warning: stripes of width 1 cannot run in parallel")
    assert report == "The report is results/test/report.html"
    assert "localrule simulate" in (tmp_path / "results/test/logs/snakemake.log").read_text()

    again = command("kmc-epr", "run", "s.yaml", "--verbose", cwd=tmp_path)
    assert "Nothing to be done" in again
    assert again.strip().endswith(ending)
    other = ["--", "traces", "--config", "model={density: 0.25}"]
    assert "Run lie" not in (printed := command("kmc-epr", "run", "s.yaml", *other, cwd=tmp_path))
    assert "2 particles" in printed


@pytest.mark.workflow
def test_the_verdict_comes_before_the_figures_are_drawn(tmp_path):
    save(SMALL, tmp_path / "s.yaml")
    (figures := tmp_path / "results/test/figures").mkdir(parents=True)
    os.mkfifo(figures / ".drawn")  # drawing begins by reading this, and so waits for ever
    process = started("timeout", 300, "kmc-epr", "run", "s.yaml", cwd=tmp_path)
    try:
        assert any(line.startswith("Run lie") for line in process.stdout)
        assert not list(figures.glob("*.png"))
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.communicate()


@pytest.mark.workflow
def test_snakemakes_reports_still_print_and_start_nothing(tmp_path):
    save(ENDLESS | {"run": {"time": 1e7}}, tmp_path / "s.yaml")
    assert re.search(r"simulate +2", command("kmc-epr", "run", "s.yaml", "--", "-n", cwd=tmp_path))
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("option", ["-n", "--dag", "--unlock", "--report"])
def test_a_run_of_no_job_is_left_to_snakemake(option):
    assert arguments.read_request("1", False, []).is_watched
    assert not arguments.read_request("1", False, [option]).is_watched


@pytest.mark.parametrize(
    "words",
    [
        ["--profile", "generic"],
        ["--profile", "slurm"],
        ["--prof", "slurm"],
        ["--directory", "elsewhere"],
        ["--configfile", "other.yaml"],
        ["--cores", "97"],
        ["--config", "name=other"],
    ],
)
def test_an_option_may_be_joined_to_its_value(words):
    def meaning(words):
        asked = arguments.read_request(None, False, words)
        where = (asked.parsed.executor, asked.parsed.cores, asked.local_cores, asked.directory)
        return *where, asked.overrides, asked.is_watched

    assert meaning(["=".join(words)]) == meaning(words) != meaning([])


def test_a_value_that_mentions_a_profile_is_none():
    asked = arguments.read_request(None, False, ["--config", "name=a--profile"])
    assert asked.parsed.cores == arguments.read_request(None, False, []).parsed.cores


def test_the_options_that_run_no_job_are_snakemakes():
    assert {*arguments.REPORTS, *arguments.UPKEEP} <= vars(parse_args([])[1]).keys()


def test_an_unknown_option_is_named(tmp_path, capsys):
    assert main(["run", str(save(SMALL, tmp_path / "s.yaml")), "--", "--no-such"]) == 1
    assert capsys.readouterr().err.endswith("unrecognized arguments: --no-such\n")


@pytest.mark.workflow
def test_a_failure_shows_the_jobs_own_error_and_its_log(tmp_path):
    save(settings := study("ising"), tmp_path / "s.yaml")
    name = plan(settings).points[0].chains.name
    (tmp_path / "results/test/.partial").mkdir(parents=True)
    (tmp_path / f"results/test/.partial/{name}.zarr.unfinished").touch()
    lines = command("kmc-epr", "run", "s.yaml", cwd=tmp_path, succeeds=False).splitlines()[-4:]
    assert lines[0].startswith(f"kmc-epr: the job {name} failed: Not a directory")
    assert "Not a directory" in (tmp_path / lines[1].removeprefix("Its log is ")).read_text()


def test_without_a_jobs_word_a_failure_shows_snakemakes_last_lines(tmp_path):
    (log := tmp_path / "snakemake.log").write_text("early\n" + "\nNo rule to produce x\n" * 20)
    shown = str(failure(tmp_path, tmp_path, log, "Resume."))
    assert "Its last lines are:\n  No rule to produce x" in shown
    assert "early" not in shown


def busy_jobs(process, count=2):
    """The processes of a run's jobs, once they are inside their kernels."""

    def jobs():
        assert process.poll() is None, process.stdout.read()
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
            alive = [member for member in family if member.status() != "zombie"]
            found = [job for job in alive if "kmc_epr.run_job" in job.cmdline()]
            return len(found) == count and all(job.cpu_times().user > 2 for job in found) and found
        return None

    return wait_until(jobs, 120)


def have_ended(processes):
    with suppress(psutil.NoSuchProcess):
        return all(not p.is_running() or p.status() == "zombie" for p in processes)


@pytest.fixture
def endless(tmp_path):
    save(ENDLESS, tmp_path / "s.yaml")
    family = []

    def start(*words):
        process = started(*words, "--cores", 2, cwd=tmp_path)
        family.append(psutil.Process(process.pid))
        jobs = busy_jobs(process)
        family.extend(family[0].children(recursive=True))
        return process, jobs, family

    yield start
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()


@pytest.mark.workflow
def test_ctrl_z_pauses_every_job_and_ctrl_c_stops_them(endless):
    process, jobs, family = endless("kmc-epr", "run", "s.yaml")
    os.killpg(process.pid, signal.SIGTSTP)
    wait_until(lambda: all(p.status() == "stopped" for p in [family[0], *jobs]), 30)
    os.killpg(process.pid, signal.SIGCONT)
    wait_until(lambda: all(job.status() != "stopped" for job in jobs), 30)
    os.killpg(process.pid, signal.SIGINT)
    assert "Stopped. The same command resumes" in process.communicate(timeout=30)[0]
    assert process.returncode == 130
    wait_until(lambda: have_ended(family), 30)


@pytest.mark.workflow
def test_a_killed_run_leaves_no_process(endless):
    process, _, family = endless("kmc-epr", "run", "s.yaml")
    process.kill()
    wait_until(lambda: have_ended(family), 30)


@pytest.mark.workflow
def test_a_killed_job_is_named(endless):
    process, jobs, _ = endless("kmc-epr", "run", "s.yaml")
    for job in jobs:
        job.kill()
    assert "and 1 more failed: it ended without a word" in process.communicate(timeout=60)[0]


@pytest.mark.workflow
def test_a_live_plain_snakemake_holds_its_study_until_ctrl_c(endless, tmp_path):
    process, _, family = endless("snakemake", "-s", ROOT / "Snakefile", "--configfile", "s.yaml")
    assert "already running" in command("kmc-epr", "run", "s.yaml", cwd=tmp_path, succeeds=False)
    os.killpg(process.pid, signal.SIGINT)
    process.communicate(timeout=30)
    wait_until(lambda: have_ended(family), 30)


def test_the_time_left_follows_the_jobs_own_pace(tmp_path, monkeypatch, capsys):
    """Two jobs on one core, forecast at 1,000 s each, go half as fast."""
    jobs = [(job, replace(cost, seconds=1000)) for job, cost in plan(ENDLESS).jobs()]
    monkeypatch.setenv(RUN_VARIABLE, str(tmp_path))
    monkeypatch.setattr(status, "_log", "")
    (tmp_path / status.STATUS_FOLDER).mkdir()
    now = [0.0]
    monkeypatch.setattr(gauge.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    shown = gauge.Gauge(Forecast(jobs, Cost(1, 0, 0)), tmp_path, cores=1, is_shown=True)
    status.announce(f"{jobs[0][0].name}.log")
    for now[0] in range(0, 2001, 20):
        status.tell(now[0] / 2000, is_done=now[0] == 2000)
        shown.update()
    assert capsys.readouterr().err.splitlines() == [
        "20%: 0/2 jobs, about 53 min left",
        "40%: 0/2 jobs, about 40 min left",
    ]
