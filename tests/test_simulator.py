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
    lattice,
    near,
    plan,
    potts,
    start_of,
    study,
    whole_space,
)

import kmc_epr
from kmc_epr.methods.exact.solver import splitting_step
from kmc_epr.models.tabled import TabledRates
from kmc_epr.simulator import attempts, chain, tuning
from kmc_epr.simulator.engine import Simulation
from kmc_epr.simulator.kernels.bits import MIRRORED, STATE
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.kernels.random import next_word
from kmc_epr.simulator.selection import Selection
from kmc_epr.simulator.thinning import poisson_table

SCHEMES = ["lie", "strang", "random_lie"]
ENGINES = ["thinning", "rejection_free"]
ONSAGER = 1.4427


def allow_only(monkeypatch, engine):
    monkeypatch.setattr(TabledRates, "engine_costs", lambda *_: {engine: 1e-9})


@pytest.fixture(params=ENGINES)
def engine(request, monkeypatch):
    allow_only(monkeypatch, request.param)


def transition_counts(job, states, samples, stride=1, seed=5):
    system = job.point.system()
    grid = grid_for(system)
    bookmark = chain.Bookmark(grid.pack(start_of(job)))
    sites = grid.positions(np.ones(system.lattice.shape, bool))
    digits = len(system.tables.states) ** np.arange(len(sites))
    order = np.argsort(states @ digits)
    visited = []
    with ThreadPoolExecutor(1) as pool:
        running = chain.Chain(system, [seed], bookmark, 1, pool)
        while bookmark.step < samples * stride:
            visited += [
                (f.frames[:, sites] & STATE) @ digits
                for f in running.run_leg(samples * stride, stride)
            ]
    assert np.array_equal(grid.pack(grid.unpack(bookmark.frame)), bookmark.frame), "a stale halo"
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


def ising(temperature):
    return {"kind": "ising", "temperature": temperature}


def hops(kind, particles, **more):
    return {"kind": kind, "particles": particles, **more}


X_OPEN, Y_OPEN = [False, True], [True, False]
# The model, the lattice, the decomposition and the cells.
CASES = {
    "adsorption": ({"kind": "adsorption", "J0": -0.6, "h": 0.6}, [4], "stripes", 2),
    "ising-sectors": (ising(2), [2, 2], "sectors", 2),
    "ising-3d": (ising(4), [2, 2, 2], "blocks", 2),
    "potts": (POTTS, [4], "stripes", 4),
    "reaction": (REACTION, [4], "stripes", 2),
    "exclusion-corners": (hops("exclusion", 2, hop_rate=1), [4, 4], "blocks", 2),
    "exclusion-3d": (hops("exclusion", 2, hop_rate=0.5), [2, 2, 2], "blocks", 2),
    "kawasaki-bond": (hops("kawasaki", 2, hop_owner="bond"), [4, 4], "sectors", 2),
    "kawasaki-narrow": (hops("kawasaki", 3), [8], "stripes", 8),
    "line-open": (hops("kawasaki", 2), lattice("line/2n", [5], False), "stripes", 3),
    "sq/4n-uneven": (hops("exclusion", 1, hop_rate=1), [5, 3], "sectors", "2x2"),
    "sq/4n-open": (hops("kawasaki", 2), lattice("sq/4n", [3, 3], X_OPEN), "blocks", "3x2"),
    "sq/8n-flips": (ising(4), lattice("sq/8n", [3, 2]), "blocks", "2x2"),
    "sq/8n-hops": (hops("exclusion", 1, hop_rate=0.5), lattice("sq/8n", [5, 4]), "blocks", "2x4"),
    "tri-hops": (hops("exclusion", 1, hop_rate=1), lattice("tri", [5, 2]), "blocks", "2x2"),
    "tri-open": (hops("kawasaki", 2), lattice("tri", [3, 2], Y_OPEN), "sectors", "2x2"),
    "honeycomb-flips": (ising(1.5), lattice("honeycomb", [2, 1]), "stripes", 2),
    "honeycomb-open": (hops("kawasaki", 2), lattice("honeycomb", [3, 1], X_OPEN), "stripes", 2),
    "sc/6n-open": (hops("exclusion", 1), lattice("sc/6n", [3, 2, 3], False), "blocks", "2x2x3"),
    "sc/26n-flips": (ising(12), lattice("sc/26n", [2, 2, 2]), "blocks", 2),
    "bcc-hops": (hops("exclusion", 1), lattice("bcc", [3, 2, 2]), "blocks", "2x2x2"),
    "fcc-open": (hops("kawasaki", 2), lattice("fcc", [3, 1, 1], False), "stripes", 2),
}


