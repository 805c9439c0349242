"""The local estimators against whole matrices, on random reversible models."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from support import (
    POTTS,
    REACTION,
    custom_model,
    job_of,
    measure_states,
    start_of,
    study,
    whole_space,
)

from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.exact.matrices import dense, exponential, stationary_law
from kmc_epr.methods.exact.series import PowerSeries
from kmc_epr.methods.exact.solver import solve, splitting_step
from kmc_epr.methods.expansion import clusters, paths

# Each rate is prefactor · exp(−ΔH/2), with the same prefactor both ways.
TEMPLATE = """
model = Model(states=list("abcd"[:{q}]))
FIELD, BOND, DIRECTED = {field}, {bond}, {directed}

def energy(site, state, skip):
    total = FIELD["abcd".index(state)]
    for axis in range(site.coordination // 2 if DIRECTED else 0):
        for step in (-1, 1):
            if (axis, step) != skip:
                total += (axis + 1) * BOND[state + site.neighbour(axis, step)]
    if BOND and not DIRECTED:
        total += sum(BOND[state + other] * site.count(other) for other in "abcd"[:{q}])
    return total

def single(prefactor, constrained):
    def rate(site, p):
        if constrained and not site.count("a"):
            return 0
        rise = energy(site, site.becomes, None) - energy(site, site.state, None)
        return prefactor * exp(-rise / 2)
    return rate

def pair(prefactor):
    def rate(x, y, p):
        rise = sum(energy(s, s.becomes, s.direction) for s in (x, y))
        rise -= sum(energy(s, s.state, s.direction) for s in (x, y))
        if BOND:
            own = BOND[x.becomes + y.becomes] - BOND[x.state + y.state]
            counted = BOND[x.becomes + y.state] + BOND[y.becomes + x.state]
            counted -= 2 * BOND[x.state + y.state]
            rise += (x.direction[0] + 1) * own if DIRECTED else own - counted
        return prefactor * exp(-rise / 2)
    return rate

for a, b, prefactor, constrained in {singles}:
    model.move(a, b)(single(prefactor, constrained))
    model.move(b, a)(single(prefactor, constrained))
for before, after, prefactor, share in {pairs}:
    model.pair_move(before, after)(pair(prefactor))
    model.pair_move(after, before)(pair(prefactor * share))
    model.pair_move(after[::-1], before[::-1])(pair(prefactor * (1 - share)))
"""

# shape, decomposition, width, states, and the number of particles if only swaps are allowed
LATTICES = [
    ((8,), "stripes", 4, 2, None),
    ((8,), "stripes", 2, 2, None),
    ((6,), "stripes", 3, 3, None),
    ((4,), "stripes", 1, 4, None),
    ((10,), "stripes", 5, 3, 2),
    ((4, 2), "sectors", 1, 2, None),
    ((2, 3), "stripes", 1, 3, None),
    ((2, 2), "blocks", 1, 4, None),
    ((4, 4), "blocks", 2, 2, 3),
    ((4, 3), "stripes", 2, 3, 2),
    ((6, 4), "sectors", 1, 2, 2),
    ((2, 2, 2), "blocks", 1, 2, None),
    ((2, 2, 2), "sectors", 1, 2, None),
    ((4, 3, 3), "stripes", 2, 2, 2),
]


def random_model(folder, seed, shape, q, particles):
    random, names = np.random.default_rng(seed), "abcd"[:q]

    def some(choices, most):
        return [
            choices[i] for i in random.permutation(len(choices))[: random.integers(1, most + 1)]
        ]

    kinds = "pairs" if particles else random.choice(["singles", "pairs", "both"])
    constrained = bool(random.random() < 0.3)
    singles = [
        (*ends, random.uniform(0.5, 2), constrained) for ends in some([*combinations(names, 2)], 3)
    ]
    changes = [
        (before, after)
        for before, after in combinations(product(names, repeat=2), 2)
        if before[0] != after[0]
        and before[1] != after[1]
        and (not particles or before == after[::-1])
    ]
    pairs = [
        (*c, random.uniform(0.5, 2), random.choice([0, 0.3, 1]).item()) for c in some(changes, 3)
    ]
    bond = {}
    if (kinds == "singles" or min(shape) > 2) and random.random() < 0.8:
        for a, b in product(names, repeat=2):
            bond[a + b] = bond.get(b + a, random.normal(0, 0.5))
    source = TEMPLATE.format(
        q=q,
        field=random.normal(0, 0.5, q).tolist(),
        bond=bond,
        directed=bool(bond) and q ** (4 * len(shape) - 2) < 1100 and bool(random.random() < 0.4),
        singles=singles * (kinds != "pairs"),
        pairs=pairs * (kinds != "singles"),
    )
    model = custom_model(folder, source, **({"particles": particles} if particles else {}))
    return model if kinds == "singles" else model | {"hop_owner": random.choice(["origin", "bond"])}


@settings(
    max_examples=60, derandomize=True, deadline=None, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
@given(
    st.sampled_from(LATTICES),
    st.sampled_from(["lie", "strang", "random_lie"]),
    st.integers(0, 10**6),
)
@example(LATTICES[-1], "strang", 1)
def test_local_estimators_equal_the_power_series(tmp_path, lattice, scheme, seed):
    shape, decomposition, width, q, particles = lattice
    if (len(shape), decomposition, scheme) == (3, "sectors", "random_lie"):
        scheme = "strang"  # the series would list all 8! orders
    model = random_model(tmp_path, seed, shape, q, particles)
    sweep = {"decomposition": decomposition, "width": width, "scheme": scheme, "dt": 0.3}
    job = job_of(study(model, shape, run={"start": "random"}, **sweep))
    assert job.point.reversible
    system, states, rates = whole_space(job)
    picked = np.random.default_rng(seed).permutation(len(states))[:25]
    local = measure_states(system, states[picked])
    for name, whole in PowerSeries(rates, system.scheme).coefficients().items():
        np.testing.assert_allclose(local[name], whole[picked], rtol=1e-7, atol=1e-12, err_msg=name)

    if len(states) <= 300:  # EPR = RER + I, with I from its own definition
        q_matrix, p_matrix = splitting_step(system, rates), dense(exponential(sum(rates), 0.3))
        flux, found = (
            stationary_law(q_matrix)[:, None] * q_matrix,
            solve(system, start_of(job), True),
        )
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
    local = measure_states(system, states, reversible=False)["A"]
    np.testing.assert_allclose(local, whole, rtol=1e-8, atol=1e-13)


def random_frames(settings):
    job = job_of(settings | {"run": {"start": "random"}})
    system = job.point.system()
    grid = grid_for(system.lattice, system.tables)
    return system, grid, grid.pack(start_of(job))[None]


@pytest.mark.parametrize("scheme", ["lie", "strang", "random_lie"])
@pytest.mark.parametrize(
    ("model", "shape"), [("ising", (6, 6, 12)), (POTTS, (12, 18)), ("ising", (6, 600))]
)
def test_clusters_and_paths_agree_on_larger_lattices(monkeypatch, model, shape, scheme):
    monkeypatch.setattr(clusters, "MEMO_SLOTS", 64)  # so that it overflows
    system, grid, frames = random_frames(
        study(model, shape, decomposition="sectors", width=3, scheme=scheme)
    )
    by_clusters = clusters.ClusterEstimator(system, grid, printed=False)(frames)
    for name, value in paths.PathEstimator(system, grid)(frames).items():
        assert by_clusters[name] == pytest.approx(value, rel=1e-10, abs=1e-20)


def test_slabs_count_each_target_once_and_leave_the_frame_alone(monkeypatch):
    system, grid, frames = random_frames(study("kawasaki", (20, 4), width=2, scheme="strang"))
    before, whole = frames.copy(), paths.PathEstimator(system, grid)(frames)
    monkeypatch.setattr(paths, "THINNEST_SLAB", 3)
    monkeypatch.setattr(paths, "CENTRES_PER_SLAB", 1)
    assert paths.PathEstimator(system, grid)(frames)["A"] == pytest.approx(whole["A"], rel=1e-11)
    assert np.array_equal(frames, before)


def test_divergence_has_no_cancellation():
    assert divergence.py_func(1 + 2**-30, 1.0) == pytest.approx(2**-61, rel=1e-8, abs=0)
    assert divergence.py_func(1.0, 0.0) == np.inf


@pytest.mark.parametrize(
    ("shape", "decomposition", "width"),
    [
        ((80,), "stripes", 40),
        ((12, 6), "blocks", 3),
        ((4, 8, 4), "sectors", 2),
        ((4, 600), "blocks", 2),
    ],
)
def test_observables_equal_plain_sums(shape, decomposition, width):
    job = job_of(study(POTTS, shape, decomposition=decomposition, width=width))
    system = job.point.system()
    states = np.random.default_rng(1).integers(0, 3, shape)
    found = {name: values[0] for name, values in measure_states(system, [states], ()).items()}
    ahead, filled = np.array([np.roll(states, 1, axis) for axis in range(len(shape))]), states > 0
    assert found["coverage"] == pytest.approx(filled.mean())
    assert found["fraction_2"] == pytest.approx((states == 2).mean())
    assert found["unlike_neighbours"] == pytest.approx(2 * len(shape) * (ahead != states).mean())
    assert found["correlation"] == pytest.approx(((ahead > 0) & filled).mean() - filled.mean() ** 2)
    position = np.indices(shape)[0] % width + width * (system.lattice.colours() & 1)
    edges = [filled[position == place].mean() for place in (0, width - 1, width, 2 * width - 1)]
    half = len(found["profile"]) // 2
    assert found["profile"][[0, half - 1, half, -1]] == pytest.approx(edges)
