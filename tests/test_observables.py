"""Overlaps, islands, grain radii and the growth exponent."""

import json

import numpy as np
import pytest
from scipy import stats
from support import (
    DATA,
    job_of,
    lattice,
    plan,
    reference,
    run_to_report,
    study,
    summarise,
    verdict,
)
from test_schedules import MODEL, of_row

import kmc_epr
from kmc_epr.methods.observables import cluster_sizes
from kmc_epr.report.figures.catalogue import planned_figures
from kmc_epr.run.jobs import solve_point
from kmc_epr.summary.tables import estimates_table

LAGS = {"observables": {"lags": [1, 2]}}
OVERLAPS = ("overlap_1", "overlap_2")
GRAINS = {"kind": "potts", "states": 50}
TRANSIENT = {"regime": "transient", "time": 3, "chains": 4}


def rows_of(summary):
    return estimates_table(summary).set_index(["method", "quantity"]).sort_index()


def gap(row, truth):
    """In standard errors, roughly."""
    return abs(row["value"] - truth) / ((row["ci_high"] - row["value"]) / 2)


@pytest.mark.parametrize("row", reference("schedules.csv"), ids=lambda row: row["scheme"])
def test_solved_overlaps_match_the_reference(row):
    (job,) = plan(of_row(row) | LAGS).first_stage.jobs
    found, serial = solve_point(job), reference("schedules.csv")[0]
    for name in OVERLAPS:
        assert found[name] == pytest.approx(row[name], abs=1e-6)
        assert found[f"bias_{name}"] == pytest.approx(row[name] - serial[name], abs=2e-6)


@pytest.mark.parametrize("row", reference("schedules.csv")[3::2], ids=lambda row: row["scheme"])
@pytest.mark.verify
def test_sampled_overlaps_match_the_reference_and_are_never_proved(row, tmp_path):
    run, serial = {"time": 20_000, "chains": 2}, reference("schedules.csv")[0]
    summary = summarise(of_row(row, ["bias"], run) | LAGS, tmp_path)
    rows = rows_of(summary)
    for name in OVERLAPS:
        assert gap(rows.loc["simulation", name], row[name]) < 4
        assert gap(rows.loc["simulation", name], 1.02 * row[name]) > 4
        assert gap(rows.loc["serial", name], serial[name]) < 4
        assert rows.loc["bias", name]["status"] == "finite"
    assert rows.loc["bias", "coverage"]["status"] == "zero"
    assert summary["keeps_stationary_law"].all()


def test_the_verdict_judges_overlaps_where_the_law_is_kept(tmp_path):
    settings = study(MODEL, [8], ["exact"], width=2, dt=[0.25, 1]) | LAGS
    summary = summarise(settings | {"report": {"within": "0.5%"}}, tmp_path)
    lines, option = verdict(summary)
    assert [step["judgement"] for step in option["steps"]] == ["within", "beyond"]
    assert lines[0].startswith("Use Δt = 0.25")
    lines, _ = verdict(summary, observable="coverage", within="0.5%")
    assert lines[0].startswith("Any Δt will do for the stationary mean of coverage")
    assert "But Δt = 1 changes overlap_1 by +0.81%" in lines[-1]


@pytest.mark.parametrize("scheme", ["lie", "random_sublattice"])
@pytest.mark.verify
def test_a_transients_new_observables_match_the_solution(scheme, tmp_path):
    run = TRANSIENT | {"time": 2.5, "sample_every": 1, "chains": 1500, "start": "empty"}
    settings = study(MODEL, [8], ["bias", "exact"], run, width=2, scheme=scheme, dt=0.5)
    settings["observables"] = {"lags": [0.5, 2.5], "islands": True}
    rows = rows_of(summarise(settings, tmp_path))
    for name in ("overlap_0.5", "overlap_2.5", "islands", "island_size"):
        truth, bias = (rows.loc["exact", start + name]["value"] for start in ("", "bias_"))
        assert gap(rows.loc["simulation", name], truth) < 4, name
        assert gap(rows.loc["simulation", name], 1.25 * truth) > 4, name
        assert gap(rows.loc["serial", name], truth - bias) < 4, name


@pytest.mark.parametrize(
    ("methods", "scheme", "run"),
    [
        (["direct"], "lie", {"time": 60, "sample_every": 0.7}),
        ([], "serial", {"time": 60, "sample_every": 0.7}),
        (["expansion"], "strang", TRANSIENT | {"time": 6.1, "sample_every": 0.3}),
    ],
)
def test_an_overlap_is_that_of_the_kept_frames(methods, scheme, run):
    settings = study("ising", [12], methods, run | {"keep_frames": 0.3}, width=3, scheme=scheme)
    trace = kmc_epr.simulate(settings | {"observables": {"lags": [0.6, 1.5]}})
    frames, times = trace["frames"].to_numpy(), trace["frame_time"]
    assert np.diff(times) == pytest.approx(0.3)
    for name, apart in (("overlap_0.6", 2), ("overlap_1.5", 5)):
        found = trace[name].sel(time=times).to_numpy()
        assert np.isnan(found[:, :apart]).all()
        assert (found[:, apart:] == (frames[:, apart:] == frames[:, :-apart]).mean(axis=2)).all()
        assert np.isfinite(trace[name][:, -1]).all()