def case_job(name, scheme, dt):
    model, shape, decomposition, cells = CASES[name]
    return job_of(
        study(model, shape, (), decomposition=decomposition, cells=cells, scheme=scheme, dt=dt)
    )


def counts_that_rule_out(job, states, wrong_steps):
    """As many steps as that takes, within a limit."""
    counts = 0
    for seed in range(30):
        counts += transition_counts(job, states, 10_000, seed=seed)
        wrong_steps = [step for step in wrong_steps if not chi_square_p(counts, step) < 1e-6]
        if not wrong_steps:
            return counts
    pytest.fail("a wrong law was not noticed")


def marks_of(name):
    """Each kind of lattice and model compiles the simulator anew, so only the first are quick."""
    return [] if name in list(CASES)[:3] else [pytest.mark.verify]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks_of(name)) for name in CASES])
def test_one_step_frequencies_match_their_own_scheme_only(monkeypatch, name):
    dt = 1.5 if name.endswith("flips") else 0.7  # long enough to tell the schemes apart
    jobs = {scheme: case_job(name, scheme, dt) for scheme in SCHEMES}
    _, states, rates = whole_space(jobs["lie"])
    steps = {scheme: splitting_step(job.point.system(), rates) for scheme, job in jobs.items()}
    for scheme, job in jobs.items():
        slower = splitting_step(job.point.system(), [0.9 * matrix for matrix in rates])
        wrong_steps = [slower, *(steps[other] for other in SCHEMES if other != scheme)]
        for engine in ENGINES:
            allow_only(monkeypatch, engine)
            counts = counts_that_rule_out(job, states, wrong_steps)
            assert chi_square_p(counts, steps[scheme]) > 1e-4, (scheme, engine)


def assert_samples_its_step(job, samples=300_000):
    system, states, rates = whole_space(job)
    counts = transition_counts(job, states, samples)
    assert chi_square_p(counts, splitting_step(system, rates)) > 1e-4
    assert chi_square_p(counts, splitting_step(system, [0.92 * matrix for matrix in rates])) < 1e-8


@pytest.mark.parametrize("states", [5, 8])
def test_five_to_eight_states(engine, tmp_path, states):
    shape = lattice("line/2n", [3], states % 2 == 0)
    assert_samples_its_step(job_of(study(potts(tmp_path, states), shape, cells=2, dt=0.1)))


@pytest.mark.parametrize("kind", ["ising", "kawasaki"])
def test_at_temperature_zero_the_energy_never_rises(engine, kind):
    model, run = {"kind": kind, "temperature": 0}, {"time": 20, "start": "random"}
    settings = study(model, lattice("tri", [12, 8]), (), run, decomposition="sectors")
    energy = kmc_epr.simulate(settings)["unlike_neighbours"][0].to_numpy()
    assert (np.diff(energy) <= 0).all()
    assert energy[-1] < 0.7 * energy[0]
    assert plan(settings).points[0].facts.violation


@pytest.mark.parametrize(
    "windows",
    [
        [(0, 0.4), (1, 1.0), (0, 0.6)],
        [(0, 2**-0.5), (1, 0.01), (0, 1 - 2**-0.5), (1, 0.99)],
    ],
    ids=["0.4, 1, 0.6", "irrational"],
)
def test_windows_of_any_length_are_exact(engine, windows):
    settings = study(CASES["adsorption"][0], [4], cells=2, scheme="own", dt=0.7)
    assert_samples_its_step(job_of(settings | {"schemes": {"own": windows}}))


