"""A seed keeps its numbers and a job its name, so that stored traces stay valid.

If a change of the numbers is meant, raise NUMERICS_VERSION so that old traces rerun, and pin the
new ones with `python tests/test_pinned.py`.
"""

import json
import zlib

import pytest
from support import DATA, POTTS, REACTION, job_of, study

import kmc_epr

PINS = DATA / "pinned.json"
BOND = {"kind": "kawasaki", "hop_owner": "bond"}
COLD = {"kind": "ising", "temperature": 0.6}


def case(model, shape, methods=("expansion",), time=10, **sweep):
    return study(
        model, shape, methods, {"time": time, "sample_every": 1, "start": "random"}, **sweep
    )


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
}


def measure(settings):
    trace = kmc_epr.simulate(settings)
    found = {name: trace[name].to_numpy().sum(dtype=float).item() for name in trace}
    found["final_state"] = zlib.crc32(trace["final_state"].to_numpy())
    return found | {"events": trace.attrs["events"], "numerics": trace.attrs["numerics_version"]}


def name_of(settings):
    """A custom model's name holds a digest of its file, which may change."""
    return job_of(settings).name if settings["model"]["kind"] != "custom" else None


@pytest.mark.parametrize("name", CASES)
def test_a_seed_keeps_its_numbers(name):
    pinned = json.loads(PINS.read_text())[name]
    assert name_of(CASES[name]) == pinned.pop("job")
    assert measure(CASES[name]) == pytest.approx(pinned, rel=1e-11, abs=1e-20)


if __name__ == "__main__":
    pins = {name: measure(s) | {"job": name_of(s)} for name, s in CASES.items()}
    rows = (f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in pins.items())
    PINS.write_text("{\n" + ",\n".join(rows) + "\n}\n")
