"""`kind: potts` against the same model written as a file, which goes through rate tables."""

from concurrent.futures import Executor

import numpy as np
import pytest
from scipy import ndimage, stats
from support import (
    custom_model,
    frames_of,
    job_of,
    lattice,
    measure_states,
    reference,
    save,
    study,
    surveyed,
)

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.formats.script.applications import model_keys
from kmc_epr.methods.boxes.box import Layers
from kmc_epr.methods.boxes.stratum import BoxWeights, Placements
from kmc_epr.methods.exact.matrices import dense, exponential
from kmc_epr.methods.exact.solver import follow
from kmc_epr.methods.exact.state_space import reachable_space
from kmc_epr.models.potts import leading_terms
from kmc_epr.models.potts.engine import PottsDynamics
from kmc_epr.simulator import tuning
from kmc_epr.simulator.engine import Simulation
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.selection import Selection
from kmc_epr.snapshots.analysis import analyse
from kmc_epr.verdict.setups import SpparksAdvice

AS_A_FILE = """from itertools import permutations
model = Model(states=list("abcdefgh"[:{states}]))
def flip(site, p):
    new, old = site.count(site.becomes), site.count(site.state)
    if "{moves}" != "any" and new == 0:
        return 0
    rate = 1 if new >= old else exp((new - old) / {temperature}) if {temperature} else 0
    if "{moves}" == "distinct":
        rate *= {z} / sum(site.count(x) > 0 for x in "abcdefgh"[:{states}] if x != site.state)
    return rate
for pair in permutations("abcdefgh"[:{states}], 2):
    model.move(*pair)(flip)
"""
DYNAMICS = [("neighbour", 0), ("neighbour", 1.5), ("any", 0), ("any", 1.5)]
dynamics = pytest.mark.parametrize(("moves", "temperature"), DYNAMICS)
both_moves = pytest.mark.parametrize(("moves", "temperature"), [("neighbour", 0), ("any", 1.5)])


def potts(states, moves="neighbour", temperature=0):
    return {"kind": "potts", "states": states, "moves": moves, "temperature": temperature}


def twins(folder, states, moves, temperature, shape, **sweep):
    """The built-in system, and the one from tables."""
    built_in = job_of(study(potts(states, moves, temperature), shape, (), **sweep)).point.system()
    z = built_in.lattice.unit_cell.coordination
    source = AS_A_FILE.format(states=states, moves=moves, temperature=temperature, z=z)
    return [built_in, job_of(study(custom_model(folder, source), shape, **sweep)).point.system()]


def patchy_states(system, labels, count=3):
    """Mostly one label, so that sites with many like neighbours occur too."""
    random, shape = np.random.default_rng(1), system.lattice.state_shape
    return [
        random.integers(labels, size=shape) * (random.random(shape) < n / count)
        for n in range(1, count + 1)
    ]


def names_in(cases, slow):
    return [
        pytest.param(name, marks=pytest.mark.workflow if name in slow else ()) for name in cases
    ]


SMALL = {
    "ring": ([5], 3),
    "sq/8n": (lattice("sq/8n", [3, 2]), 3),
    "open": (lattice("sq/4n", [2, 2], False), 5),
    "sc/26n": (lattice("sc/26n", [2, 2, 1], [True, True, False]), 4),
}