@pytest.mark.parametrize("name", ["adsorption", "ising-sectors", "kawasaki-narrow"])
def test_a_step_of_random_sublattice_runs_one_colour(engine, name):
    assert_samples_its_step(case_job(name, "random_sublattice", 0.3))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dt", "stride"), [(0.05, 7), (1e-7, 10**7)])
def test_skipping_empty_steps_is_exact(engine, scheme, dt, stride):
    job = case_job("adsorption", scheme, dt)
    system, states, rates = whole_space(job)
    counts, step = transition_counts(job, states, 300_000, stride), splitting_step(system, rates)
    assert chi_square_p(counts, np.linalg.matrix_power(step, stride)) > 1e-4
    slower = splitting_step(system, [0.92 * matrix for matrix in rates])
    assert chi_square_p(counts, np.linalg.matrix_power(slower, stride)) < 1e-8


@pytest.mark.parametrize(
    ("model", "shape", "cells"),
    [
        ("ising", [6], 6),
        (hops("exclusion", 2), [12], 6),
        (hops("exclusion", 1), lattice("tri", [12, 1], X_OPEN), 5),
    ],
)
def test_unequal_lanes_are_exact(monkeypatch, model, shape, cells):
    monkeypatch.setattr(tuning, "ATTEMPTS_PER_LANE", 0.01)
    allow_only(monkeypatch, "thinning")
    job = job_of(study(model, shape, cells=cells, dt=0.7))
    assert tuning.lane_count(job.point.system()) == 2  # of three cells
    assert_samples_its_step(job)


@pytest.mark.parametrize(
    ("model", "shape", "cells"),
    [
        ("ising", [6], 6),
        (hops("exclusion", 2), [12], 4),
        (hops("kawasaki", 2, hop_owner="bond"), [12], 4),
        (hops("exclusion", 1), lattice("tri", [15, 1], X_OPEN), 5),
    ],
)
def test_slabs_are_exact(thin_slabs, monkeypatch, model, shape, cells):
    allow_only(monkeypatch, "rejection_free")
    job = job_of(study(model, shape, cells=cells, dt=0.7))
    assert tuning.slab_count(job.point.system(), 1.0) == 2
    assert_samples_its_step(job)


@pytest.mark.parametrize(
    ("model", "shape", "decomposition"),
    [
        (ising(1), [384, 384], "blocks"),
        ("kawasaki", lattice("tri", [201, 150], X_OPEN), "sectors"),
        (REACTION, [384, 192], "stripes"),
        ({"kind": "potts", "temperature": 0.5}, lattice("sq/8n", [384, 384]), "sectors"),
    ],
)
def test_threads_share_selection_and_leave_every_list_right(model, shape, decomposition):
    sweep = {"decomposition": decomposition, "cells": 48, "scheme": "random_lie", "dt": 0.5}
    job = job_of(study(model, shape, run={"start": "random"}, **sweep))
    system = job.point.system()
    grid = grid_for(system)

    def run(threads):
        frame, out = grid.pack(start_of(job)), np.empty((2, grid.size), grid.dtype)
        with ThreadPoolExecutor(threads) as pool:
            engine = Selection(Simulation(system, grid, threads, pool))
            engine.begin(frame, np.random.SeedSequence(1))
            assert engine._lanes >= 4
            assert engine.advance(out, 2).events > 10_000
            kept = engine._lists.tickets["group"].copy()
            engine.begin(frame, np.random.SeedSequence(2))
        assert np.array_equal(kept, engine._lists.tickets["group"])
        return out

    assert np.array_equal(run(1), run(3))