@pytest.mark.parametrize(
    ("sweep", "lag", "fault"),
    [
        ({"dt": [0.25, 1]}, 1.5, "1.5 is no whole number of steps of dt = 1; .*: 1 and 2$"),
        ({"dt": [0.2, 0.3]}, 1, ": 0.6 and 1.2$"),
        ({"dt": 0.3}, 0.1, "nearest that is, for each dt: 0.3$"),
        ({"dt": None, "nstop": 1}, 1, "under nstop"),
        ({}, 30, "lags up to 25, and not 30"),
        ({}, 0, "observables.lags: 0 is not allowed"),
    ],
)
def test_a_lag_that_cannot_be_measured_is_refused(sweep, lag, fault):
    with pytest.raises(kmc_epr.KmcEprError, match=fault):
        plan(study(**sweep) | {"observables": {"lags": lag}})


@pytest.mark.parametrize("model", ["ising", GRAINS | {"states": 3}], ids=["islands", "grains"])
@pytest.mark.parametrize(
    "shape",
    [
        lattice("line/2n", [16]),
        lattice("sq/4n", [2, 8]),
        lattice("sq/8n", [8, 6], [True, False]),
        lattice("honeycomb", [6, 4]),
        lattice("fcc", [4, 2, 2], False),
        lattice("sc/6n", [4, 4, 4]),
    ],
    ids=lambda shape: shape["kind"],
)
def test_the_kernels_find_the_clusters_that_scipy_does(model, shape):
    run = TRANSIENT | {"time": 1, "keep_frames": 0.1, "start": "random"}
    settings = study(model, shape, [], run, cells=2) | {
        "observables": {"islands": model == "ising"}
    }
    trace, sites = kmc_epr.simulate(settings), job_of(settings).point.lattice
    states = trace["frames"].to_numpy().reshape(-1, sites.sites)
    sizes, is_counted = cluster_sizes(sites, states), (states > 0) | (model != "ising")
    bins = [(sizes >= low) & (sizes < 2 * low) for low in trace["size"].to_numpy()]
    counts = np.stack([(is_counted * within / sizes).sum(axis=1) for within in bins], axis=1)
    assert trace["sizes"].to_numpy().reshape(counts.shape) == pytest.approx(counts / sites.sites)
    means = {"grain_size": sites.sites / counts.sum(axis=1)}
    means["grain_radius"] = (sizes ** (1 / sites.dimension - 1)).sum(axis=1) / counts.sum(axis=1)
    if model == "ising":
        means = {"islands": counts.sum(axis=1) / sites.sites}
        means["island_size"] = is_counted.sum(axis=1) / counts.sum(axis=1)
    for name, values in means.items():
        assert trace[name].to_numpy().ravel() == pytest.approx(values), name


@pytest.mark.parametrize("row", reference("spparks_clusters.csv"), ids=lambda row: row["lattice"])
def test_grains_are_those_of_spparkss_cluster_diagnostic(row):
    sides = row["shape"].split("x")
    shape = lattice(row["lattice"], sides, row["boundary"].split()[: len(sides)])
    run = {"time": 0.1, "start": str(DATA / "spparks" / row["file"])}
    model = GRAINS | {"states": 6, "temperature": 0.3}
    start = kmc_epr.simulate(study(model, shape, [], run, cells=2)).isel(chain=0, time=0)
    assert start["grain_size"].item() == pytest.approx(row["<N>"], rel=1e-5)
    assert start["grain_radius"].item() == pytest.approx(row["<R>"], rel=1e-5)
    assert start["sizes"].sum() * start["final_state"].size == pytest.approx(row["Nclust"])


@pytest.mark.verify
def test_the_growth_exponent_is_fitted_during_the_judged_times(tmp_path):
    run = TRANSIENT | {"time": 20, "sample_every": 1, "chains": 8}
    settings = study(GRAINS, lattice("sq/8n", [32, 32]), ["bias"], run, dt=1, width=8)
    report = {
        "during": [2, 10],
        "observable": ["grain_radius", "growth_exponent"],
        "within": "1e-9",
    }
    run_to_report(settings | {"report": report}, tmp_path)
    summary = kmc_epr.open_store(tmp_path)
    row = rows_of(summary).loc["simulation", "growth_exponent"]
    radii = np.log(kmc_epr.simulate(settings)["grain_radius"].sel(time=slice(2, 10)))
    slopes = [stats.linregress(np.log(radii["time"]), chain).slope for chain in radii]
    assert row["value"] == pytest.approx(np.mean(slopes))
    assert row["note"] == "fitted to each run from time 2 to 10"
    assert {"sizes.png", "bias_by_step_growth_exponent.png"} <= {
        path.name for path in (tmp_path / "figures").iterdir()
    }
    # The run goes on after the judged times, and the exponent is judged all the same.
    asked = {"observable": ["grain_size", "growth_exponent"], "within": 1000}
    assert verdict(summary, **asked)[1]["dt"]
    assert verdict(summary, observable="growth_exponent")[1]["steps"][0]["time"] == 20
    every = json.loads(kmc_epr.advise(summary, observable="all").to_json())["observable"]
    assert "grain_radius" in every and "growth_exponent" not in every


def test_what_a_study_asks_for_is_judged_and_drawn_by_default():
    settings = study() | {"observables": {"lags": [1, 2], "islands": True}}
    del settings["methods"]
    figures = planned_figures(plan(settings))
    drawn = [figure.subject for figure in figures if figure.kind == "bias_by_step"]
    assert drawn == ["coverage", "islands", "island_size", *OVERLAPS]


def test_grains_are_no_islands():
    with pytest.raises(kmc_epr.KmcEprError, match="its grains are always counted"):
        plan(study(GRAINS) | {"observables": {"islands": True}})
