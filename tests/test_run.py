"""`kmc-epr run` as a user sees it: its lines, its failures, Ctrl-C, and a study already running."""

import os
import pty
import re
import signal
import subprocess
import termios
from contextlib import suppress

import psutil
import pytest
from snakemake.cli import parse_args
from support import ROOT, command, environment, plan, save, started, study, wait_until

from kmc_epr.cli import main, run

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
    assert re.search(r"\r +\d+%\|.*\| \d+/\d+ \[\d\d:\d\d<\d\d:\d\d", shown)
    assert shown.count("\n") < 24
    ending = shown.rpartition("\r")[2].strip()
    verdict, warnings, report = ending.split("\n\n")
    assert verdict.startswith("Run lie on stripes") and "sector" not in verdict, "cells conflict"
    assert warnings.startswith("warning: stripes of width 1 cannot run in parallel")
    assert report == "The report is results/test/report.html"
    assert "localrule solve" in (tmp_path / "results/test/logs/snakemake.log").read_text()

    again = command("kmc-epr", "run", "s.yaml", "--verbose", cwd=tmp_path)
    assert "Nothing to be done" in again
    assert again.strip().endswith(ending)
    other = ["--", "traces", "--config", "model={density: 0.25}"]
    assert "Run lie" not in (printed := command("kmc-epr", "run", "s.yaml", *other, cwd=tmp_path))
    assert "2 particles" in printed


@pytest.mark.workflow
def test_the_verdict_comes_before_the_report_is_written(tmp_path):
    save(SMALL, tmp_path / "s.yaml")
    (figures := tmp_path / "results/test/figures").mkdir(parents=True)
    os.mkfifo(figures / ".drawn")  # the page's job reads this, and so waits for ever
    process = started("timeout", 300, "kmc-epr", "run", "s.yaml", cwd=tmp_path)
    try:
        assert any(line.startswith("Run lie") for line in process.stdout)
        assert not (figures.parent / "report.html").exists()
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.communicate()


@pytest.mark.workflow
def test_snakemakes_reports_still_print_and_start_nothing(tmp_path):
    save(ENDLESS | {"run": {"time": 1e7}}, tmp_path / "s.yaml")
    assert re.search(r"simulate +2", command("kmc-epr", "run", "s.yaml", "--", "-n", cwd=tmp_path))
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("name", ["slurm", "lsf", "sge", "pbs"])
@pytest.mark.workflow
def test_each_clusters_profile_packs_short_jobs_and_leaves_long_ones_alone(tmp_path, name):
    save(study(seed=list(range(20)), dt=[0.1, 1]), tmp_path / "short.yaml")
    save(ENDLESS, tmp_path / "long.yaml")
    short, long = (
        command("kmc-epr", "run", path, "--", "-n", f"--profile={name}", cwd=tmp_path)
        for path in ("short.yaml", "long.yaml")
    )
    assert (short.count("Group job short_jobs"), long.count("Group job")) == (3, 0)


def test_the_options_that_run_no_job_are_snakemakes():
    assert {*run.REPORTS, *run.UPKEEP} <= vars(parse_args([])[1]).keys()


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


@pytest.mark.workflow
def test_without_a_jobs_word_a_failure_shows_snakemakes_last_lines(tmp_path):
    save(SMALL, tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", "--", "nothing", cwd=tmp_path, succeeds=False)
    assert re.search(r"(?s)Its last lines are:.*No rule to produce nothing", printed)


def busy_jobs(process, count=2):
    """The processes of a run's jobs, once they are inside their kernels."""

    def jobs():
        assert process.poll() is None, process.stdout.read()
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
            alive = [member for member in family if member.status() != "zombie"]
            found = [job for job in alive if "--multiprocessing-fork" in job.cmdline()]
            return len(found) == count and all(job.cpu_times().user > 3 for job in found) and found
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