@pytest.mark.parametrize("shape", [[1500, 1500], lattice("tri", [1000, 1100], X_OPEN)])
def test_a_lattice_beyond_the_caches_relaxes_as_it_must(engine, shape):
    """Independent sites fill as 1 − exp(−t), through every branch that prefetches."""
    model, run = {"kind": "adsorption", "c2": 0}, {"time": 0.5, "start": "empty", "threads": 2}
    settings = study(model, shape, (), run, decomposition="sectors", width=50, dt=0.25)
    system = job_of(settings).point.system()
    assert grid_for(system).size > attempts.SWEEP_ABOVE_BYTES
    trace, expected = kmc_epr.simulate(settings), 1 - np.exp(-0.5)
    error = (expected * (1 - expected) / system.lattice.sites) ** 0.5
    assert abs(trace["final_state"].mean() - expected) < 4 * error
    assert trace["coverage"][0, -1] == trace.attrs["events"] / system.lattice.sites


def test_large_lattices_change_the_choice_of_engine(monkeypatch):
    system = job_of(study("ising", [1100, 1100])).point.system()
    large = system.rates.engine_costs(system.lattice, system.dt, 0.02)
    monkeypatch.setattr(tuning, "LARGE_SLOTS", 2**30)
    small = system.rates.engine_costs(system.lattice, system.dt, 0.02)
    assert (min(small, key=small.get), min(large, key=large.get)) == ("rejection_free", "thinning")
    monkeypatch.setattr(tuning, "MOST_LISTED_SLOTS", system.slots)
    assert list(system.rates.engine_costs(system.lattice, system.dt, 0)) == ["thinning"]


def test_rates_below_the_resolution_of_a_draw_keep_their_accuracy(engine):
    rate, sites, time = 1e-5, 10_000, 8000  # 0.66 of one step of the 16-bit draw
    model = {"kind": "adsorption", "c2": rate, "beta": 0}
    trace = kmc_epr.simulate(study(model, [sites], (), {"time": time}, dt=1))
    assert abs(trace.attrs["events"] / 2 - rate * sites * time) < 4 * (rate * sites * time) ** 0.5


@pytest.mark.parametrize(
    ("model", "shape", "decomposition", "conflict"),
    [
        ("ising", [384, 384], "blocks", False),
        ("kawasaki", [384, 384], "sectors", False),
        ("exclusion", [384, 384], "blocks", True),
        ("kawasaki", lattice("tri", [201, 150], X_OPEN), "sectors", False),
    ],
)
def test_any_number_of_cores_gives_the_same_traces(model, shape, decomposition, conflict):
    sweep = {"decomposition": decomposition, "cells": "48x48", "scheme": "random_lie", "dt": 0.5}

    def run(threads, start):
        settings = {"time": 6, "sample_every": 1, "threads": threads, "start": start}
        methods = ["expansion"] if model == "ising" else []
        return kmc_epr.simulate(study(model, shape, methods, settings, **sweep))

    assert (tuning.lane_count(job_of(study(model, shape, **sweep)).point.system()) == 1) == conflict
    assert run(1, ["random"]).identical(run(3, ["random"]))
    assert run(1, ["random"] * 2).identical(run(4, ["random"] * 2))


def test_long_rows_with_filler_keep_their_periodic_images(engine):
    job = job_of(study("kawasaki", [4, 600], width=2, dt=1))
    system = job.point.system()
    grid = grid_for(system)
    bookmark = chain.Bookmark(grid.pack(start_of(job)))
    assert len(list(chain.Chain(system, [1], bookmark, 1, None).run_leg(4, 4))) == 1
    copies = bookmark.frame >= MIRRORED
    assert np.array_equal(grid.pack(grid.unpack(bookmark.frame))[copies], bookmark.frame[copies])
    assert grid.unpack(bookmark.frame).sum() == 1200 < bookmark.events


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
    custom, built_in = (
        kmc_epr.simulate(study(model, [20, 20], decomposition="blocks", scheme="strang"))
        for model in (custom_model(tmp_path, source), "adsorption")
    )
    assert np.array_equal(custom["final_state"], built_in["final_state"])
    np.testing.assert_allclose(custom["A"], built_in["A"], rtol=1e-9, atol=1e-24)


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
