"""`make verify`: the intervals cover the true values as often as they claim to."""

import numpy as np
import pytest
from support import estimates, reference, study

pytestmark = pytest.mark.verify

REPEATS = 200  # enough that chance alone seldom leaves the range 90% to 99%
PAPER = {(row["decomposition"], row["scheme"]): row for row in reference("paper.csv")}


def check_coverage(label, found, truth, planted):
    """`planted` is a bias, as a share of the truth, that the intervals must notice."""

    def covered(value):
        return np.mean([estimate.ci_low <= value <= estimate.ci_high for estimate in found])

    values = np.array([estimate.value for estimate in found])
    print(f"{label}: covered {covered(truth):.1%}, mean/truth {values.mean() / truth:.4f}")
    assert 0.90 <= covered(truth) <= 0.99
    assert covered(truth * (1 + planted)) < 0.90, "a planted bias must be noticed"
    assert abs(values.mean() - truth) < 4 * values.std() / REPEATS**0.5


@pytest.mark.parametrize(
    ("decomposition", "scheme", "dt", "seeds"),
    [
        ("blocks", "lie", 0.001, 2),
        ("stripes", "lie", 0.1, 1),
        ("sectors", "lie", 1, 1),
        ("blocks", "strang", 0.5, 2),
        ("stripes", "strang", 0.01, 1),
    ],
)
def test_the_papers_study(decomposition, scheme, dt, seeds):
    sweep = {"decomposition": decomposition, "width": 10, "scheme": scheme, "dt": dt}
    repeats = [
        estimates(*(study(shape=[100, 100], seed=seeds * r + s, **sweep) for s in range(seeds)))
        for r in range(REPEATS)
    ]
    biases = {"A": 0.04, "E": 0.04, "coverage": 0.0004} if scheme == "lie" else {"A": 0.1}
    for name, planted in biases.items():
        found = [repeat["expansion", name] for repeat in repeats]
        truth = PAPER[decomposition, scheme][name]
        check_coverage(f"{sweep}, {seeds} seed(s), {name}", found, truth, planted)


def test_ising_by_thinning_against_onsager():
    run = {"time": 500, "start": "random"}
    found = [
        estimates(study("ising", [32, 32], (), run, decomposition="sectors", seed=seed))
        for seed in range(REPEATS)
    ]
    check_coverage("Ising", [e["simulation", "unlike_neighbours"] for e in found], 1.4427, 0.003)


def test_hops_against_the_power_series():
    row = next(
        r for r in reference("coefficients.csv") if (r["shape"], r["model"]) == ("4x3", "exclusion")
    )
    model = {"kind": "exclusion", "particles": 4, "hop_owner": "origin"}
    # At so small a Δt the splitting's own stationary law differs from μ far less than the noise.
    settings = {"run": {"time": 1000, "sample_every": 2}, "width": 2, "dt": 1e-4}
    found = [estimates(study(model, [4, 3], seed=seed, **settings)) for seed in range(REPEATS)]
    for name in "AE":
        check_coverage(f"exclusion, {name}", [e["expansion", name] for e in found], row[name], 0.03)


def test_direct_against_exact():
    row, run = reference("exact.csv")[0], {"time": 50_000, "sample_every": 50}
    found = [
        estimates(study(methods=["direct"], run=run, width=4, dt=row["dt"], seed=seed))
        for seed in range(REPEATS)
    ]
    check_coverage("direct", [e["direct", "epr"] for e in found], row["epr"], 0.1)
