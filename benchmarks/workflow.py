"""`make bench-workflow`: planning, aggregation and crashes. docs/performance.md has the method."""

import json
import os
import pickle
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from timing import interleaved, peak_mb, show

from kmc_epr.run.jobs import run_job
from kmc_epr.study.lattice_plan import plan_lattice
from kmc_epr.study.loading import load_study

KILLS = 20


def grid_study(temperatures: int) -> dict:
    """A hundred jobs per temperature, each with the paper's 201 samples and width."""
    return {
        "name": "grid",
        "model": {"kind": "ising", "temperature": [2 + t / 50 for t in range(temperatures)]},
        "lattice": {"shape": [20, 20]},
        "sweep": {
            "decomposition": ["blocks", "stripes"],
            "width": 10,
            "dt": [0.001, 0.01, 0.05, 0.1, 0.5],
            "seed": [1, 2, 3, 4, 5],
        },
    }


def start_run(folder: Path, study: dict, *arguments: str) -> subprocess.Popen:
    folder.mkdir(exist_ok=True)
    (folder / "study.json").write_text(json.dumps(study))
    command = [sys.executable, "-m", "kmc_epr", "run", "study.json", "--cores", "2", *arguments]
    with (folder / "output.log").open("a") as log:
        return subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, start_new_session=True)


def run_to_end(folder: Path, study: dict, *arguments: str) -> None:
    if start_run(folder, study, *arguments).wait():
        sys.exit((folder / "output.log").read_text()[-3000:])


BARE_SNAKEFILE = """
rule all:
    input: expand("{n}.out", n=range(10_000))
rule touch:
    output: "{n}.out"
    shell: "touch {output}"
"""


def planning(folder: Path) -> None:
    folder.mkdir()
    (folder / "Snakefile").write_text(BARE_SNAKEFILE)
    bare = [sys.executable, "-m", "snakemake", "--cores", "2", "--dry-run"]
    ours, least = interleaved(
        [
            partial(run_to_end, folder, grid_study(100), "--", "--dry-run"),
            partial(subprocess.run, bare, cwd=folder, check=True, capture_output=True),
        ],
        repeats=3,
    )
    show("A dry run of 10,000 jobs", f"{ours:.1f} s, {ours / least:.2f}× a bare workflow", "< 30 s")


def aggregate_once(folder: Path, temperatures: int) -> tuple[float, float]:
    plan = plan_lattice(load_study(grid_study(temperatures)))
    # Only the first temperature is simulated; the others get copies under their own names.
    jobs = plan.first_stage.jobs
    for number, job in enumerate(jobs):
        if number < 100:
            run_job(job, folder)
        elif not (store := folder / job.store).exists():
            attributes = shutil.copytree(folder / jobs[number % 100].store, store) / ".zattrs"
            renamed = json.loads(attributes.read_text()) | {"job": job.name}
            attributes.write_text(json.dumps(renamed))
    (folder / "stage.pickle").write_bytes(pickle.dumps(plan.first_stage))
    code = """import pathlib, pickle
from kmc_epr.summary.output import write_summary
write_summary(pickle.loads(pathlib.Path("stage.pickle").read_bytes()), pathlib.Path())"""
    began = time.perf_counter()
    memory = peak_mb(code, folder)
    return time.perf_counter() - began, memory


def aggregation(folder: Path) -> None:
    folder.mkdir()
    (small, small_mb), (large, large_mb) = (aggregate_once(folder, count) for count in (10, 100))
    show("Aggregating 1,000 jobs", f"{small:.1f} s, {small_mb:.0f} MB", "< 30 s, 1 GB")
    ratios = f"{large / small:.1f}× the time, {large_mb / small_mb:.1f}× the memory"
    show("Aggregating 10,000 jobs", ratios, "about 10× at most")


def crashes(folder: Path) -> bool:
    study = {
        "name": "kills",
        "model": {"kind": "ising"},
        "lattice": {"shape": [128, 128]},
        "sweep": {"dt": [0.1, 0.5], "seed": [1, 2]},
        "run": {"time": 25_000, "start": ["full", "random"]},
    }
    folder.mkdir()
    run_to_end(folder / "clean", study)
    moments, kills = random.Random(0), 0
    while kills < KILLS:
        process = start_run(folder / "killed", study)
        with suppress(subprocess.TimeoutExpired):
            process.wait(moments.uniform(1, 14))
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            kills += 1
        elif process.returncode:
            sys.exit((folder / "killed" / "output.log").read_text()[-3000:])
        else:  # finished early: redo the summary, so that kills strike its stages too
            shutil.rmtree(folder / "killed/results/kills/summary.zarr")
    run_to_end(folder / "killed", study)
    clean, killed = (folder / name / "results" / "kills" for name in ("clean", "killed"))
    same = all(
        (clean / n).read_bytes() == (killed / n).read_bytes()
        for n in ("summary.csv", "profile.csv")
    )
    resumed = sum(log.read_text().count("resumes") for log in killed.glob("logs/*"))
    measured = f"{'the same' if same else 'A DIFFERENT'} summary, {resumed}+ chains resumed"
    show(f"After {KILLS} kills and restarts", measured, "the same")
    return same


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["planning", "aggregation", "crashes"]
    parts = {"planning": planning, "aggregation": aggregation, "crashes": crashes}
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = [parts[name](Path(scratch) / name) for name in chosen]
    sys.exit(False in outcomes)
