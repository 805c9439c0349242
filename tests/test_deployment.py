"""Whole runs beside stand-ins for conda and for a scheduler."""

import os
import signal
import sys
import sysconfig

import pytest
from support import command, environment, save, started, study, wait_until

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
    assert "kmc_epr.run_job" in (tmp_path / "ran").read_text()
    assert list(tmp_path.glob("results/test/exact/*.zarr"))


def test_a_restart_finds_the_generic_profiles_job_and_ctrl_c_cancels_it(tmp_path):
    path = with_programs(
        tmp_path,
        qsub="cat > /dev/null; echo 7.head | tee -a queue",
        qstat='echo "job_state = Q"',
        qdel='echo "$@" > cancelled',
    )
    run, variables = [*RUN, "--profile", "generic"], {"PATH": path, "KMC_EPR_SCHEDULER": "pbs"}
    killed = started(*run, cwd=tmp_path, **variables)
    wait_until(lambda: any(ids.read_text() for ids in tmp_path.glob(".snakemake/**/submitted")))
    killed.kill()
    killed.wait()
    again = started(*run, cwd=tmp_path, **variables)
    assert any(line.startswith("Waiting for 1 submission(s)") for line in again.stdout)
    os.killpg(again.pid, signal.SIGINT)
    assert "The same command resumes" in again.communicate(timeout=60)[0]
    assert (tmp_path / "queue").read_text() == (tmp_path / "cancelled").read_text() == "7.head\n"
