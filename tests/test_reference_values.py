"""The exact solver, the estimators and the simulator against independently computed values."""

import numpy as np
import pytest
from support import (
    estimates,
    job_of,
    lattice,
    measure_states,
    near,
    reference,
    reference_study,
    row_id,
    solution,
    study,
    whole_space,
)

from kmc_epr.methods.exact.matrices import stationary_law
from kmc_epr.methods.exact.series import PowerSeries

COEFFICIENTS = reference("coefficients.csv")


def solve(settings):
    return solution(job_of(settings))


def exact_case(row):
    """Of the four slow rows, with 4,096 states, three are left to the statistical suite."""
    marks = []
    if (row["model"], row["shape"]) == ("adsorption", "4x3"):
        is_kept = (row["scheme"], row["dt"]) == ("strang", 0.1)
        marks = [pytest.mark.workflow if is_kept else pytest.mark.verify]
    return pytest.param(row, id=row_id(row), marks=marks)


@pytest.fixture(scope="module")
def laws():
    """The model's stationary law by its states. Rows that differ in the splitting share it."""
    return {}


@pytest.mark.parametrize("row", [exact_case(row) for row in reference("exact.csv")])
def test_exact_rates(row):
    found = solve(reference_study(row))
    for name in ("epr", "rer", "discrepancy", "one_way_flux", "tv"):
        zero = 1e-12 if name == "tv" else 1e-24
        assert found[name] == pytest.approx(row[name], rel=1e-6, abs=zero), name


@pytest.mark.parametrize("row", COEFFICIENTS, ids=row_id)
def test_estimators_under_the_stationary_law(row, laws):
    system, states, rates = whole_space(job_of(reference_study(row)))
    columns = {"A": "A", "E": "E", "W": "W"}
    if row["model"] == "adsorption":
        columns |= {"printed_A": "A_printed", "printed_D": "D_printed"}
    methods = ("expansion", "printed") if row["model"] == "adsorption" else ("expansion",)
    key = system.rates.fingerprint, system.lattice, states.tobytes()
    if key not in laws:
        laws[key] = stationary_law(sum(rates).toarray())
    values, law = measure_states(system, states, methods), laws[key]
    for name, column in columns.items():
        assert law @ values[name] == pytest.approx(row[column], rel=1e-6, abs=1e-24), name


@pytest.mark.parametrize("row", COEFFICIENTS[:2], ids=row_id)
def test_the_papers_route_to_d_once_corrected_gives_e_minus_a(row):
    system, states, rates = whole_space(job_of(reference_study(row)))
    series = PowerSeries(rates, system.scheme)
    diagonal = series.law @ series.diagonal_term()
    assert diagonal == pytest.approx(row["diagonal_term"], rel=1e-6, abs=1e-15)
    ours = series.law @ measure_states(system, states)["D"]
    assert series.law @ series.papers_d(2) + diagonal == pytest.approx(ours, rel=1e-7)


@pytest.mark.parametrize("dt", [1e-3, 1e-5])
def test_strangs_rer_stays_accurate_at_tiny_steps(dt):
    rer = solve(study(width=4, scheme="strang", dt=dt))["rer"]
    assert rer / dt**2 == pytest.approx(COEFFICIENTS[1]["A"], rel=0.01)


def test_underflow_does_not_look_like_a_one_way_step():
    model = {"kind": "exclusion", "particles": 1, "hop_owner": "bond"}
    found = solve(study(model, [200], width=100, scheme="strang", dt=1e-4))
    assert found["one_way_flux"] == 0
    assert found["epr"] < 1e-12 * found["rer"]


def test_long_steps_are_reached_by_squaring():
    found = solve(study("ising", [6], width=3, scheme="strang", dt=50))
    assert found["tv"] < 1e-12
    assert 0 < found["rer"] < np.inf


ISING_ROWS = reference("spparks_ising.csv")


def spparks_case(row, temperature):
    shape = row["shape"].split("x")
    box = lattice(row["lattice"], shape, row["boundary"].split()[: len(shape)])
    model, run = {"kind": "ising", "temperature": temperature}, {"time": 3000, "start": "random"}
    found = estimates(study(model, box, (), run, decomposition="sectors", cells=2, dt=1))
    return found["simulation", "unlike_neighbours"]


@pytest.mark.parametrize("row", ISING_ROWS, ids=lambda row: f"{row['lattice']} {row['boundary']}")
def test_ising_has_the_energy_that_spparks_finds(row):
    theirs = (row["unlike_neighbours"], row["standard_error"])
    assert near(spparks_case(row, row["temperature"]), *theirs)
    assert not near(spparks_case(row, 1.15 * row["temperature"]), *theirs)


def test_ising_on_the_honeycomb_has_its_exact_energy():
    """By the high-temperature series of log Z, to loops of 10 bonds; the rest adds 1e-5."""
    v = np.tanh(1 / (2 * 1.5))
    per_site = {6: 1 / 2, 10: 3 / 2}
    correlation = v + (1 - v**2) * sum(n * c * v ** (n - 1) for n, c in per_site.items()) / 1.5
    row = {"lattice": "honeycomb", "shape": "24x14", "boundary": "p p"}
    assert near(spparks_case(row, 1.5), 3 * (1 - correlation) / 2)
    assert not near(spparks_case(row, 1.5), 3 * (1 - v) / 2), "the loops must show"
