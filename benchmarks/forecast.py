"""The pilot's prediction for a job over the time that it then takes, both on one core."""

import sys
import time

from kmc_epr.methods.expansion.routes import tabulate_routes
from kmc_epr.run.pilot import piloted
from kmc_epr.run.sampling import sample_in_memory
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study

FACTOR = 3
ISING, KAWASAKI = {"kind": "ising"}, {"kind": "kawasaki"}
TRANSIENT = {"regime": "transient"}


def study(model, shape, run, methods=("expansion",), kind=None, **sweep):
    step = {} if "nstop" in sweep else {"dt": 0.1}
    return {
        "model": model,
        "lattice": {"shape": shape, "kind": kind},
        "sweep": {"scheme": "lie"} | step | sweep,
        "run": run,
        "methods": list(methods),
    }


def potts(**parameters):
    return {"kind": "potts"} | parameters


CASES = {
    "stiff adsorption": study({"kind": "adsorption", "c1": 1e12}, "16x16", {}),
    "cold Ising": study(ISING | {"temperature": 0.5}, "256x256", {"time": 20_000}, width=16),
    "direct": study({"kind": "adsorption"}, "24x24", {"time": 2000}, ["direct"], dt=1, width=3),
    "direct, large": study(ISING, "90x90", {"time": 100}, ["direct"], dt=1, width=3),
    "Ising, long": study(ISING, "100x100", {"time": 50_000}),
    "Ising, large": study(ISING, "2048x2048", {"time": 50}, scheme="strang", width=16),
    "Ising, small step": study(ISING, "512x512", {"time": 500}, [], dt=1e-5, width=16),
    "Ising, quenched": study(
        ISING | {"temperature": 0.5}, "512x512", {"time": 20_000, "start": "random"}, [], width=16
    ),
    "Ising, long quench": study(
        ISING | {"temperature": 0.5}, "1024x1024", {"time": 60_000, "start": "random"}, [], width=16
    ),
    "Ising, nstop": study(ISING, "256x256", {"time": 1000}, [], nstop=1, cells="4x4"),
    "Kawasaki, strang": study(
        KAWASAKI, "40x40", {"time": 20, "sample_every": 0.5}, scheme="strang"
    ),
    "Kawasaki, tri": study(KAWASAKI, "64x32", {"time": 100}, kind="tri", width=8),
    "Potts, cold": study(potts(), "1024x1024", TRANSIENT | {"time": 200}, kind="sq/8n", width=64),
    "Potts, hot": study(
        potts(moves="any", temperature=1.5), "128x128", {"time": 20}, [], "sq/8n", width=32
    ),
    "Potts, many states": study(
        potts(moves="any", states=10_000), "128x128", TRANSIENT, ["bias"], "sq/8n", width=32
    ),
    "Potts, 3-D": study(
        potts(), "64x64x64", TRANSIENT | {"time": 30}, ["bias"], "sc/26n", nstop=1, cells="2x2x2"
    ),
    "many short chains": study(ISING, "16x16", TRANSIENT | {"time": 5, "chains": 500}, ["bias"]),
}


def predicted_and_measured(name):
    job, cost = plan_study(load_study(CASES[name])).points[0].jobs[0]
    predicted = piloted([(job, cost)])[0][1].work_seconds
    tabulate_routes.cache_clear()  # a real job does not inherit the pilot's
    began = time.process_time()
    sample_in_memory(job, 1, range(job.chain_count))
    return cost.work_seconds, predicted, time.process_time() - began


def main():
    print(f"{'case':20}{'formula':>10}{'pilot':>10}{'measured':>10}{'ratio':>7}")
    ratios = []
    for name in sys.argv[1:] or CASES:
        formula, predicted, measured = predicted_and_measured(name)
        ratios.append(predicted / measured)
        print(
            f"{name:20}{formula:10.3g}{predicted:10.3g}{measured:10.3g}{ratios[-1]:7.2f}",
            flush=True,
        )
    sys.exit(not all(1 / FACTOR <= ratio <= FACTOR for ratio in ratios))


if __name__ == "__main__":
    main()
