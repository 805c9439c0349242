"""A study's own schemes, and random_sublattice."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import (
    job_of,
    measure_states,
    plan,
    reference,
    solution,
    study,
    surveyed,
    whole_space,
    write_results,
)

import kmc_epr
from kmc_epr.cli.readback import read_back
from kmc_epr.lattice.schemes import SCHEMES, find_fault, scheme_named
from kmc_epr.methods.exact.series import PowerSeries
from kmc_epr.study.loading import load_study

MODEL = {"kind": "adsorption", "c1": 0.4, "c2": 3, "beta": 2, "J0": 0.6, "h": 0}
UNEVEN = [[0, 0.25], [1, 1], [0, 0.75]]
THIRD_ORDER = [[0, "1/3"], [1, 0.75], [0, "2/3"], [1, 0.25]]  # yet not the same backwards


def own(windows, model=MODEL, shape=(8,), methods=("exact",), run=None, **sweep):
    sweep = {"width": 2, "scheme": "own"} | sweep
    return study(model, shape, methods, run, **sweep) | {"schemes": {"own": windows}}


def of_row(row, methods=("exact",), run=None):
    if row["scheme"].startswith("["):
        return own(json.loads(row["scheme"]), methods=methods, run=run, dt=row["dt"])
    return study(MODEL, [8], methods, run, width=2, scheme=row["scheme"], dt=row["dt"])


@pytest.mark.parametrize("row", reference("schedules.csv")[2:], ids=lambda row: row["scheme"])
def test_the_rer_matches_the_reference(row):
    assert solution(job_of(of_row(row)))["rer"] == pytest.approx(row["rer"], rel=1e-5)


@pytest.mark.parametrize(
    ("windows", "order", "synchronisations", "is_symmetric"),
    [
        (UNEVEN, 2, 2, False),
        (THIRD_ORDER, 3, 4, False),
        ([[1, 0.5], [0, 0.3], [0, 0.7], [1, 0.5]], 3, 2, True),
        ([[1, 1], [0, 1]], 2, 2, False),
    ],
)
def test_order_cost_and_reversibility_are_derived(windows, order, synchronisations, is_symmetric):
    facts = plan(own(windows)).points[0].facts
    assert (facts.order, facts.synchronisations_per_step) == (order, synchronisations)
    assert ("balanced" in facts.symmetries) == is_symmetric
    small, large = (solution(job_of(own(windows, dt=dt))) for dt in (1e-4, 2e-4))
    assert np.log2(large["rer"] / small["rer"]) == pytest.approx(order - 1, abs=0.02)
    assert (small["epr"] < 1e-6 * small["rer"]) == is_symmetric


@pytest.mark.parametrize("share", [0.01, 0.25, 0.45, 0.499])
def test_the_leading_term_holds_over_the_range_that_is_derived(share):
    windows = [[0, share], [1, 1], [0, 1 - share]]
    system, _, rates = whole_space(job_of(own(windows)))
    series, dt = PowerSeries(rates, system.scheme), system.scheme.small_step
    dt /= system.rates.largest_rate
    leading = series.law @ series.coefficients()["A"] * dt
    assert solution(job_of(own(windows, dt=dt)))["rer"] == pytest.approx(leading, rel=0.15)


@pytest.mark.parametrize("windows", [UNEVEN, THIRD_ORDER], ids=["uneven", "third order"])
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        {"kind": "kawasaki", "particles": 4, "hop_owner": "bond"},
        {"kind": "potts", "states": 2, "temperature": 1, "moves": "any"},
    ],
    ids=lambda model: model["kind"],
)
def test_the_expansion_matches_the_power_series(windows, model):
    system, states, rates = whole_space(job_of(own(windows, model, width=4)))
    found = measure_states(system, states)
    for name, values in PowerSeries(rates, system.scheme).coefficients().items():
        assert found[name] == pytest.approx(values, rel=1e-8, abs=1e-13), name
    assert found["A"].max() > 0


@pytest.mark.parametrize("windows", [UNEVEN, THIRD_ORDER], ids=["uneven", "third order"])
def test_boxes_match_the_solution(windows):
    settings = own(windows, methods=["boxes"], run={"time": 2000}, dt=0.5)
    truth = solution(job_of(settings))
    for name, (found, _) in surveyed(settings).items():
        assert abs(found.value - truth[name]) < 2 * (found.ci_high - found.value) < truth[name] / 4


def test_random_sublattice_is_not_exact_even_if_no_sites_interact():
    settings = study(MODEL | {"J0": 0}, methods=["exact"], width=2, scheme="random_sublattice")
    assert set(plan(settings).points[0].facts.symmetries) == {"balanced", "same_law", "two_way"}
    found = solution(job_of(settings))
    assert found["rer"] > 0.1
    assert found["epr"] == pytest.approx(0, abs=1e-14)


def test_no_entropy_rate_judges_random_sublattice(tmp_path):
    schemes = ["lie", "own", "random_sublattice"]
    settings = own(UNEVEN, methods=["expansion", "exact", "printed"], scheme=schemes)
    assert set(plan(settings).points[-1].skipped) == {"expansion", "printed"}
    advice = kmc_epr.advise(write_results(settings, tmp_path), tolerance=1e-4)
    options = {option["setup"]["scheme"]: option for option in advice.systems[0]["options"]}
    assert options["own"]["dt"] > options["lie"]["dt"]
    assert options["lie"]["quantity"] == "epr"
    assert options["random_sublattice"]["dt"] is None
    assert "judge it by the method `bias`" in options["random_sublattice"]["obstacle"]


def test_an_edit_of_the_windows_renames_the_jobs():
    assert job_of(own(UNEVEN)).name != job_of(own(UNEVEN[::-1])).name


def test_a_file_may_write_windows_without_spaces(tmp_path):
    text = "model: {kind: ising}\nlattice: {shape: 8}\nsweep: {dt: 1, scheme: [Mine, Lie]}\n"
    (tmp_path / "s.yaml").write_text(
        text + "schemes:\n  Mine: [[1,1],[0,1]]\n  idle: [[0,1],[1,1]]"
    )
    lines = "\n".join(read_back(plan(tmp_path / "s.yaml")))
    assert load_study(tmp_path / "s.yaml").study.schemes["Mine"] == [(1, 1), (0, 1)]
    assert "Mine: order 2; 2 synchronisations per step; not the same backwards" in lines
    assert "idle will not run" in lines


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        (own([[0, 0.4], [1, 1], [0, 0.5]]), "schemes.own: .*colour 0 add up to 0.9 Δt"),
        (own([[0, 0.3333333]] * 3 + [[1, 1]]), "add up to 0.9999999 Δt"),
        (own([[1, 1], [2, 1]]), "colour 0 add up to 0 Δt"),
        (own([[0, 1.5], [1, 1], [0, -0.5]]), "schemes.own: 1.5 is not allowed"),
        (own([[0, 1], [1, 1], [2, 1]]), "whose colours are 0 to 1"),
        (own(UNEVEN, shape=[4, 4], decomposition="sectors"), "0 to 3: .* colour 2 add up to 0"),
        (own([0, 1]), "each window of 'own' is a colour and its share"),
        (own([]), "schemes.own: give at least 1"),
        (own(UNEVEN, scheme="owm"), "sweep.scheme: 'owm' is not known; .*own"),
        (study() | {"schemes": ["lie"]}, "sweep.scheme chooses"),
        (study() | {"schemes": {"Lie": UNEVEN}}, "one of ours"),
        (study() | {"schemes": {"../up": UNEVEN}}, "cannot be a name"),
        (study(methods=["bias"], scheme="random_sublattice", dt=None, nstop=1), "give sweep.dt"),
        (study(scheme="random_sublattice"), "judge it by the method `bias`"),
    ],
)
def test_a_faulty_scheme_is_refused(settings, fault):
    with pytest.raises(kmc_epr.KmcEprError, match=fault):
        plan(settings)


def test_a_scheme_of_ours_must_declare_its_true_order():
    assert not any(find_fault(scheme, k) for scheme in SCHEMES.values() for k in (2, 4, 8))
    assert "have order 2, not 3" in find_fault(replace(scheme_named("lie"), order=3), 2)
