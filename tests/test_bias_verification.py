"""`make verify`: the bias against exact values and against SPPARKS."""

import numpy as np
import pytest
from support import REACTION, lattice, reference, study

import kmc_epr

pytestmark = pytest.mark.verify

REPEATS = 400
ENERGY = "unlike_neighbours"
HOPS = {"kind": "kawasaki", "particles": 3}
SLOW_HOPS = {"kind": "exclusion", "particles": 6, "hop_rate": 0.1}  # the start decides the most
STATIONARY = {"time": 1500, "sample_every": 1, "start": "random"}
TRANSIENT = {"regime": "transient", "time": 2, "sample_every": 2, "chains": 20, "start": "random"}


@pytest.mark.parametrize(
    ("model", "shape", "run", "planted_biases"),
    [
        (HOPS, [8], STATIONARY, {ENERGY: 0.03, "coverage_even_edge": 0.03, "rate_hop": 0.02}),
        (REACTION, [4], STATIONARY, {"coverage": 0.02, "rate_react": 0.015}),
        (HOPS | {"hop_owner": "bond"}, [8], STATIONARY, {ENERGY: 0.03, "rate_hop": 0.02}),
        ({"kind": "potts", "states": 3}, [6], TRANSIENT, {ENERGY: 0.2, "grain_size": 0.8}),
        (SLOW_HOPS, [12], TRANSIENT | {"chains": 48}, {ENERGY: 0.06}),
    ],
    ids=["origin-owned hops", "driven reaction", "no bias in theory", "grain growth", "pairs"],
)
def test_the_bias_covers_the_exact_value(model, shape, run, planted_biases):
    exact = kmc_epr.simulate(study(model, shape, ["exact"], run, cells=2, dt=1))
    repeats = [
        kmc_epr.simulate(study(model, shape, ["bias"], run, cells=2, dt=1, seed=n))
        for n in range(REPEATS)
    ]
    for name, planted_bias in planted_biases.items():
        truth = exact[f"exact_bias_{name}"].item()
        value, low, high = (
            np.array([own[f"bias_{name}{end}"].item() for own in repeats])
            for end in ("", "_low", "_high")
        )
        covered, planted = (
            np.mean((low <= x) & (x <= high)) for x in (truth, truth + planted_bias)
        )
        print(f"{name}: exact {truth:.5f}, mean {value.mean():.5f}, covered {covered:.1%}")
        assert planted < 0.90 <= covered <= 0.99
        assert abs(value.mean() - truth) < 4 * value.std() / REPEATS**0.5


def grain_growth(row, methods=()):
    """The reference's runs had one rank."""
    is_any = row["solver"] == "sweep random"
    model = {
        "kind": "potts",
        "states": 100,
        "temperature": row["temperature"],
        "moves": "any" if is_any else "neighbour",
    }
    step = {
        "no": {"scheme": "serial"},
        "yes": {"dt": 1 / 100} if is_any else {"dt": None, "nstop": 1},
        "yes tstop 1": {"dt": 1},
    }[row["sector"]]
    run = {"regime": "transient", "time": row["time"], "sample_every": row["time"], "chains": 300}
    return study(
        model,
        lattice(row["lattice"], row["shape"]),
        methods,
        run,
        decomposition="sectors",
        cells=2,
        **step,
    )


@pytest.mark.parametrize(
    "row",
    reference("spparks_potts.csv"),
    ids=lambda row: f"{row['lattice']}-{row['temperature']}-{row['sector']}",
)
def test_grain_growth_against_spparks(row):
    energy = kmc_epr.simulate(grain_growth(row))["unlike_neighbours"][:, -1].to_numpy()
    error = np.hypot(energy.std(ddof=1) / len(energy) ** 0.5, row["standard_error"])
    print(f"{energy.mean():.4f} against {row['unlike_neighbours']}, ± {error:.4f}")
    assert abs(energy.mean() - row["unlike_neighbours"]) < 3 * error < 0.01 * energy.mean()


def test_the_bias_of_spparkss_long_step_is_detected():
    serial, _, long_step = reference("spparks_potts.csv")[3:]
    trace = kmc_epr.simulate(grain_growth(long_step, ["bias"]))
    value, high = (
        trace[f"bias_unlike_neighbours{end}"].item() / serial["unlike_neighbours"]
        for end in ("", "_high")
    )
    print(f"{value:.2%} ± {high - value:.2%}")
    assert high < -0.02 and value == pytest.approx(-0.028, abs=0.006)
