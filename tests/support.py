"""Builders that the tests share."""

import errno
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import kmc_epr
from kmc_epr.methods.exact.solver import solve
from kmc_epr.methods.exact.state_space import colour_rates
from kmc_epr.methods.registry import watchers
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.writing import write_report
from kmc_epr.run import chains as checkpoints
from kmc_epr.run.chains import run_chains
from kmc_epr.run.jobs import run_job, survey_point
from kmc_epr.run.sampling import observer_of_all
from kmc_epr.simulator.frames import Ends
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.lattice_plan import plan_lattice
from kmc_epr.study.loading import load_study
from kmc_epr.summary.comparison import summarise_setup
from kmc_epr.summary.output import summary_of, write_summary
from kmc_epr.summary.simulated import Simulator
from kmc_epr.verdict.ranking import rank_options

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
BIN = Path(sys.executable).parent
POTTS, REACTION = (
    {"kind": "custom", "file": str(ROOT / "config" / "models" / name)}
    for name in ("potts.py", "reaction.py")
)


def lattice(kind, shape, periodic=True):
    """Stands in for `shape` in `study`."""
    return {"kind": kind, "shape": shape, "periodic": periodic}


def study(model="adsorption", shape=(8,), methods=("expansion",), run=None, **sweep):
    return {
        "name": "test",
        "model": {"kind": model} if isinstance(model, str) else model,
        "lattice": shape if isinstance(shape, dict) else {"shape": list(shape)},
        "sweep": {"decomposition": "stripes", "scheme": "lie", "dt": 0.1} | sweep,
        "run": run or {},
        "methods": list(methods),
    }


def plan(settings):
    return plan_lattice(load_study(settings))


def job_of(settings):
    return plan(settings).points[0].chains


def custom_model(folder, source, **parameters):
    path = folder / "model.py"
    path.write_text(f"from math import *\nfrom kmc_epr import Model\n{source}", encoding="utf-8")
    return {"kind": "custom", "file": str(path), **parameters}


def potts(folder, states, **parameters):
    """The example's rates, with any number of states."""
    source = Path(POTTS["file"]).read_text()
    source = source.replace('["red", "green", "blue"]', str(list("abcdefgh"[:states])))
    return custom_model(folder, source, **parameters)


def start_of(job):
    return job.starts[0].states(job.point)


def solution(job):
    return solve(job.point.system(), start_of(job))


def whole_space(job):
    """The system, its states and each colour's rates."""
    system = job.point.system()
    return system, *colour_rates(system, start_of(job))


def frames_of(system, states):
    return np.array([grid_for(system).pack(own) for own in states])


def measure_states(system, states, methods=("expansion",)):
    return observer_of_all(watchers(methods, system), system)(frames_of(system, states))


def estimates(*studies):
    """{(method, quantity): Estimate} from these seeds' chains, by the product's own pooling."""
    seeds = [settings["sweep"].get("seed", 1) for settings in studies]
    planned = plan(studies[0] | {"sweep": studies[0]["sweep"] | {"seed": seeds}})
    traces = {job_of(settings).name: kmc_epr.simulate(settings) for settings in studies}

    def load(job):
        return {name: values.to_numpy() for name, values in traces[job.name].variables.items()
                if "time" in values.dims or name == "position"}, {}  # fmt: skip

    point = replace(planned.points[0], jobs=[j for j in planned.points[0].jobs if j.runs_chains])
    source = Simulator(replace(planned.first_stage, points=[point]), load)
    rows = summarise_setup(source, source.outline.setups[0]).rows
    return {(row.method, row.quantity): row.estimate for row in rows}


def near(estimate, truth, error=0):
    """Within about four standard errors, with `error` that of the truth."""
    half_width = estimate.ci_high - estimate.value
    assert 0 < half_width < abs(truth) / 2, f"{estimate} is too vague to be near or far"
    return abs(estimate.value - truth) <= np.hypot(2 * half_width, 4 * error)


def run_jobs(planned, folder):
    for job in planned.first_stage.jobs:
        run_job(job, folder)
    return {job.name: folder / job.store for job in planned.first_stage.jobs}


def run_until_the_disk_is_full(job, path, checkpoints_saved):
    real_save, allowed = np.savez, iter(range(checkpoints_saved))

    def save_until_full(*arguments, **arrays):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        real_save(*arguments, **arrays)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(checkpoints, "LONGEST_INTERVAL", 0)
        patch.setattr(np, "savez", save_until_full)
        run_chains(job, path, 1)


def summarise(settings, folder):
    """A study's summary, without Snakemake."""
    run_jobs(planned := plan(settings), folder)
    return summary_of(planned.first_stage, folder)


def write_results(settings, folder):
    """A study's results folder up to the summary, without Snakemake. Returns the summary."""
    run_jobs(planned := plan(settings), folder)
    write_summary(planned.first_stage, folder)
    return kmc_epr.open_store(folder / "summary.zarr")


def run_to_report(settings, folder):
    """Every stage of the workflow, without Snakemake. Returns the verdicts."""
    planned = plan(settings)
    write_results(settings, folder)
    report_settings = ReportSettings.of(planned).model_copy(update={"dpi": 30})
    return write_report(folder, report_settings).verdicts


def ranked(summary, tolerance, quantity="epr", folder=None):
    """Each system's ranking by the entropy rates."""
    return rank_options(summary, Criterion(tolerance=tolerance, quantity=quantity), folder)


def verdict(summary, **flags):
    """The first system's lines, and its best option, as `advise --json` has them."""
    system = kmc_epr.advise(summary, **flags).systems[0]
    lines = system["recommendation"].splitlines()
    assert len(lines) <= 8
    return lines, system["options"][0]


def surveyed(settings):
    """{quantity: Finding} from the surveyor of a study of one point."""
    job = next(job for job in plan(settings).first_stage.jobs if job.surveyor)
    states = kmc_epr.simulate(settings | {"methods": []})["final_state"].to_numpy()
    return survey_point(job, Ends(states, job.steps * job.point.dt))


def reference(name):
    return pd.read_csv(DATA / name, dtype={"shape": str}).to_dict("records")


def reference_study(row, **more):
    model = {"kind": row["model"]}
    if row["model"] == "exclusion":
        model |= {"particles": int(row["particles"]), "hop_owner": row["hop_owner"]}
    sweep = {key: row[key] for key in ("decomposition", "width", "scheme", "dt") if key in row}
    return study(model, row["shape"].split("x"), **sweep, **more)


def row_id(row):
    keys = ("model", "shape", "hop_owner", "scheme", "dt")
    return "-".join(str(row[key]) for key in keys if pd.notna(row.get(key)))


def save(settings, path):
    path.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return path


def environment(**more):
    return os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | more


def wait_until(condition, seconds=300):
    """The limit only keeps a broken test from hanging."""
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.05)
    return found


def started(*arguments, cwd, **variables):
    """A command that runs on, in a process group of its own as under a shell."""
    return subprocess.Popen(
        list(map(str, arguments)), cwd=cwd, env=environment(**variables), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip


def command(*arguments, cwd, succeeds=True, **variables):
    """Runs a command of this environment; returns all that it printed."""
    done = subprocess.run(
        list(map(str, arguments)), cwd=cwd, env=environment(**variables), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=900, check=False,
    )  # fmt: skip
    assert (done.returncode == 0) == succeeds, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout
