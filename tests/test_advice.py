"""The advised Δt is confirmed by a true rate, and the headline says no more than is known."""

import json
import shutil
from math import inf

import numpy as np
import pytest
from support import POTTS, REACTION, custom_model, job_of, ranked, solution, study, write_results

from kmc_epr.cli import main
from kmc_epr.estimates.estimate import Estimate
from kmc_epr.report.advice.rates_wording import rates_verdict
from kmc_epr.study.criterion import Criterion
from kmc_epr.verdict.rates.search import Cap, first_crossing

ADSORPTION = """model = Model(states=["a", "b"])
model.move("a", "b")(lambda site, p: 1)
model.move("b", "a")(lambda site, p: exp(-0.6 * site.count("b") - 1.8))
"""


@pytest.fixture
def never_solved(monkeypatch):
    """The advice surveys even a lattice so small that `exact` can check it at once."""
    monkeypatch.setattr("kmc_epr.verdict.rates.probes.SOLVING_SECONDS", 0)


def peaked(dt):
    """It rises as Δt², peaks at 0.529 at Δt = 1.26, and falls as 1/Δt."""
    return Estimate.certain(dt**2 / (1 + dt**3))


def verdict_sentences(ranking, tolerance):
    return rates_verdict(ranking, Criterion(tolerance=tolerance)).headline.splitlines()


def true_error(settings, option):
    """Per site, by `exact`."""
    sweep = settings["sweep"] | {"scheme": option.setup["scheme"], "dt": option.dt}
    job = job_of(settings | {"sweep": sweep, "run": {"time": max(option.dt, 1)}})
    return solution(job)[option.quantity] / job.point.lattice.sites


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


@pytest.mark.parametrize("written_by", ["us", "the user"])
def test_a_small_lattice_is_solved_afresh_without_its_model_file(tmp_path, written_by):
    model = "adsorption" if written_by == "us" else custom_model(tmp_path, ADSORPTION)
    schemes = ["lie", "strang", "random_lie"]
    settings = study(model, [6], ["exact"], cells=2, scheme=schemes, dt=0.03)
    summary = write_results(settings, tmp_path)
    (tmp_path / "model.py").write_text("raise SystemExit")
    for tolerance in (2e-10, 1e-8):
        for option in ranked(summary, tolerance, "epr", tmp_path)[0].options:
            error = true_error(study("adsorption", [6], cells=2), option)
            assert (option.basis, option.confirmed) == ("solved", True)
            assert 0.9 * tolerance < error <= tolerance
            assert option.error.value == pytest.approx(error)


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
    summary = write_results(settings | {"run": settings["run"] | {"budget": 1}}, tmp_path)
    (option,) = ranked(summary, tolerance, "epr", tmp_path)[0].options
    assert (option.basis, option.quantity, option.capped_by) == ("boxes", "rer", Cap.TOLERANCE)
    assert 0.75 * tolerance < true_error(settings, option) <= tolerance
    assert option.error.ci_high <= tolerance and option.error.dt == option.dt


@pytest.fixture(scope="module")
def ising(tmp_path_factory):
    folder, run = tmp_path_factory.mktemp("ising"), {"budget": 1}
    settings = study("ising", [20, 20], run=run, decomposition="sectors", width=5, dt=[0.01, 30])
    return write_results(settings, folder), folder


def test_the_headline_has_a_choice_its_evidence_and_the_exact_averages(ising):
    (ranking,) = ranked(ising[0], 1e-3, "epr", ising[1])
    best, lines = ranking.options[0], verdict_sentences(ranking, 1e-3)
    choice, evidence, cost, averages, _, command = lines
    assert best.dt < 0.1, "the rate is within the tolerance again at the studied 30"
    assert choice == f"Run lie on sectors of width 5 at Δt = {best.dt:g}."
    assert f"true EPR there is at most {best.error.ci_high:#.2g} per site" in evidence
    assert f"synchronises {round(4 / best.dt, -1):.0f} times" in cost
    assert "exact at any Δt; time correlations and transients are not" in averages
    assert command == best.spparks == f"sector yes tstop {best.dt:g}"


