"""The local estimators against whole matrices, on random reversible models."""

import zlib

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from random_models import LATTICES, X_OPEN, Y_OPEN, examples, random_model
from support import (
    POTTS,
    REACTION,
    custom_model,
    frames_of,
    job_of,
    lattice,
    measure_states,
    potts,
    solution,
    start_of,
    study,
    whole_space,
)

from kmc_epr.methods.exact.matrices import dense, exponential, stationary_law
from kmc_epr.methods.exact.series import PowerSeries
from kmc_epr.methods.exact.solver import splitting_step
from kmc_epr.methods.expansion import clusters, has_routes, paths, tabled_estimator
from kmc_epr.methods.expansion.routes import RouteEstimator
from kmc_epr.simulator.kernels.machine import divergence


def lattices_and_schemes():
    """Each lattice under one of the two schemes of the third order, and some under `lie` too."""
    for number, case in enumerate(LATTICES):
        name = " ".join(map(str, case))
        marks = [pytest.mark.verify] if number % 5 or "sc/26n" in name else []
        if number % 3 == 0:
            yield pytest.param(case, "lie", id=f"{name} lie", marks=marks)
        scheme = "random_lie" if number % 2 else "strang"
        yield pytest.param(case, scheme, id=f"{name} {scheme}", marks=marks)


@pytest.mark.parametrize(("case", "scheme"), list(lattices_and_schemes()))
def test_local_estimators_equal_the_power_series(tmp_path, case, scheme):
    shape, decomposition, cells, q, particles = case
    seed = zlib.crc32(repr((case, scheme)).encode())
    sweep = {"decomposition": decomposition, "cells": cells, "dt": 0.3}
    partition = job_of(study("ising", shape, **sweep)).point.partition
    if partition.colour_count == 8 and scheme == "random_lie":
        scheme = "strang"  # the series would list all 8! orders
    model = random_model(tmp_path, seed, partition.lattice, q, particles)
    job = job_of(study(model, shape, run={"start": "random"}, scheme=scheme, **sweep))
    assert job.point.reversible
    system, states, rates = whole_space(job)
    picked = np.random.default_rng(seed).permutation(len(states))
    # Searching the paths of hops is slow where sites have many neighbours.
    most = {6: 8, 8: 3, 12: 1, 26: 1}.get(system.lattice.unit_cell.coordination, 25)
    picked = picked[: most if system.tables.has_pair_moves and scheme != "lie" else 25]
    kinds = {type(e): e for e in (paths.PathEstimator(system), tabled_estimator(system))}
    results = [estimator(frames_of(system, states[picked])) for estimator in kinds.values()]
    for name, whole in PowerSeries(rates, system.scheme).coefficients().items():
        for local in results:
            np.testing.assert_allclose(
                local[name], whole[picked], rtol=1e-7, atol=1e-12, err_msg=name
            )

    if len(states) <= 200:  # EPR = RER + I, with I from its own definition
        q_matrix, p_matrix = splitting_step(system, rates), dense(exponential(sum(rates), 0.3))
        flux, found = stationary_law(q_matrix)[:, None] * q_matrix, solution(job)
        with np.errstate(divide="ignore"):
            discrepancy = flux[flux > 0] @ np.log(p_matrix.T[flux > 0] / q_matrix.T[flux > 0]) / 0.3
        assert found["epr"] == pytest.approx(found["rer"] + discrepancy, rel=1e-7, abs=1e-11)


HELPED = """
model = Model(states=["empty", "A"])
@model.move("empty", "A")
@model.move("A", "empty")
def exchange(site, p):
    return 0.0 if site.count("A") else 1.0
@model.pair_move(("A", "empty"), ("empty", "A"))
def hop(origin, target, p):
    return 0.7
"""


