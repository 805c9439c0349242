"""Both engines sample the operator product, reproducibly."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import (
    POTTS,
    REACTION,
    custom_model,
    estimates,
    job_of,
    near,
    start_of,
    study,
    whole_space,
)

import kmc_epr
from kmc_epr.kernels.grid import MIRRORED, grid_for
from kmc_epr.kernels.random import next_word
from kmc_epr.methods.exact.solver import splitting_step
from kmc_epr.simulator import chain, tuning
from kmc_epr.simulator.poisson import poisson_table

SCHEMES = ["lie", "strang", "random_lie"]
ONSAGER = 1.4427


@pytest.fixture(params=["thinning", "rejection_free"])
def engine(request, monkeypatch):
    monkeypatch.setattr(chain, "seconds_per_time", lambda *_: {request.param: 1e-9})
    return request.param


def transition_counts(job, states, samples, stride=1):
    system = job.point.system()
    grid = grid_for(system.lattice, system.tables)
    position = chain.Position(grid.pack(start_of(job)))
    sites = grid.positions(np.ones(system.lattice.shape, bool))
    digits = len(system.tables.states) ** np.arange(len(sites))
    order = np.argsort(states @ digits)
    visited = []
    with ThreadPoolExecutor(1) as pool:
        running = chain.Chain(system, [5], position, 1, pool)
        while position.step < samples * stride:
            visited += [
                (f[:, sites] & 7) @ digits for f in running.run_leg(samples * stride, stride)
            ]
    assert np.array_equal(grid.pack(grid.unpack(position.frame)), position.frame), "a stale halo"
    path = order[np.searchsorted((states @ digits)[order], np.concatenate(visited))]
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    return counts


def chi_square_p(counts, step):
    """Entries expected fewer than ten times are pooled by row."""
    if counts[step == 0].any():
        return 0.0
    expected = counts.sum(axis=1, keepdims=True) * step
    rare = expected < 10
    seen, wanted = (
        np.column_stack([x * ~rare, (x * rare).sum(axis=1)]) for x in (counts, expected)
    )
    used = wanted >= 10
    freedom = used.sum() - used.any(axis=1).sum()
    return stats.chi2.sf(((seen - wanted)[used] ** 2 / wanted[used]).sum(), freedom)


CASES = {
    "adsorption": ({"kind": "adsorption", "J0": -0.6, "h": 0.6}, [4], "stripes", 2),
    "ising-sectors": ({"kind": "ising"}, [2, 2], "sectors", 1),
    "ising-3d": ({"kind": "ising", "temperature": 4}, [2, 2, 2], "blocks", 1),
    "potts": (POTTS, [4], "stripes", 1),
    "reaction": (REACTION, [4], "stripes", 2),
    "exclusion-corners": (
        {"kind": "exclusion", "particles": 2, "hop_rate": 1},
        [4, 4],
        "blocks",
        2,
    ),
    "exclusion-3d": (
        {"kind": "exclusion", "particles": 2, "hop_rate": 0.5},
        [2, 2, 2],
        "blocks",
        1,
    ),
    "kawasaki-bond": (
        {"kind": "kawasaki", "particles": 2, "hop_owner": "bond"},
        [4, 4],
        "sectors",
        2,
    ),
    "kawasaki-narrow": ({"kind": "kawasaki", "particles": 3}, [8], "stripes", 1),
}


def case_job(name, scheme, dt):
    model, shape, decomposition, width = CASES[name]
    return job_of(
        study(model, shape, decomposition=decomposition, width=width, scheme=scheme, dt=dt)
    )


@pytest.mark.parametrize("name", CASES)
def test_one_step_frequencies_match_their_own_scheme_only(engine, name):
    jobs = {scheme: case_job(name, scheme, 0.7) for scheme in SCHEMES}
    _, states, rates = whole_space(jobs["lie"])
    steps = {scheme: splitting_step(job.point.system(), rates) for scheme, job in jobs.items()}
    for scheme, job in jobs.items():
        counts = transition_counts(job, states, 300_000)
        for other, step in steps.items():
            p = chi_square_p(counts, step)
            assert p > 1e-4 if other == scheme else p < 1e-8, (scheme, other, p)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dt", "stride"), [(0.2, 1), (0.05, 7), (1e-7, 10**7)])
def test_skipping_empty_steps_is_exact(engine, scheme, dt, stride):
    job = case_job("adsorption", scheme, dt)
    system, states, rates = whole_space(job)
    counts, step = transition_counts(job, states, 300_000, stride), splitting_step(system, rates)
    assert chi_square_p(counts, np.linalg.matrix_power(step, stride)) > 1e-4
    slower = splitting_step(system, [0.92 * matrix for matrix in rates])
    assert chi_square_p(counts, np.linalg.matrix_power(slower, stride)) < 1e-8


@pytest.mark.parametrize(
    ("model", "shape", "width"),
    [("ising", [6], 1), ({"kind": "exclusion", "particles": 2}, [12], 2)],
)
def test_unequal_lanes_are_exact(monkeypatch, model, shape, width):
    monkeypatch.setattr(tuning, "ATTEMPTS_PER_LANE", 0.01)
    monkeypatch.setattr(chain, "seconds_per_time", lambda *_: {"thinning": 1e-9})
    job = job_of(study(model, shape, width=width, dt=0.7))
    system, states, rates = whole_space(job)
    assert tuning.lane_count(system) == 2  # of three cells
    assert (
        chi_square_p(transition_counts(job, states, 300_000), splitting_step(system, rates)) > 1e-4
    )


def test_rates_below_the_resolution_of_a_draw_keep_their_accuracy(engine):
    rate, sites, time = 1e-5, 10_000, 8000  # 0.66 of one step of the 16-bit draw
    model = {"kind": "adsorption", "c2": rate, "beta": 0}
    trace = kmc_epr.simulate(study(model, [sites], (), {"time": time}, dt=1))
    assert abs(trace.attrs["events"] / 2 - rate * sites * time) < 4 * (rate * sites * time) ** 0.5


@pytest.mark.parametrize(
    ("model", "decomposition"),
    [("ising", "blocks"), ("kawasaki", "sectors"), ("exclusion", "blocks")],
)
def test_any_number_of_cores_gives_the_same_traces(model, decomposition):
    def run(threads, start):
        settings = {"time": 6, "sample_every": 1, "threads": threads, "start": start}
        sweep = {"decomposition": decomposition, "width": 8, "scheme": "random_lie", "dt": 0.5}
        return kmc_epr.simulate(
            study(model, [384, 384], ["expansion"] * (model == "ising"), settings, **sweep)
        )

    lanes = tuning.lane_count(
        job_of(
            study(model, [384, 384], decomposition=decomposition, width=8, dt=0.5)
        ).point.system()
    )
    assert (lanes == 1) == (model == "exclusion"), "blocks with hops conflict; the others do not"
    assert run(1, ["random"]).identical(run(3, ["random"]))
    assert run(1, ["random"] * 2).identical(run(4, ["random"] * 2))


def test_long_rows_with_filler_keep_their_periodic_images(engine):
    job = job_of(study("kawasaki", [4, 600], width=2, dt=1))
    system = job.point.system()
    grid = grid_for(system.lattice, system.tables)
    position = chain.Position(grid.pack(start_of(job)))
    assert len(list(chain.Chain(system, [1], position, 1, None).run_leg(4, 4))) == 1
    copies = position.frame >= MIRRORED
    assert np.array_equal(grid.pack(grid.unpack(position.frame))[copies], position.frame[copies])
    assert grid.unpack(position.frame).sum() == 1200 < position.events


def test_chains_seeds_and_points_have_independent_streams():
    def changes(**sweep):
        run = {"time": 2000, "sample_every": 1, "start": ["full", "full"]}
        return np.diff(kmc_epr.simulate(study("ising", [64], (), run, **sweep))["coverage"])

    series = np.concatenate(
        [changes(), changes(seed=2), changes(dt=0.1000001), changes(scheme="strang")]
    )
    correlations = np.corrcoef(series)[np.triu_indices(len(series), 1)]
    assert np.abs(correlations).max() < 4.5 / series.shape[1] ** 0.5


def test_the_generator_is_numpys_sfc64():
    source = np.random.SFC64(3)
    stream, words = tuple(source.state["state"]["state"]), []
    with np.errstate(over="ignore"):
        for _ in range(50):
            word, stream = next_word.py_func(stream)
            words.append(word)
    assert words == source.random_raw(50).tolist()


@pytest.mark.parametrize("mean", [0.03, 2.5, 400_000.0])
def test_poisson_tables(mean):
    table = poisson_table(mean)
    expected = stats.poisson.cdf(table.lowest + np.arange(len(table.cumulative)), mean)
    np.testing.assert_allclose(table.cumulative, expected, atol=1e-10)


def test_ising_gives_onsagers_energy(engine):
    def unlike(temperature):
        model, run = (
            {"kind": "ising", "temperature": temperature},
            {"time": 2000, "start": "random"},
        )
        return estimates(study(model, [48, 48], (), run, decomposition="sectors"))[
            "simulation", "unlike_neighbours"
        ]

    assert near(unlike(2), ONSAGER)
    assert not near(unlike(2.04), ONSAGER)


def test_a_custom_file_gives_the_built_ins_results(tmp_path):
    source = """