def test_a_peak_within_the_tolerance_is_said(ising, capsys):
    assert main(["advise", str(ising[1]), "--tolerance", "0.05", "--json"]) == 0
    (system,) = json.loads(capsys.readouterr().out)["systems"]
    checked = f"at up to Δt = {system['options'][0]['dt']:g}, the largest that was checked"
    for words in (checked, "does not cover time correlations", "Even at its peak"):
        assert words in system["recommendation"]
    # Four times the cut bonds per site of stripes of width 10, whose peak is about 0.0019.
    assert system["options"][0]["peak"]["value"] == pytest.approx(0.0075, rel=0.3)


def test_without_traces_the_step_stays_in_the_leading_terms_range(ising, tmp_path):
    copy = shutil.copytree(ising[1], tmp_path / "copy", ignore=shutil.ignore_patterns("traces"))
    (ranking,) = ranked(ising[0], 0.05, "epr", copy)
    best = ranking.options[0]
    assert (best.dt, best.basis, best.confirmed) == (0.1, "expansion", False)
    headline = " ".join(verdict_sentences(ranking, 0.05))
    assert "leading term" in headline and "No true rate could confirm" in headline
    assert "Its true" not in headline


def test_stored_true_rates_confirm_a_studied_step_but_none_beyond_the_peak(tmp_path):
    settings = study(POTTS, [4], ["exact"], dt=[0.01, 0.1, 0.3, 100])
    summary = write_results(settings, tmp_path)
    epr = summary["per_site"].sel(quantity="epr").squeeze().to_numpy()
    assert epr[3] < epr[2]
    (option,) = ranked(summary, 1.01 * epr[2], "epr")[0].options
    assert (option.dt, option.basis, option.capped_by) == (0.3, "exact", Cap.EVIDENCE)


def test_exact_averages_are_claimed_only_where_the_stationary_law_is_kept(tmp_path):
    hops = {"kind": "exclusion", "particles": 4, "hop_owner": ["origin", "bond"]}
    options = ranked(write_results(study(hops), tmp_path), 1e-4, "epr")[0].options
    assert {o.setup["hop_owner"]: o.keeps_stationary_law for o in options} == {
        "origin": False,
        "bond": True,
    }


def test_a_leading_term_of_zero_does_not_stop_the_advice(tmp_path, never_solved):
    # Every path between two states has the same product of these rates.
    source = ADSORPTION.replace("p: 1)", 'p: exp(0.4 * site.count("b")))').replace("0.6", "0.4")
    settings = study(custom_model(tmp_path, source), [8], run={"time": 500, "budget": 1}, cells=2)
    summary = write_results(settings, tmp_path)
    assert summary["value"].sel(quantity="A").item() == 0
    (option,) = ranked(summary, 1e-6, "epr", tmp_path)[0].options
    assert option.basis == "boxes" and 0.75e-6 < true_error(settings, option) <= 1e-6


def test_a_splitting_with_no_error_has_no_limit(tmp_path):
    summary = write_results(study({"kind": "adsorption", "J0": 0}, [24]), tmp_path)
    sentences = verdict_sentences(ranked(summary, 1e-9, "epr", tmp_path)[0], 1e-9)
    assert "at any Δt" in sentences[0] and "the splitting is exact" in sentences[1]


def test_one_ranking_has_one_measure(tmp_path):
    summary = write_results(study("adsorption", [6], ["exact"], cells=2), tmp_path / "lie")
    assert [o.quantity for o in ranked(summary, 1e-6, "epr", tmp_path / "lie")[0].options] == [
        "epr"
    ]
    # No row says that Strang's EPR is zero, so that is found only on the way.
    settings = study("adsorption", [6], [], cells=2, scheme=["lie", "strang"])
    summary = write_results(settings, tmp_path)
    options = ranked(summary, 1e-8, "epr", tmp_path)[0].options
    assert [option.quantity for option in options] == ["rer", "rer"]
    assert all(0.9e-8 < true_error(settings, option) <= 1e-8 for option in options)
    assert not any(option.spparks for option in options), "SPPARKS has no such model"