@pytest.mark.parametrize("scheme", ["lie", "strang"])
@pytest.mark.parametrize("name", ["reaction", "helped"])
def test_shortest_paths_through_sites_that_end_unchanged(tmp_path, name, scheme):
    model, side = (REACTION, 6) if name == "reaction" else (custom_model(tmp_path, HELPED), 10)
    job = job_of(study(model, [side], width=side // 2, scheme=scheme, run={"start": "empty"}))
    system, states, rates = whole_space(job)
    whole = PowerSeries(rates, system.scheme).coefficients()["A"]
    for estimator in [paths.PathEstimator] + [RouteEstimator] * has_routes(system):
        local = estimator(system)(frames_of(system, states))["A"]
        np.testing.assert_allclose(local, whole, rtol=1e-8, atol=1e-13)


def random_frames(settings):
    job = job_of(settings | {"run": {"start": "random"}})
    system = job.point.system()
    return system, frames_of(system, [start_of(job)])


@pytest.mark.parametrize("scheme", ["lie", "strang", "random_lie"])
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        ("ising", (6, 6, 12)),
        (POTTS, (12, 18)),
        ("ising", (6, 600)),
        (POTTS, lattice("sq/8n", (9, 6), X_OPEN)),
        (POTTS, lattice("tri", (6, 6))),
        ("ising", lattice("honeycomb", (6, 9), Y_OPEN)),
        ("ising", lattice("sc/26n", (6, 6, 3), [True, False, False])),
        ("ising", lattice("fcc", (6, 1, 6), [True, True, False])),
    ],
)
def test_clusters_and_paths_agree_on_larger_lattices(monkeypatch, model, shape, scheme):
    monkeypatch.setattr(clusters, "MEMO_BUCKETS", 64)  # so that it overflows
    sides = shape["shape"] if isinstance(shape, dict) else shape
    cells = [[max(side // 3, 1) for side in sides]]
    system, frames = random_frames(
        study(model, shape, decomposition="sectors", cells=cells, scheme=scheme)
    )
    by_clusters = clusters.ClusterEstimator(system, printed=False)(frames)
    for name, value in paths.PathEstimator(system)(frames).items():
        assert by_clusters[name] == pytest.approx(value, rel=1e-10, abs=1e-20)


def assert_routes_give_the_paths(settings):
    system, frames = random_frames(settings)
    assert has_routes(system)
    searched, looked_up = paths.PathEstimator(system)(frames), RouteEstimator(system)(frames)
    for name in "AEW" if system.reversible else "A":
        assert looked_up[name] == pytest.approx(searched[name], rel=1e-10, abs=1e-20), name
    return searched["A"][0]


@pytest.mark.parametrize(
    ("model", "shape", "scheme"),
    [
        ("kawasaki", (7, 9), "strang"),
        ({"kind": "kawasaki", "temperature": 0}, lattice("sq/4n", (9, 7), X_OPEN), "random_lie"),
        ({"kind": "kawasaki", "hop_owner": "bond"}, lattice("honeycomb", (7, 4), Y_OPEN), "strang"),
        ("kawasaki", lattice("fcc", (5, 2, 5), [True, False, True]), "lie"),
        ("exclusion", lattice("tri", (7, 7)), "strang"),
        ("exclusion", (7, 7, 8), "random_lie"),
        ("exclusion", lattice("sc/26n", (5, 5, 5)), "lie"),
        ({"kind": "ising", "temperature": 0}, (8, 600), "strang"),
        (REACTION, (8, 7), "strang"),
    ],
)
def test_routes_and_paths_agree(model, shape, scheme):
    settings = study(model, shape, decomposition="sectors", cells=2, scheme=scheme)
    assert assert_routes_give_the_paths(settings) > 0


@pytest.mark.parametrize(("shape", "scheme", "q"), [((9,), "strang", 3), ((5, 6), "lie", 3)])
@examples(4)
@given(st.integers(0, 10**6))
def test_routes_and_paths_agree_on_random_models(tmp_path, shape, scheme, q, seed):
    sweep = {"decomposition": "sectors", "cells": 2, "scheme": scheme}
    box = job_of(study("ising", shape, **sweep)).point.lattice
    settings = study(random_model(tmp_path, seed, box, q, None), shape, **sweep)
    assume(has_routes(random_frames(settings)[0]))
    assert_routes_give_the_paths(settings)


def test_moves_that_only_exclude_each_other_have_no_routes(tmp_path):
    source = """
model = Model(states=["empty", "A"])
model.pair_move(("empty", "empty"), ("A", "A"))(lambda a, b, p: 1)
"""
    assert assert_routes_give_the_paths(study(custom_model(tmp_path, source), (8, 8))) == 0


@pytest.mark.parametrize("shape", [(20, 4), lattice("tri", (18, 2), X_OPEN)])
def test_slabs_count_each_target_once_and_leave_the_frame_alone(monkeypatch, shape):
    system, frames = random_frames(study("kawasaki", shape, width="2x2", scheme="strang"))
    before, whole = frames.copy(), paths.PathEstimator(system)(frames)
    monkeypatch.setattr(paths, "THINNEST_SLAB", 3)
    monkeypatch.setattr(paths, "CENTRES_PER_SLAB", 1)
    assert paths.PathEstimator(system)(frames)["A"] == pytest.approx(whole["A"], rel=1e-11)
    assert np.array_equal(frames, before)


def whole_and_local(job, methods=("expansion",)):
    system, states, rates = whole_space(job)
    return PowerSeries(rates, system.scheme), measure_states(system, states, methods)


def test_the_printed_formulas_hold_on_triangles():
    job = job_of(study("ising", lattice("tri", (2, 2), X_OPEN), scheme="strang"))
    series, local = whole_and_local(job, ["printed"])
    assert series.law @ local["printed_D"] == pytest.approx(series.law @ series.papers_d(6))


def test_cluster_keys_that_outgrow_a_word_stay_apart(tmp_path):
    settings = study(potts(tmp_path, 7), (4, 4, 4), decomposition="sectors", scheme="strang")
    system, frames = random_frames(settings)
    estimator = clusters.ClusterEstimator(system, printed=False)
    assert estimator._arguments[0].radix == clusters.GOLDEN_RATIO
    by_clusters = estimator(frames)["A"]
    assert by_clusters == pytest.approx(paths.PathEstimator(system)(frames)["A"], rel=1e-10)


@pytest.mark.workflow
def test_moves_too_many_for_one_layout_get_a_layout_each(tmp_path):
    job = job_of(study(potts(tmp_path, 8), lattice("tri", (4, 2), Y_OPEN), run={"start": "random"}))
    system = job.point.system()
    assert len(system.tables.channels.axis) == 8 * 7
    states = np.random.default_rng(0).integers(0, 3, (20, *system.lattice.state_shape))
    # Whichever states a lattice has, relabelling them changes nothing.
    found, relabelled = (measure_states(system, s)["E"] for s in (states, 7 - states))
    assert found == pytest.approx(relabelled)
    assert found.all()


def test_divergence_has_no_cancellation():
    assert divergence.py_func(1 + 2**-30, 1.0) == pytest.approx(2**-61, rel=1e-8, abs=0)
    assert divergence.py_func(1.0, 0.0) == np.inf


@pytest.mark.parametrize(
    ("shape", "decomposition", "cells"),
    [
        ((80,), "stripes", 2),
        ((12, 6), "blocks", 4),
        ((4, 8, 4), "sectors", 2),
        ((4, 600), "blocks", 2),
        ((25, 7), "blocks", "2x2"),
        (lattice("sq/8n", (10, 9), False), "blocks", "3x3"),
        (lattice("honeycomb", (7, 600), Y_OPEN), "sectors", "2x5"),
        (lattice("fcc", (6, 3, 2), [True, False, True]), "blocks", "2x3x1"),
    ],
)
def test_observables_equal_plain_sums(shape, decomposition, cells):
    system = job_of(study(POTTS, shape, decomposition=decomposition, cells=cells)).point.system()
    box, edges = system.lattice, system.partition.edges(0)
    states = np.random.default_rng(1).integers(0, 3, box.sites)
    found = {name: values[0] for name, values in measure_states(system, [states], ()).items()}
    sites, directions = np.nonzero(box.neighbour_table() >= 0)
    ends, filled = states[[sites, box.neighbour_table()[sites, directions]]], states > 0
    assert found["coverage"] == pytest.approx(filled.mean())
    assert found["fraction_2"] == pytest.approx((states == 2).mean())
    assert found["unlike_neighbours"] == pytest.approx((ends[0] != ends[1]).sum() / box.sites)
    assert found["correlation"] == pytest.approx(ends.all(axis=0).mean() - filled.mean() ** 2)
    layer, parity = np.arange(box.sites) * box.shape[0] // box.sites, system.partition.colours() % 2
    outermost = [
        filled[np.isin(layer, layers) & (parity == colour)].mean()
        for colour in (0, 1)
        for layers in (edges[:-1], edges[1:] - 1)
    ]
    half = len(found["profile"]) // 2
    assert found["profile"][[0, half - 1, half, -1]] == pytest.approx(outermost)