def step_p_value(system, table_system, dt_of_matrix, samples=3000):
    """Of the states that one step from one start gives."""
    start = (np.arange(system.lattice.sites) // 2 * 2 % 3).astype(np.uint8)
    start[-1] = 1
    space = reachable_space(table_system, start[None])
    row = np.eye(len(space.states))[0]
    for colour, share in system.scheme.windows(len(space.rates)):
        row = row @ dense(exponential(space.rates[colour], share * dt_of_matrix))
    number_of = {states.tobytes(): n for n, states in enumerate(space.states)}
    grid, seen = grid_for(system), np.zeros(len(row))
    engine, out = Selection(Simulation(system, grid, 1, Executor())), frames_of(system, [start])
    first = out[0].copy()
    for seed in np.random.SeedSequence(3).spawn(samples):
        engine.begin(first.copy(), seed)
        engine.advance(out, 1)
        seen[number_of[grid.unpack(out[0]).astype(np.uint8).tobytes()]] += 1
    assert np.array_equal(grid.pack(grid.unpack(out[0])), out[0]), "a stale halo"
    rare = row * samples < 10
    pooled = [np.append(x[~rare], x[rare].sum()) for x in (seen, row * samples)]
    assert (~rare).sum() > 1, "something must happen"
    return stats.chisquare(*(x[pooled[1] > 0] for x in pooled)).pvalue


@dynamics
@pytest.mark.parametrize("name", names_in(SMALL, slow={"sc/26n"}))
@pytest.mark.verify
def test_a_step_has_the_law_of_the_matrices(tmp_path, name, moves, temperature):
    shape, states = SMALL[name]
    scheme = "strang" if temperature else "lie"
    systems = twins(tmp_path, states, moves, temperature, shape, cells=2, dt=0.5, scheme=scheme)
    assert step_p_value(*systems, 0.5) > 1e-4


@both_moves
def test_batches_that_outlast_many_moves_are_exact(monkeypatch, tmp_path, moves, temperature):
    monkeypatch.setattr(PottsDynamics, "pace", 30.0)  # room for a small lattice's every site
    systems = twins(tmp_path, 3, moves, temperature, [6], cells=2, dt=0.8)
    assert step_p_value(*systems, 0.8) > 1e-4


@both_moves
def test_slabs_are_exact(thin_slabs, tmp_path, moves, temperature):
    systems = twins(tmp_path, 3, moves, temperature, [6], cells=6, dt=0.5)
    assert tuning.slab_count(systems[0], 1.0) == 2
    assert step_p_value(*systems, 0.5) > 1e-4


def test_a_wrong_step_would_be_noticed(tmp_path):
    assert step_p_value(*twins(tmp_path, 3, "any", 1.5, [5], cells=2, dt=0.5), 0.6) < 1e-6


@pytest.mark.parametrize(
    ("name", "temperature", "scheme"),
    [("sq/8n", 1.5, "lie"), ("open", 0, "lie"), ("open", 1.5, "serial")],
)
def test_distinct_moves_have_their_own_law(tmp_path, name, temperature, scheme):
    def system_and_tables(moves):
        sweep = {"cells": 2, "dt": 0.1, "scheme": scheme}
        return twins(tmp_path, 3, moves, temperature, SMALL[name][0], **sweep)

    system, tables = system_and_tables("distinct")
    assert step_p_value(system, tables, system.dt) > 1e-4
    assert step_p_value(system_and_tables("neighbour")[0], tables, system.dt) < 1e-6


def test_exact_follows_distinct_moves(tmp_path):
    systems = twins(tmp_path, 4, "distinct", 1.5, lattice("sq/8n", [2, 2], [True, False]), cells=2)
    start = np.arange(4, dtype=np.uint8)[None]
    found, wanted = (follow(system, start, np.ones(1), steps=2) for system in systems)
    for name in ("rer", "unlike_neighbours"):
        assert found[name] == pytest.approx(wanted[name]) and wanted[name] > 0


@pytest.mark.parametrize(
    "row", reference("spparks_sheet.csv"), ids=lambda row: f"{row['side']}-{row['nstop']}"
)
@pytest.mark.verify
def test_distinct_moves_against_spparks(row):
    """`potts/neighonly` under `sweep random`, on one rank. An nstop of 0 stands for no sectors."""
    step = {"dt": row["nstop"] / 8} if row["nstop"] else {"scheme": "serial"}
    run = {"regime": "transient", "time": 10, "sample_every": 10, "start": "unique"}

    def errors_off(moves, chains):
        model, shape = potts(10**6, moves, 0.5), lattice("sq/8n", [row["side"]] * 2)
        settings = study(
            model, shape, (), run | {"chains": chains}, decomposition="sectors", cells=2, **step
        )
        energy = kmc_epr.simulate(settings)["unlike_neighbours"][:, -1].to_numpy()
        error = np.hypot(stats.sem(energy), row["standard_error"])
        print(f"{moves}: {energy.mean():.4f} against {row['unlike_neighbours']}, ± {error:.4f}")
        return abs(energy.mean() - row["unlike_neighbours"]) / error

    assert errors_off("distinct", row["runs"] // 4) < 3.5 < errors_off("neighbour", 10)


def test_only_a_sweep_of_neighonly_has_distinct_moves():
    found = [model_keys("potts/neighonly", 9, 0, is_swept)["moves"] for is_swept in (True, False)]
    assert found == ["distinct", "neighbour"]

    def advised(**step):
        settings = study(potts(9, "distinct"), [8, 8], (), decomposition="sectors", cells=2, **step)
        point, advice = job_of(settings).point, SpparksAdvice()
        advice.advise_spparks(point, point.nstop or point.dt, point.rates().largest_rate)
        return advice

    assert advised(dt=0.5).spparks_nstop == "sector yes nstop 2"
    assert "potts/neighonly" in advised(dt=0.5).spparks_mode
    assert advised(dt=0.001) == advised(dt=None, nstop=1) == SpparksAdvice()  # they need a solver


def test_analyze_refuses_distinct_moves(tmp_path):
    path = save(study(potts(9, "distinct"), methods=["bias"]), tmp_path / "study.yaml")
    with pytest.raises(KmcEprError, match=r"`analyze` cannot .* `moves: distinct`"):
        analyse(path, [], None, None, force=False)


LARGER = {
    "ring": ([8], 4),
    "short": (lattice("sq/8n", [4, 2]), 5),
    "sq/4n": (lattice("sq/4n", [6, 4], [False, True]), 8),
    "honeycomb": (lattice("honeycomb", [2, 2]), 4),
    "bcc": (lattice("bcc", [2, 2, 2], [True, True, False]), 3),
}


@pytest.mark.parametrize(
    ("moves", "temperature", "scheme"),
    [
        *((*pair, "strang") for pair in DYNAMICS),
        ("neighbour", 0, "lie"),
        ("any", 1.5, "lie"),
        ("any", 1.5, "random_lie"),
    ],
)
@pytest.mark.parametrize("name", names_in(LARGER, slow={"sq/4n", "bcc"}))
def test_coefficients_and_observables_are_those_of_the_tables(
    tmp_path, name, scheme, moves, temperature
):
    shape, states = LARGER[name]
    systems = twins(
        tmp_path, states, moves, temperature, shape, decomposition="sectors", cells=2, scheme=scheme
    )
    some = patchy_states(systems[0], states - 1)
    found, wanted = (measure_states(system, some, ["expansion", "bias"]) for system in systems)
    assert wanted["A"].max() > 1e-6
    assert ("E" in found) == ("E" in wanted) == (moves == "any" and temperature > 0)
    for name in found.keys() - {"grain_size", "grain_radius", "sizes"}:
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-9, atol=1e-12, err_msg=name)


def test_a_share_of_the_clusters_gives_their_sum(monkeypatch):
    system = job_of(study(potts(20), [16, 16], width=4, scheme="strang")).point.system()
    some = np.random.default_rng(0).integers(5, size=(60, 16, 16))
    whole = measure_states(system, some)["A"]
    monkeypatch.setitem(leading_terms.MOST_CLUSTERS, 3, 50)
    monkeypatch.setattr(leading_terms, "MOST_HELPED_SITES", 20)
    errors = measure_states(system, some)["A"] / whole - 1
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 0.15


@pytest.mark.parametrize(
    ("states", "moves", "temperature"), [(6, "neighbour", 0), (6, "any", 1.5), (4, "distinct", 1.5)]
)
@pytest.mark.verify
def test_boxes_weigh_what_the_tables_weigh(tmp_path, states, moves, temperature):
    shape = lattice("sq/8n", [6, 4], [False, True])
    systems = twins(tmp_path, states, moves, temperature, shape, width=2, dt=0.3)
    layers, weights = Layers(systems[0].lattice), []
    places = Placements(layers, systems[0].partition, (2, 2))
    corners, some = places.corners(np.arange(places.count)), patchy_states(systems[0], 3)
    for system in systems:
        weigher, numbers = BoxWeights(system, system.reversible), np.arange(len(corners)) % 3
        weights.append(
            weigher.weigh(
                frames_of(system, some), layers.parts((2, 2)), numbers, corners, 1e3
            ).weights
        )
    assert abs(weights[1]).max() > 1e-4
    np.testing.assert_allclose(*weights, rtol=1e-5, atol=1e-7)


@pytest.mark.verify
def test_boxes_serve_coarse_grains_and_give_up_on_fine_ones(tmp_path):
    np.save(
        coarse := tmp_path / "coarse.npy",
        np.arange(16).reshape(4, 4).repeat(4, 0).repeat(4, 1) * 10**5,
    )
    run = {"regime": "transient", "time": 1, "budget": 2, "sample_every": 0.05, "chains": 100}

    def settings(shape, start, methods):
        return study(
            potts(10**7, temperature=1), shape, methods, run | {"start": start}, width=2, dt=0.01
        )

    trace = kmc_epr.simulate(settings([16, 16], str(coarse), ["expansion", "boxes"]))
    assert trace["boxes_rer_low"] < 0.01 * trace["A"].integrate("time").mean() * 1.1
    assert (
        0.01 * trace["A"].integrate("time").mean() * 0.9
        < trace["boxes_rer_high"]
        < 1.5 * trace["boxes_rer_low"]
    )
    fine = surveyed(settings(lattice("sc/26n", [4, 4, 4]), "random", ["boxes"]))["rer"].estimate
    assert not fine.ci_high < np.inf


@pytest.mark.parametrize(("moves", "temperature"), [*DYNAMICS, ("distinct", 1.5)])
def test_propensities_are_those_of_the_tables(tmp_path, moves, temperature):
    count = 4 if moves == "distinct" else 6  # its tables count every state
    systems = twins(tmp_path, count, moves, temperature, lattice("sq/8n", [7, 4], False), cells=4)

    def propensities(system, states):
        grid = grid_for(system)
        sites = grid.positions(np.ones(system.lattice.shape, bool))
        return system.rates.dynamics(grid).propensities(frames_of(system, [states])[0], sites)

    for states in patchy_states(systems[0], 4):
        found, wanted = (propensities(system, states) for system in systems)
        assert found == pytest.approx(wanted) and max(wanted) > 0


def test_a_rate_near_the_smallest_float_does_no_harm():
    run = {"regime": "transient", "time": 5, "sample_every": 5, "start": "unique", "chains": 1}
    settings = study(potts(256, "distinct", 6 / 730), lattice("sq/8n", [16, 16]), (), run, cells=2)
    assert kmc_epr.simulate(settings)["unlike_neighbours"][0, -1] < 3


def test_grains_are_connected_sites_of_one_state():
    system = job_of(study(potts(10**7), lattice("sq/8n", [12, 10], False), cells=2)).point.system()
    some = [states * 3_000_000 for states in patchy_states(system, 4)]
    grains = [
        sum(ndimage.label(states == x, np.ones((3, 3)))[1] for x in np.unique(states))
        for states in some
    ]
    assert measure_states(system, some, ())["grain_size"] == pytest.approx(120 / np.array(grains))
    ring = job_of(study(potts(3), [6], cells=2)).point.system()
    assert measure_states(ring, [np.array([2, 1, 1, 0, 1, 2])], ())["grain_size"] == 6 / 4


def test_millions_of_states_start_from_a_dump_and_keep_their_labels(tmp_path):
    labels = np.arange(16).reshape(4, 4) * 600_000
    rows = "".join(f"{n + 1} {value + 1}\n" for n, value in enumerate(labels.T.ravel()))
    (dump := tmp_path / "a.dump").write_text(
        f"ITEM: NUMBER OF ATOMS\n16\nITEM: ATOMS id type\n{rows}"
    )
    run = {"start": str(dump), "time": 1e-9}
    trace = kmc_epr.simulate(study(potts(10**7), [4, 4], (), run, dt=1e-9))
    assert np.array_equal(trace["final_state"][0], labels)
    with pytest.raises(KmcEprError, match=r"line \d+: site value 9000001 is not in 1 to 9000000"):
        kmc_epr.simulate(study(potts(9_000_000), [4, 4], (), run, dt=1e-9))


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (potts(1), {}, "whole number from 2"),
        (potts(2.5), {}, "whole number from 2"),
        (potts(2**24 + 1), {}, "16,777,216"),
        (potts(9, "nieghbour"), {}, "model.moves: .*did you mean 'neighbour'"),
        (potts(9, temperature=-1), {}, "negative"),
        (potts(7), {"run": {"start": "unique"}}, "a state for each of the 8 sites"),
        (potts(9), {"methods": ["direct"]}, "rate tables"),
        (potts(9, "distinct"), {}, "expansion can serve no point.*`moves: distinct`"),
        ({"kind": "ising", "moves": 1}, {}, "not a parameter"),
    ],
)
def test_mistakes_are_named(model, more, message):
    with pytest.raises(KmcEprError, match=message):
        job_of(study(model, **more))
