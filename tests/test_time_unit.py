"""Multiply every rate by k and divide every time by k: the advised Δt is divided by k, no more."""

import json
import tempfile
from pathlib import Path

import pytest
from support import custom_model, job_of, study, verdict, write_results

import kmc_epr

REACTION = """model = Model(["empty", "A", "B"], {"k": 1.0})
for kind in "AB":
    model.move("empty", kind)(lambda site, p: p.k)
    model.move(kind, "empty")(lambda site, p: 0.5 * p.k)
model.pair_move(("A", "B"), ("empty", "empty"))(lambda origin, target, p: 2 * p.k)
"""
# From an empty start it fills at once, and is then a hundred times slower.
STICKY = """model = Model(["empty", "A"], {"k": 1.0})
model.move("empty", "A")(lambda site, p: p.k)
model.move("A", "empty")(lambda site, p: 0.04 * p.k * exp(-site.count("A")))
"""


def rescaled(folder, k, shape=(4,), methods=("expansion", "exact"), source=REACTION, **more):
    run = {"time": 300 / k, "start": "empty", "budget": 1} | more
    steps = [0.1 / k, 1 / k, 10 / k]
    return study(custom_model(folder, source, k=k), shape, methods, run, cells=2, dt=steps)


def advice(k, flags=(), **options):
    with tempfile.TemporaryDirectory() as folder:
        summary = write_results(rescaled(Path(folder), k, **options), Path(folder))
        return verdict(summary, **dict(flags))[1]


@pytest.fixture(scope="module")
def solved():
    return advice(1)


@pytest.mark.parametrize(("k", "method"), [(1e-12, "exact"), (3.7e12, "expansion")])
def test_a_solved_lattices_verdict_only_rescales(solved, k, method):
    best = advice(k, methods=[method])
    # A step has three digits.
    assert best["dt"] * k == pytest.approx(solved["dt"], rel=1e-9 if k == 1e-12 else 0.03)
    assert (best["capped_by"], best["basis"]) == ("tolerance", "solved")


def test_a_simulated_lattices_verdict_rescales_within_its_noise():
    slow, fast = (advice(k, shape=[24], methods=["expansion"]) for k in (1e-12, 1e12))
    assert slow["basis"] == fast["basis"] == "boxes"
    assert slow["dt"] * 1e-12 == pytest.approx(fast["dt"] * 1e12, rel=0.15)


def test_the_bias_rescales_too():
    flags = {"observable": "all", "within": "5%"}
    slow, fast = (advice(k, flags, methods=["exact"]) for k in (1e-12, 1e12))
    assert slow["dt"] * 1e-12 == pytest.approx(fast["dt"] * 1e12)


@pytest.mark.parametrize("k", [1e-12, 1e12])
def test_the_default_samples_do_not_hide_a_unit(tmp_path, k):
    assert job_of(rescaled(tmp_path, k)).samples == job_of(rescaled(tmp_path, 1)).samples


def test_a_solver_needs_no_run_time(tmp_path, solved):
    settings = rescaled(tmp_path, 1e12, methods=["exact"])
    settings["run"]["time"], settings["sweep"]["dt"] = None, 1e-14
    assert verdict(write_results(settings, tmp_path))[1]["dt"] * 1e12 == pytest.approx(solved["dt"])


def test_a_limit_per_event_is_a_tolerance_by_the_unsplit_rate_of_moves(tmp_path):
    summary = write_results(rescaled(tmp_path, 1), tmp_path)
    exact = summary["value"].sel({"method": "exact", "dt": 10}).squeeze()
    moves = float(exact.sel(quantity="rate_lambda") - exact.sel(quantity="bias_rate_lambda"))
    asked = json.loads(kmc_epr.advise(summary).to_json())
    assert (asked["per_event"], asked["tolerance"]) == (5e-5, pytest.approx(5e-5 * moves))
    assert (
        verdict(summary, tolerance=1e-3 * moves)[1]["dt"]
        == verdict(summary, per_event=1e-3)[1]["dt"]
    )


def test_the_burn_in_does_not_count_as_moves(tmp_path):
    def move_rate(folder, **options):
        folder.mkdir()
        summary = write_results(rescaled(folder, 1, source=STICKY, **options), folder)
        return summary["reference.move_rate"].to_numpy().flat[0]

    sampled = move_rate(tmp_path / "a", shape=[4000], methods=["expansion"], time=50)
    # Some 2,000 moves are counted. With the start's it would be three times as high.
    assert sampled == pytest.approx(move_rate(tmp_path / "b", shape=[8]), rel=0.1)


def test_a_rate_past_its_peak_vouches_for_no_step_of_a_driven_model(tmp_path):
    summary = write_results(rescaled(tmp_path, 1), tmp_path)
    lines, best = verdict(summary, per_event=1)
    assert best["capped_by"] == "peak" and 0.3 < best["dt"] < 3
    assert "any Δt" not in " ".join(lines) and "but not the bias" in lines[2]


def test_the_rate_of_moves_comes_from_a_point_that_ran(tmp_path):
    settings = study("ising", [8], ["direct"], cells=2, scheme=["strang", "lie"])
    assert verdict(write_results(settings, tmp_path))[1]["dt"]