model = Model(states=["hole", "atom"], parameters={"coupling": 0.6})
model.move("hole", "atom")(lambda site, p: 1)
model.move("atom", "hole")(lambda site, p: exp(-1.8) / exp(p.coupling) ** site.count("atom"))
"""
    own, built_in = (
        kmc_epr.simulate(study(model, [20, 20], decomposition="blocks", scheme="strang"))
        for model in (custom_model(tmp_path, source), "adsorption")
    )
    assert np.array_equal(own["final_state"], built_in["final_state"])
    np.testing.assert_allclose(own["A"], built_in["A"], rtol=1e-9, atol=1e-24)


def test_origin_ownership_biases_the_density_and_bond_ownership_does_not():
    def largest_deviation(owner, scheme):
        model, run = {"kind": "exclusion", "hop_owner": owner}, {"time": 40_000, "sample_every": 40}
        trace = kmc_epr.simulate(
            study(model, [16, 16], (), run, decomposition="blocks", width=4, scheme=scheme, dt=1)
        )
        profile = trace["profile"][0].to_numpy()
        return (np.abs(profile.mean(axis=0) - 0.5) / stats.sem(profile)).max()

    assert largest_deviation("origin", "lie") > 8
    assert largest_deviation("bond", "strang") < 4


def test_rates_that_differ_by_twenty_orders_need_no_large_table():
    model = {"kind": "adsorption", "c1": 1e20, "beta": 0}
    trace = kmc_epr.simulate(study(model, [8], (), {"start": "empty", "time": 1000}))
    assert abs(trace.attrs["events"] / 2 - 8000) < 4 * 8000**0.5
    assert (trace["coverage"][0, 1:] == 1).all()


def test_a_frozen_lattice_stays_frozen(engine):
    trace = kmc_epr.simulate(study({"kind": "adsorption", "c2": 0}, [8], ()))
    assert trace.attrs["events"] == 0
    assert (trace["coverage"] == 1).all()
