"""Mishaps on a cluster. test_cluster.py runs these beside a real Slurm."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from program_support import LAUNCHER, decay
from support import (
    ROOT,
    command,
    custom_model,
    plan,
    save,
    started,
    study,
    wait_until,
    write_results,
)
from test_rounds import hops

import kmc_epr

SLURM = [
    *("--slurm-status-command", "squeue", "--seconds-between-status-checks", 1),
    *("--slurm-init-seconds-before-status-checks", 1, "--retries", 0),
]
RUN = ["kmc-epr", "run", "s.yaml", "--cores", 2, "--", "--profile", "slurm", *SLURM]
MODEL = """model = Model(states=["empty", "A"])
model.move("empty", "A")(lambda site, p: 1.0)
model.move("A", "empty")(lambda site, p: 2.0 ** -site.count("A"))"""


def queued():
    return command("squeue", "--noheader", cwd=".").splitlines()


def submissions():
    log = Path(os.environ["SLURM_STATE"], "completed.log")
    return log.read_text().splitlines() if log.exists() else []


def set_partition(state):
    command("scontrol", "update", "PartitionName=main", f"State={state}", cwd=".")


@pytest.fixture
def held(tmp_path):
    """A study with files of the user's, and a queue in which its jobs will wait."""
    np.save(tmp_path / "start.npy", np.arange(8) % 2)
    run = {"time": 200, "start": ["start.npy", "random"]}
    settings = study(custom_model(tmp_path, MODEL), [8], ["expansion", "exact"], run, seed=[1, 2])
    save(settings | {"figures": {"dpi": 30}}, tmp_path / "s.yaml")
    set_partition("DOWN")
    yield tmp_path
    set_partition("UP")


def edit_all(folder):
    save(study("ising", dt=0.5), folder / "s.yaml")
    (folder / "model.py").write_text("half an edit")
    (folder / "start.npy").unlink()


def test_finished_jobs_survive_a_failure_in_their_group(tmp_path):
    save(settings := study("ising", seed=[1, 2, 3, 4]), tmp_path / "s.yaml")
    results, bad = tmp_path / "results" / "test", plan(settings).points[0].chains.name
    (results / ".partial").mkdir(parents=True)
    (obstacle := results / ".partial" / f"{bad}.zarr.unfinished").touch()
    assert f"the job {bad} failed" in command(*RUN, cwd=tmp_path, succeeds=False)
    written = {file.stat().st_mtime_ns for file in results.glob(".partial/*.spare/A/0.0")}
    obstacle.unlink()
    command(*RUN, "--until", "traces", cwd=tmp_path)
    assert written <= {file.stat().st_mtime_ns for file in results.glob("traces/*.zarr/A/0.0")}
    assert len(list(results.glob("traces/*.zarr"))) == 4


def test_what_a_killed_runs_jobs_finish_is_kept_and_no_edit_reaches_them(held):
    local, before = write_results(held / "s.yaml", held / "local"), len(submissions())
    killed = started(*RUN, cwd=held)
    wait_until(queued, 60)
    killed.kill()
    killed.wait()
    files = {path: path.read_bytes() for path in held.iterdir() if path.is_file()}
    edit_all(held)
    set_partition("UP")
    wait_until(lambda: not queued())
    written = {file: file.stat().st_mtime_ns for file in held.glob("results/*/*/*.zarr/.zattrs")}
    assert len(written) == 3 and len(submissions()) == before + 1, "they are one group"

    for path, content in files.items():
        path.write_bytes(content)
    assert "Run lie on stripes" in command(*RUN, cwd=held)
    assert written == {file: file.stat().st_mtime_ns for file in written}
    assert not list(held.glob("results/test/.partial/*.spare"))
    xr.testing.assert_identical(kmc_epr.open_store(held / "results/test"), local)


def test_a_job_that_slurm_ends_goes_on_from_its_checkpoint(tmp_path):
    save(study("ising", [256, 256], run={"time": 4e4, "sample_every": 100}), tmp_path / "s.yaml")
    process = started(*RUN, "--retries", 1, "--until", "traces", cwd=tmp_path)
    wait_until(lambda: list(tmp_path.glob("results/test/.partial/*/chain0.npz")))
    job = queued()[0].split()[0]
    # Slurm looks at time limits only twice a minute, and the job must not finish meanwhile.
    command("scancel", "--signal", "STOP", job, cwd=".")
    command("scontrol", "update", f"JobId={job}", "EndTime=now", cwd=".")
    printed = process.communicate()[0]
    assert process.returncode == 0, printed
    assert "resumes" in next(tmp_path.glob("results/test/logs/stripes*.log")).read_text()


def test_plain_snakemakes_jobs_are_safe_from_edits_too(held):
    options = ["--configfile", "s.yaml", "--profile", ROOT / "workflow/profiles/slurm", *SLURM]
    process = started("snakemake", "traces", "-c2", "-s", ROOT / "Snakefile", *options, cwd=held)
    wait_until(queued, 60)
    edit_all(held)
    set_partition("UP")
    printed = process.communicate()[0]
    assert process.returncode == 0, printed
    assert len(list(held.glob("results/test/traces/*dt0.1-*.zarr"))) == 2


def test_ctrl_c_empties_the_queue(held):
    process = started(*RUN, cwd=held)
    wait_until(queued, 60)
    os.killpg(process.pid, signal.SIGINT)
    assert "The same command resumes" in process.communicate()[0]
    assert not queued()


def test_rounds_give_the_local_results(tmp_path):
    settings = hops("9%", chains=8, most=16)
    save(settings, tmp_path / "s.yaml")
    command(*RUN, "--until", "summary", cwd=tmp_path)
    xr.testing.assert_equal(kmc_epr.open_store(tmp_path / "results/test"), kmc_epr.sweep(settings))


def test_a_programs_runs_ask_for_their_ranks(tmp_path):
    launcher = 'sh -c \'test -n "$SLURM_TASKS_PER_NODE" && srun --ntasks {ranks} "$@"\' mpirun'
    model, run = {"launcher": launcher}, {"chains": 4}
    save(
        settings := decay(tmp_path, model=model, run=run, ranks=[1, 2], nstop=1),
        tmp_path / "s.yaml",
    )
    command(*RUN, "--until", "summary", cwd=tmp_path)
    log = (tmp_path / "results/decay/logs/snakemake.log").read_text()
    assert log.count("tasks=2") == 1, "only the job on two ranks asks for them"
    settings["model"]["launcher"] = LAUNCHER
    xr.testing.assert_equal(kmc_epr.open_store(tmp_path / "results/decay"), kmc_epr.sweep(settings))
