"""Builders that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import kmc_epr
from kmc_epr.execution.exact_job import run_exact_job
from kmc_epr.execution.sampling_job import run_sampling_job
from kmc_epr.methods.exact.state_space import colour_rates
from kmc_epr.methods.measure import Measure
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.quantities import find_burn_in, sampled_rows
from kmc_epr.results.request import summary_request
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
BIN = Path(sys.executable).parent
POTTS, REACTION = (
    {"kind": "custom", "file": str(ROOT / "config" / "models" / name)}
    for name in ("potts.py", "reaction.py")
)


def study(model="adsorption", shape=(8,), methods=("expansion",), run=None, **sweep):
    return {
        "name": "test",
        "model": {"kind": model} if isinstance(model, str) else model,
        "lattice": {"shape": list(shape)},
        "sweep": {"decomposition": "stripes", "scheme": "lie", "dt": 0.1} | sweep,
        "run": run or {},
        "methods": list(methods),
    }


def plan(settings):
    return plan_study(load_study(settings))


def job_of(settings):
    return plan(settings).points[0].chains


def custom_model(folder, source, **parameters):
    path = folder / "model.py"
    path.write_text(f"from math import *\nfrom kmc_epr import Model\n{source}", encoding="utf-8")
    return {"kind": "custom", "file": str(path), **parameters}


def start_of(job):
    return job.point.start_states(job.starts[0], np.random.SeedSequence(0))


def whole_space(job):
    """The system, its states and each colour's rates."""
    system = job.point.system()
    return system, *colour_rates(system.tables, system.lattice, start_of(job))


def measure_states(system, states, methods=("expansion",), reversible=True):
    measure = Measure(system, methods, reversible)
    return measure(np.array([measure.grid.pack(s.reshape(system.lattice.shape)) for s in states]))


def estimates(*studies):
    """{(method, quantity): Estimate} from these seeds' chains, as aggregation finds them."""
    traces, planned = [kmc_epr.simulate(s) for s in studies], plan(studies[0])
    draws = {name: np.concatenate([t[name].to_numpy() for t in traces]) for name in traces[0]}
    skip = max(find_burn_in(draws, traces[0].attrs["start"] * len(traces)), 1)
    point = planned.points[0]
    rows = sampled_rows(draws, skip, point.facts, point.point.dt, list(planned.model.states))
    return {(row.method, row.quantity): row.estimate for row in rows}


def near(estimate, truth):
    """Within about four standard errors."""
    return abs(estimate.value - truth) <= 2 * (estimate.ci_high - estimate.value)


def run_jobs(planned, folder):
    stores = {}
    for job, _ in planned.jobs():
        stores[job.name] = path = folder / "traces" / f"{job.name}.zarr"
        (run_exact_job if job.is_exact else run_sampling_job)(job, path, 1)
    return stores


def summarise(settings, folder):
    """A study's summary, without Snakemake."""
    planned = plan(settings)
    return aggregate(summary_request(planned), run_jobs(planned, folder))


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


def command(*arguments, cwd, succeeds=True, **variables):
    """Runs a command of this environment; returns all that it printed."""
    done = subprocess.run(
        list(map(str, arguments)), cwd=cwd, env=environment(**variables), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=900, check=False,
    )  # fmt: skip
    assert (done.returncode == 0) == succeeds, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout
