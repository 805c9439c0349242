"""The advised Δt is confirmed by a true rate, and the headline says no more than is known."""

import shutil
from math import inf

import numpy as np
import pytest
from support import REACTION, custom_model, job_of, solution, study

import kmc_epr
from kmc_epr.estimates.estimate import Estimate
from kmc_epr.verdict.search import Cap, first_crossing

ADSORPTION = """model = Model(states=["a", "b"])
model.move("a", "b")(lambda site, p: 1)
model.move("b", "a")(lambda site, p: exp(-0.6 * site.count("b") - 1.8))
"""


@pytest.fixture
def never_solved(monkeypatch):
    """The advice surveys even a lattice so small that `exact` can check it at once."""
    monkeypatch.setattr("kmc_epr.verdict.search.SOLVING_SECONDS", 0)


def peaked(dt):
    """It rises as Δt², peaks at 0.529 at Δt = 1.26, and falls as 1/Δt."""
    return Estimate.certain(dt**2 / (1 + dt**3))


def swept(settings, folder=None):
    return kmc_epr.sweep(settings, cores=1, folder=folder)


def advised(summary, tolerance):
    """The verdict's lines, and its options."""
    (system,) = kmc_epr.advise(summary, tolerance=tolerance).systems
    return system["recommendation"].splitlines(), system["options"]


def true_error(settings, option):
    """Per site, by `exact`."""
    sweep = settings["sweep"] | {"scheme": option["setup"]["scheme"], "dt": option["dt"]}
    job = job_of(settings | {"sweep": sweep, "run": {"time": max(option["dt"], 1)}})
    return solution(job)[option["quantity"]] / job.point.lattice.sites


@pytest.mark.parametrize("limit", [1e-9, 1e-3, 0.1, 0.4, 0.52])
def test_the_search_takes_the_first_crossing(limit):
    steps = np.geomspace(1e-6, 1.26, 10**5)
    best = steps[steps**2 / (1 + steps**3) <= limit].max()
    outcome = first_crossing(peaked, limit, 2, 0.1, longest=1000)
    assert outcome.cap == Cap.TOLERANCE and 0.85 * best < outcome.safe.dt <= best


def test_the_search_finds_a_peak_within_the_limit_and_a_second_rise_beyond_it():
    outcome = first_crossing(peaked, 0.55, 2, 0.1, longest=50)
    assert (outcome.cap, outcome.safe.dt) == (Cap.NOTHING, 50)
    assert outcome.peak.rate.value == pytest.approx(0.529, rel=0.03)

    def with_slow_process(dt):
        return Estimate.certain(peaked(dt).value + (dt / 100) ** 2)

    outcome = first_crossing(with_slow_process, 0.55, 2, 0.1, longest=1000)
    assert outcome.cap == Cap.TOLERANCE and 65 < outcome.safe.dt < 74


def test_the_search_ends_at_the_peak_where_the_stationary_law_is_not_kept():
    outcome = first_crossing(peaked, 0.55, 2, 0.1, longest=50, keeps_law=False)
    assert outcome.cap == Cap.PEAK and 1 < outcome.safe.dt < 1.6


def test_the_search_stops_where_the_rate_cannot_be_measured():
    def measured_up_to(longest):
        return lambda dt: peaked(dt) if dt <= longest else Estimate(0, 0, inf)

    outcome = first_crossing(measured_up_to(0.5), 1.0, 2, 0.1, 1)
    assert outcome.cap == Cap.EVIDENCE and 0.33 < outcome.safe.dt <= 0.5
    assert first_crossing(measured_up_to(10), 1.0, 2, 0.1, 100).cap == Cap.NOTHING
    assert first_crossing(measured_up_to(0), 1.0, 2, 0.1, 1) is None


def test_a_small_lattice_is_solved_afresh_without_its_model_file(tmp_path):
    schemes = ["lie", "strang", "random_lie"]
    settings = study(custom_model(tmp_path, ADSORPTION), [6], ["exact"], cells=2, scheme=schemes)
    summary = swept(settings, tmp_path / "results")
    (tmp_path / "model.py").write_text("raise SystemExit")
    for option in advised(summary, 2e-10)[1]:
        error = true_error(study("adsorption", [6], cells=2), option)
        assert (option["basis"], option["confirmed"]) == ("solved", True)
        assert 1.8e-10 < error <= 2e-10 and option["error"]["value"] == pytest.approx(error)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        # The leading term would allow 0.466, at which the error is 2.5 times the tolerance.
        (study("adsorption", [8], run={"time": 2000}, scheme="strang", width=4, dt=0.01), 1.5e-8),
        (study({"kind": "exclusion", "particles": 3}, [12], scheme="strang", cells=2), 5e-5),
        (study(REACTION, [5], cells=2, dt=0.01), 1e-3),
    ],
    ids=["flips", "hops owned by their origin", "driven"],
)
def test_a_study_of_leading_terms_at_a_small_step_gets_a_confirmed_one(
    tmp_path, never_solved, settings, tolerance
):
    summary = swept(settings | {"run": settings["run"] | {"budget": 1}}, tmp_path)
    _, (option,) = advised(summary, tolerance)
    assert [option[key] for key in ("basis", "quantity", "capped_by")] == [
        "boxes",
        "rer",
        "tolerance",
    ]
    assert 0.75 * tolerance < true_error(settings, option) <= tolerance
    assert option["error"]["ci_high"] <= tolerance and option["error"]["dt"] == option["dt"]


@pytest.fixture(scope="module")
def ising(tmp_path_factory):
    """The folder of its results."""
    folder, run = tmp_path_factory.mktemp("ising"), {"budget": 1}
    swept(
        study("ising", [20, 20], run=run, decomposition="sectors", width=5, dt=[0.01, 30]), folder
    )
    return folder


def test_the_headline_has_a_choice_its_evidence_and_the_exact_averages(ising):
    (choice, evidence, cost, averages, _, command), (best,) = advised(
        kmc_epr.open_store(ising), 1e-3
    )
    assert best["dt"] < 0.1, "the rate is within the tolerance again at the studied 30"
    assert choice == f"Run lie on sectors of width 5 at Δt = {best['dt']:g}."
    assert f"true EPR there is at most {best['error']['ci_high']:#.2g} per site" in evidence
    assert f"synchronises {round(4 / best['dt'], -1):.0f} times" in cost
    assert "exact at any Δt; time correlations and transients are not" in averages
    assert command == best["spparks"] == f"sector yes tstop {best['dt']:g}"
    assert (best["reason"], best["obstacle"], best["marks"]) == ("", "", [])


def test_a_peak_within_the_tolerance_is_said(ising):
    (choice, averages, evidence), (best,) = advised(kmc_epr.open_store(ising), 0.05)
    assert f"at up to Δt = {best['dt']:g}, the largest that was checked" in choice
    assert "does not cover time correlations" in averages and "Even at its peak" in evidence
    # Four times the cut bonds per site of stripes of width 10, whose peak is about 0.0019.
    assert best["peak"]["value"] == pytest.approx(0.0075, rel=0.3)


def test_without_traces_the_step_stays_in_the_leading_terms_range(ising, tmp_path):
    copy = shutil.copytree(ising, tmp_path / "copy", ignore=shutil.ignore_patterns("traces"))
    lines, (best,) = advised(kmc_epr.open_store(copy), 0.05)
    assert (best["dt"], best["basis"], best["confirmed"]) == (0.1, "expansion", False)
    assert lines[1].startswith("The leading term") and "No true rate could confirm" in lines[2]
    assert best["marks"][0].startswith("no true rate confirms")


def test_stored_true_rates_confirm_a_studied_step_but_none_beyond_the_peak(never_solved):
    summary = swept(study("ising", [4], ["exact"], dt=[0.01, 0.1, 0.3, 100]))
    epr = summary["per_site"].sel(quantity="epr").squeeze().to_numpy()
    assert epr[3] < epr[2]
    _, (option,) = advised(summary, 1.01 * epr[2])
    assert (option["dt"], option["basis"], option["capped_by"]) == (0.3, "exact", "evidence")


def test_exact_averages_are_claimed_only_where_the_stationary_law_is_kept():
    hops = {"kind": "exclusion", "particles": 4, "hop_owner": ["origin", "bond"]}
    _, options = advised(swept(study(hops)), 1e-4)
    keeps_law = {option["setup"]["hop_owner"]: option["keeps_stationary_law"] for option in options}
    assert keeps_law == {"origin": False, "bond": True}


def test_a_leading_term_of_zero_does_not_stop_the_advice(tmp_path, never_solved):
    # Every path between two states has the same product of these rates.
    source = ADSORPTION.replace("p: 1)", 'p: exp(0.4 * site.count("b")))').replace("0.6", "0.4")
    settings = study(custom_model(tmp_path, source), [8], run={"time": 500, "budget": 1}, cells=2)
    summary = swept(settings, tmp_path / "results")
    assert summary["value"].sel(quantity="A").item() == 0
    _, (option,) = advised(summary, 1e-6)
    assert option["basis"] == "boxes" and 0.75e-6 < true_error(settings, option) <= 1e-6


def test_a_splitting_with_no_error_has_no_limit():
    lines, _ = advised(swept(study({"kind": "adsorption", "J0": 0}, [24])), 1e-9)
    assert "at any Δt" in lines[0] and "the splitting is exact" in lines[1]


def test_one_ranking_has_one_measure(tmp_path):
    # No row says that Strang's EPR is zero, so that is found only on the way.
    settings = study("adsorption", [6], [], cells=2, scheme=["lie", "strang"])
    lines, options = advised(swept(settings, tmp_path), 1e-8)
    assert [option["quantity"] for option in options] == ["rer", "rer"]
    assert lines[-1].startswith("The RER decides, since the EPR of strang is zero")
    assert all(0.9e-8 < true_error(settings, option) <= 1e-8 for option in options)
    assert not any(option["spparks"] for option in options), "SPPARKS has no such model"
