"""A seed keeps its numbers and a job its name, so that stored traces stay valid.

If a change of the numbers is meant, raise NUMERICS_VERSION so that old traces rerun, and pin the
new ones with `python tests/test_pinned.py`.
"""

import json
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from support import DATA, POTTS, REACTION, job_of, lattice, study, summarise

import kmc_epr
from kmc_epr.summary.tables import estimates_table

PINS = DATA / "pinned.json"
BOND = {"kind": "kawasaki", "hop_owner": "bond"}
COLD = {"kind": "ising", "temperature": 0.6}
GRAINS = {"kind": "potts", "states": 20, "temperature": 0.5}
ANY_LABEL = {"kind": "potts", "states": 4, "temperature": 1.0, "moves": "any"}
TRANSIENT = {"regime": "transient", "time": 3, "chains": 4}
QUICK_SURVEY = {"budget": 0.3}
SECTORS = {"decomposition": "sectors", "width": 4}


def case(model, shape, methods=("expansion",), time=10, run=None, **sweep):
    run = {"time": time, "sample_every": 1, "start": "random"} | (run or {})
    return study(model, shape, methods, run, **sweep)


def by_nstop(*arguments, nstop=1, **keywords):
    settings = case(*arguments, nstop=nstop, **keywords)
    del settings["sweep"]["dt"]
    return settings


CASES = {
    "adsorption": case("adsorption", [200], ["expansion", "printed"], 100, scheme="strang"),
    "ising": case("ising", [24, 12], decomposition="sectors", cells=4, scheme="random_lie"),
    "cold": case(COLD, [16, 16], time=300, decomposition="blocks", scheme="strang"),
    "cubic": case("ising", [8, 4, 12], decomposition="blocks", width=2, scheme="strang"),
    "lanes": case("ising", [240, 600], (), decomposition="blocks", width=20, dt=1),
    "hop lanes": case("kawasaki", [180, 180], (), decomposition="sectors", width=10, dt=0.5),
    "sparse": case("ising", [8], dt=1e-3),
    "bond": case(BOND, [12, 6], width=3, scheme="strang"),
    "corners": case("exclusion", [8, 8, 4], decomposition="blocks", width=2),
    "cold hops": case({"kind": "kawasaki", "temperature": 0.3}, [12, 12], time=300, width=3),
    "potts": case(POTTS, [12, 12], ["expansion", "direct"], decomposition="blocks", width=2),
    "reaction": case(REACTION, [12, 6], width=3),
    "grains": case(GRAINS, [16, 16], **SECTORS),
    "any label": case(ANY_LABEL, [16, 16], scheme="strang", **SECTORS),
    "grain lanes": case(GRAINS, [512, 256], (), 2, decomposition="sectors", width=32),
    "grains by nstop": by_nstop(GRAINS, [16, 16], ["bias"], run=TRANSIENT, **SECTORS),
    "ising by nstop": by_nstop("ising", [16, 16], ["expansion", "bias"], 30, **SECTORS),
    "hops by nstop": by_nstop("kawasaki", [16, 16], (), scheme="random_lie", **SECTORS),
    "transient": case("adsorption", [16, 16], ["expansion", "bias"], run=TRANSIENT, **SECTORS),
    "serial": case("ising", [16, 16], (), scheme="serial"),
    "bias": case(REACTION, [12, 6], ["bias"], 40, width=3),
    "honeycomb": case("ising", lattice("honeycomb", [8, 8]), ["expansion", "bias"], **SECTORS),
    "open sides": case("kawasaki", lattice("sq/4n", [12, 8], [False, True]), **SECTORS),
    "open grains": case(GRAINS, lattice("tri", [8, 8], [True, False]), **SECTORS),
    "boxes": case("ising", [16, 16], ["boxes"], run=QUICK_SURVEY, **SECTORS),
    "hop boxes": case(BOND, [16, 16], ["boxes"], run=QUICK_SURVEY, **SECTORS),
    "grain boxes": case(GRAINS, [16, 16], ["boxes"], run=QUICK_SURVEY | TRANSIENT, **SECTORS),
    "exact": case("ising", [6], ["exact"], width=3),
    "exact grains": case(ANY_LABEL, [4], ["exact"], width=2),
}
STEPS_AND_SEEDS = {"dt": [0.5, 1], "scheme": ["lie", "serial"], "seed": [1, 2]}
SUMMARIES = {
    "stationary summary": case("adsorption", [8], ["expansion", "bias"], 60, **STEPS_AND_SEEDS),
    "transient summary": case("exclusion", [8], ["bias", "exact"], 3, TRANSIENT, **STEPS_AND_SEEDS),
    "grain summary": by_nstop(GRAINS, [16, 16], ["bias"], 3, TRANSIENT, nstop=[1, 4], **SECTORS),
}


def total(values):
    return np.nansum(values, dtype=float).item()


def measure(settings):
    trace = kmc_epr.simulate(settings)
    found = {name: total(trace[name].to_numpy()) for name in trace}
    found["final_state"] = zlib.crc32(trace["final_state"].to_numpy())
    return found | {"events": trace.attrs["events"], "numerics": trace.attrs["numerics_version"]}


def name_of(settings):
    """A custom model's name holds a digest of its file, which may change."""
    return job_of(settings).name if settings["model"]["kind"] != "custom" else None


def measure_summary(settings, folder):
    summary = summarise(settings, folder)
    numbers = (name for name in summary if summary[name].dtype.kind in "fib")
    labels = estimates_table(summary)[["method", "quantity", "status", "flag"]].to_numpy()
    found = {name: total(summary[name].to_numpy()) for name in numbers}
    return found | {"rows": zlib.crc32(json.dumps(labels.tolist()).encode())}


@pytest.mark.parametrize("name", CASES)
def test_a_seed_keeps_its_numbers(name):
    pinned = json.loads(PINS.read_text())[name]
    assert name_of(CASES[name]) == pinned.pop("job")
    # An exact zero comes out as rounding error, which differs from one processor to the next.
    assert measure(CASES[name]) == pytest.approx(pinned, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_study_keeps_its_summary(name, tmp_path):
    pinned = json.loads(PINS.read_text())[name]
    assert measure_summary(SUMMARIES[name], tmp_path) == pytest.approx(pinned, rel=1e-11)


if __name__ == "__main__":
    pins = {name: measure(s) | {"job": name_of(s)} for name, s in CASES.items()}
    for name, settings in SUMMARIES.items():
        with tempfile.TemporaryDirectory() as folder:
            pins[name] = measure_summary(settings, Path(folder))
    rows = (f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in pins.items())
    PINS.write_text("{\n" + ",\n".join(rows) + "\n}\n")
