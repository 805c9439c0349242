"""Whole runs beside stand-ins for conda and for a scheduler."""

import os
import sys
import sysconfig

import pytest
from support import command, environment, save, study

pytestmark = pytest.mark.workflow

SETTINGS = study("ising", methods=["exact"], width=4)
RUN = ["kmc-epr", "run", "s.yaml", "--cores", 1, "--", "traces"]


def with_programs(folder, **bodies):
    """Writes these programs, and returns a PATH that has them."""
    save(SETTINGS, folder / "s.yaml")
    (folder / "bin").mkdir()
    for name, body in bodies.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / "bin" / name).chmod(0o755)
    return f"{folder / 'bin'}{os.pathsep}{environment()['PATH']}"


def test_under_conda_a_job_runs_its_environments_python(tmp_path):
    """That Python has our dependencies, but not our package."""
    command(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    (next(tmp_path.glob("env/lib/*/site-packages")) / "record.pth").write_text(
        f"{sysconfig.get_path('purelib')}\nimport sys; print(*sys.orig_argv, file=open('ran', 'a'))"
    )
    conda = f"""case $1 in
        info) echo '{{"conda_prefix": "{tmp_path}", "platform": "linux-64"}}' ;;
        --version) echo conda 25.1.1 ;;
        config) echo '{{"get": {{"channel_priority": "strict"}}}}' ;;
        env) while [ "$1" != --prefix ]; do shift; done; mkdir -p "$2" ;;
    esac"""
    path = with_programs(tmp_path, conda=conda, activate=f'PATH="{tmp_path}/env/bin:$PATH"')
    command(*RUN, "--use-conda", cwd=tmp_path, PATH=path)
    assert "kmc_epr.workflow.workers" in (tmp_path / "ran").read_text()
    assert list(tmp_path.glob("results/test/exact/*.zarr"))


def test_pbs_gets_short_jobs_as_one_submission_and_a_failed_one_loses_no_store(tmp_path):
    """The first submission does all its work, but PBS says that it ran out of time."""
    path = with_programs(
        tmp_path,
        qsub='echo "$@" >> asked; for script; do :; done; sh "$script" >&2; wc -l < asked',
        qstat='echo "job_state = F"; echo "Exit_status = $(($3 == 1 ? -29 : 0))"',
    )
    save(study("ising", seed=[1, 2]), tmp_path / "s.yaml")
    command(*RUN, "--profile", "pbs", "--seconds-between-status-checks", 1, cwd=tmp_path, PATH=path)
    first, second = (tmp_path / "asked").read_text().splitlines()
    assert "select=1:ncpus=1:mem=1024mb -l walltime=8:00" in first
    assert "mem=2048mb -l walltime=16:00" in second
    assert len(list(tmp_path.glob("results/test/traces/*.zarr"))) == 2
    logs = [log.read_text() for log in tmp_path.glob("results/test/logs/stripes*.log")]
    assert logs == ["", ""], "the second submission had nothing to run"
