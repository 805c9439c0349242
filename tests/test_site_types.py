"""Site types in every method, against matrices that are built here without the rate tables."""

import json
import runpy
from functools import cache, reduce
from itertools import product
from math import exp
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, sparse, special
from support import (
    ROOT,
    custom_model,
    estimates,
    frames_of,
    job_of,
    lattice,
    measure_states,
    near,
    plan,
    save,
    solution,
    study,
    surveyed,
    write_results,
)
from test_box_weights import sum_over_all_boxes
from test_estimators import assert_routes_give_the_paths
from test_simulator import ENGINES, allow_only, chi_square_p, transition_counts

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.lattice.catalogue import CATALOGUE
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.site_types import SiteTypes
from kmc_epr.methods.direct.entropy import DirectEstimator
from kmc_epr.methods.exact.series import PowerSeries
from kmc_epr.methods.expansion import paths, tabled_estimator
from kmc_epr.simulator.rate_tables import transitions
from kmc_epr.snapshots.columns import PROPENSITY, Hypothesis
from kmc_epr.study.point import Point
from kmc_epr.study.variants import model_of
from kmc_epr.summary.rate_tables import rebuild_system

DT = 0.7
BINDING, PULL, SPEED = (
    dict(zip("abc", values, strict=True))
    for values in ((0.9, -0.6, 0.2), (0.8, -0.5, 0.3), (1.0, 0.5, 1.6))
)
# Two particles on neighbouring sites have the energy −PULL · PULL of their types.
SOURCE = f"""
BINDING, PULL, SPEED = {BINDING}, {PULL}, {SPEED}
model = Model(states=["empty", "A"], site_types=PATTERN)
def bound(site):
    pull = sum(PULL[site.type_at(x)] for x in site.offsets if site.at(x) == "A")
    return BINDING[site.type] + PULL[site.type] * pull
"""
MOVES = {
    "flips": """
model.move("empty", "A")(lambda site, p: SPEED[site.type])
model.move("A", "empty")(lambda site, p: SPEED[site.type] * exp(-bound(site)))
""",
    "hops": """
@model.pair_move(("A", "empty"), ("empty", "A"))
def hop(origin, target, p):
    return SPEED[origin.type] * SPEED[target.type] * exp(-bound(origin))
""",
}
ROWS = [["a"], ["b"]]
X_OPEN, Y_OPEN = [False, True], [True, False]
# The pattern, the moves, the lattice, the decomposition and the cells.
CASES = {
    "period 3 in cells of 2": (list("abc"), "flips", lattice("line", [6], False), "stripes", 3),
    "period 2 in cells of 3": (list("ab"), "flips", [6], "stripes", 2),
    "rows": (ROWS, "flips", [2, 3], "stripes", 2),
    "basis": ([[list("ab")], [list("ca")]], "flips", lattice("tri", [2, 1]), "stripes", 2),
    "hops on a ring": (list("abac"), "hops", [8], "stripes", 2),
    "hops, open": ([list("ab"), list("bc")], "hops", lattice("sq/4n", [4, 2], False), "sectors", 2),
    "hops, uneven": ([list("abc")], "hops", [3, 3], "sectors", "2x2"),
    "hops, honeycomb": (ROWS, "hops", lattice("honeycomb", [2, 1], False), "stripes", 2),
}
FLIPS = [name for name, case in CASES.items() if case[1] == "flips"]


def typed(folder, pattern, moves="flips", **more):
    return custom_model(folder, f"PATTERN = {pattern}{SOURCE}{MOVES[moves]}", **more)


def case_study(folder, name, **more):
    pattern, moves, shape, decomposition, cells = CASES[name]
    model = typed(folder, pattern, moves, **({"particles": 2} if moves == "hops" else {}))
    return study(model, shape, decomposition=decomposition, cells=cells, dt=DT, **more)


def tiled(pattern, box):
    """Each site's type."""
    types = np.array(pattern).reshape(*np.shape(pattern)[: box.dimension], -1)
    return np.tile(types, np.array([*box.shape, box.basis]) // types.shape).ravel()


def plain_moves(types, neighbours, moves, state):
    """Yields the site that starts each move, the sites that it changes, and its rate."""
    for site, own in enumerate(types):
        around = [other for other in neighbours[site] if other >= 0]
        bound = BINDING[own] + PULL[own] * sum(PULL[types[n]] for n in around if state[n])
        if moves == "flips":
            yield site, [site], SPEED[own] * exp(-bound * state[site])
        elif state[site]:
            for other in (n for n in around if not state[n]):
                yield site, [site, other], SPEED[own] * SPEED[types[other]] * exp(-bound)


class Plain:
    """A case's whole matrices. They share only the bonds and the colours with the product."""

    def __init__(self, name, system):
        pattern, moves, *_ = CASES[name]
        box, colours = system.lattice, system.partition.colours()
        states = [s for s in product((0, 1), repeat=box.sites) if moves == "flips" or sum(s) == 2]
        self.states, types = np.array(states, np.uint8), tiled(pattern, box)
        self.rates = np.zeros((system.partition.colour_count, len(states), len(states)))
        for row, state in enumerate(self.states):
            for origin, changed, rate in plain_moves(types, box.neighbour_table(), moves, state):
                target = state ^ np.isin(range(box.sites), changed)
                self.rates[colours[origin], row, states.index(tuple(target))] += rate
        self.generators = [rates - np.diag(rates.sum(axis=1)) for rates in self.rates]
        self.p, self.q = linalg.expm(DT * sum(self.generators)), self.lie(DT)
        law = linalg.null_space(self.q.T - np.eye(len(states)))[:, 0]
        self.flux = (law / law.sum())[:, None] * self.q
        self.rer_by_state = special.rel_entr(self.q, self.p).sum(axis=1) / DT
        self.rer = self.flux.sum(axis=1) @ self.rer_by_state
        self.epr = special.rel_entr(self.flux, self.flux.T).sum() / DT

    def lie(self, dt):
        step = reduce(np.matmul, [linalg.expm(dt * generator) for generator in self.generators])
        return np.where(step > 1e-15, step, 0)


def case_of(folder, name, **more):
    job = job_of(case_study(folder, name, **more))
    assert job.point.reversible
    return job, job.point.system(), Plain(name, job.point.system())


@pytest.mark.parametrize("name", CASES)
def test_exact_equals_the_plain_matrices(tmp_path, name):
    job, _, plain = case_of(tmp_path, name)
    found = solution(job)
    assert found["rer"] == pytest.approx(plain.rer, rel=1e-7)
    assert found["epr"] == pytest.approx(plain.epr, rel=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.verify
def test_the_simulator_samples_the_plain_step(tmp_path, monkeypatch, name, engine):
    allow_only(monkeypatch, engine)
    job, _, plain = case_of(tmp_path, name)
    counts = transition_counts(job, plain.states, 150_000)
    assert chi_square_p(counts, plain.q) > 1e-4
    assert chi_square_p(counts, plain.lie(0.93 * DT)) < 1e-6, "a planted bias"


@pytest.mark.parametrize("scheme", ["lie", "strang"])
@pytest.mark.parametrize("name", CASES)
def test_the_expansion_equals_the_plain_power_series(tmp_path, name, scheme):
    _, system, plain = case_of(tmp_path, name, scheme=scheme)
    series = PowerSeries(list(map(sparse.csr_array, plain.rates)), system.scheme)
    for estimator in (paths.PathEstimator, tabled_estimator):
        found = estimator(system)(frames_of(system, plain.states))
        for coefficient, whole in series.coefficients().items():
            np.testing.assert_allclose(found[coefficient], whole, rtol=1e-7, atol=1e-12)
    if name in FLIPS and scheme == "strang":
        printed = measure_states(system, plain.states, ["printed"])["printed_D"]
        assert series.law @ printed == pytest.approx(series.law @ series.papers_d(6))


@pytest.mark.parametrize(
    ("pattern", "shape", "scheme"),
    [
        (list("abcab"), [15], "strang"),
        ([list("ab"), list("bc"), list("aa")], lattice("sq/4n", [9, 14], Y_OPEN), "lie"),
        ([[list("abca")], [list("bbac")]], lattice("honeycomb", [10, 5], X_OPEN), "lie"),
    ],
)
def test_routes_and_paths_agree(tmp_path, pattern, shape, scheme):
    model = typed(tmp_path, pattern, "hops")
    settings = study(model, shape, decomposition="sectors", cells=2, scheme=scheme)
    assert assert_routes_give_the_paths(settings) > 0


@pytest.mark.parametrize("name", FLIPS)
@pytest.mark.verify
def test_the_mean_of_direct_over_all_steps_is_the_plain_epr(tmp_path, name):
    _, system, plain = case_of(tmp_path, name, methods=["direct"])
    pairs = np.indices(plain.q.shape).reshape(2, -1).T
    values = DirectEstimator(system)(frames_of(system, plain.states)[pairs.ravel()])
    assert plain.flux.ravel() @ values["direct_epr"][1::2] == pytest.approx(plain.epr, rel=1e-8)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.verify
def test_all_boxes_add_up_to_the_plain_rer(tmp_path, name):
    _, system, plain = case_of(tmp_path, name)
    for row in (3, len(plain.states) - 2):
        found = sum_over_all_boxes(system, plain.states[row])[0]
        assert found == pytest.approx(plain.rer_by_state[row], rel=1e-4, abs=1e-9)


@pytest.mark.verify
@pytest.mark.parametrize(("pattern", "cells"), [("abc", 6), ("abac", 4)])
def test_sampled_rates_agree_with_exact(tmp_path, pattern, cells):
    model, sweep = typed(tmp_path, list(pattern)), {"cells": cells, "dt": DT}
    exact = solution(job_of(study(model, [12], **sweep)))
    boxes = surveyed(study(model, [12], ["boxes"], {"budget": 2, "accuracy": 0.02}, **sweep))
    direct = estimates(study(model, [12], ["direct"], {"time": 3e5, "sample_every": 70}, **sweep))
    for found, truth in (
        (boxes["rer"].estimate, exact["rer"]),
        (boxes["epr"].estimate, exact["epr"]),
        (direct["direct", "epr"], exact["epr"]),
    ):
        assert near(found, truth)
        assert not near(found, 1.15 * truth), "a planted bias"


@pytest.mark.verify
def test_boxes_and_direct_agree_on_a_plane(tmp_path):
    model = typed(tmp_path, [list("ab"), list("bc"), list("aa")])
    sweep = {"decomposition": "sectors", "width": "2x3", "dt": DT}
    boxes = surveyed(study(model, [24, 24], ["boxes"], {"accuracy": 0.02}, **sweep))["epr"].estimate
    direct = estimates(study(model, [24, 24], ["direct"], {"time": 5000}, **sweep))["direct", "epr"]
    error = (direct.ci_high - direct.value) / 2
    assert near(boxes, direct.value, error)
    assert not near(boxes, 1.15 * direct.value, error), "a planted bias"


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("cell", CATALOGUE, ids=lambda cell: cell.name)
def test_kinds_know_their_types_on_a_lattice_larger_than_its_miniature(cell, periodic):
    periods, sides = (3, 2, 1)[: cell.dimension], (12, 10, 5)[: cell.dimension]
    pattern = np.random.default_rng(1).choice(list("abc"), (*periods, len(cell.sites)))
    box = Lattice(cell, sides, (periodic,) * cell.dimension, SiteTypes.from_lists(pattern))
    types, kinds, neighbours = tiled(pattern, box), box.site_kinds(), box.neighbour_table()
    for site, kind in enumerate(box.kinds[number] for number in kinds):
        assert box.type_of(kind) == types[site]
        assert box.types_around(kind) == {
            d: types[n] for d, n in enumerate(neighbours[site]) if n >= 0
        }

    def pairs(box):
        (sites, directions), kinds = np.nonzero(box.neighbour_table() >= 0), box.site_kinds()
        others = box.neighbour_table()[sites, directions]
        return set(zip(kinds[sites], directions, kinds[others], strict=True))

    assert pairs(box) == pairs(box.miniature)


@pytest.mark.parametrize("moves", MOVES)
def test_snapshots_are_held_to_the_rates_of_each_type(tmp_path, moves):
    pattern = [list("ab"), list("bc"), list("aa")]
    planned = plan(study(typed(tmp_path, pattern, moves), lattice("sq/4n", [12, 8], X_OPEN)))
    box = planned.points[0].point.lattice
    state, expected = np.random.default_rng(0).integers(2, size=box.sites), np.zeros(box.sites)
    for origin, _, rate in plain_moves(tiled(pattern, box), box.neighbour_table(), moves, state):
        expected[origin] += rate
    found = Hypothesis(PROPENSITY, "custom", model_of(planned.loaded), {}, box).expected(state)
    assert found == pytest.approx(expected)


def one_rate(folder, rate, pattern=ROWS):
    source = f"""
model = Model(states=["empty", "A"], site_types={pattern!r})
model.move("empty", "A")(lambda site, p: 1)
model.move("A", "empty")(lambda site, p: {rate})
"""
    return custom_model(folder, source)


def test_neighbours_are_counted_by_type(tmp_path):
    model = one_rate(tmp_path, '1 + site.count("A", on="a") + 10 * site.count("A")')
    system = job_of(study(model, lattice("sq/4n", [8, 5], X_OPEN))).point.system()
    box = system.lattice
    state, types = np.random.default_rng(0).integers(2, size=box.sites), tiled(ROWS, box)
    for move in transitions(system.tables, box, state[None]):
        filled = [n for n in box.neighbour_table()[move.anchor] if n >= 0 and state[n]]
        emptying = 1 + sum(types[filled] == "a") + 10 * len(filled)
        assert move.rates == [emptying if state[move.anchor] else 1]


def test_types_alone_do_not_make_sites_interact(tmp_path):
    model = one_rate(tmp_path, '{("A", "a"): 2, ("A", "b"): 3}[site.state, site.type]')
    point = job_of(study(model, [4, 4])).point
    assert point.reversible and not point.rates().sites_interact


def hopping(folder, pattern, rate, states=2):
    source = f"""
model = Model(states={["empty", *"ABCD"][:states]}, site_types={pattern})
model.pair_move(("A", "empty"), ("empty", "A"))(lambda origin, target, p: {rate})
"""
    return custom_model(folder, source)


@pytest.mark.parametrize("states", [2, 4])
@pytest.mark.parametrize("period", [3, 7, 30])
def test_a_drift_round_a_long_period_breaks_detailed_balance(tmp_path, period, states):
    """One bond in each period is faster forwards, which no smaller patch can tell from a slope."""
    pattern = ["a", "b"] + ["c"] * (period - 2)
    ratchet = '2 if (origin.type, target.type) == ("a", "b") else 1'
    for rate, periodic, is_balanced in (
        (ratchet, True, False),
        (ratchet, False, True),
        ('2 if origin.type == "a" else 1', True, True),
    ):
        shape = lattice("line", [4 * period], periodic)
        point = job_of(study(hopping(tmp_path, pattern, rate, states), shape, cells=2)).point
        assert point.reversible == is_balanced, (rate, periodic)


@pytest.mark.parametrize("row", "abc")
def test_a_drift_along_the_rows_of_one_type_is_found(tmp_path, row):
    rate = f'0 if origin.offset[0] else 2 if origin.type == "{row}" and origin.offset[1] > 0 else 1'
    model = hopping(tmp_path, [["a"], ["b"], ["c"]], rate)
    assert "round axis 1" in plan(study(model, [12, 8])).points[0].facts.violation


@pytest.mark.parametrize("name", "bcd")
def test_an_unbalanced_pair_is_found_wherever_it_lies(tmp_path, name):
    pattern = [list("aaaab"), list("acaaa"), list("aaaaa"), list("aadaa")]
    model = one_rate(tmp_path, f'1 + site.count("A") * (site.type == "{name}")', pattern)
    assert not job_of(study(model, [8, 10])).point.reversible


@pytest.mark.parametrize(
    ("pattern", "rate", "shape", "words"),
    [
        (ROWS, "1", [7, 4], "does not tile 7x4.*axis 0.*multiple of 2, such as 8"),
        ([list("abc")], "1", lattice("sq/4n", [4, 4], False), "does not tile.*axis 1"),
        (["a", "b"], "1", [4, 4], r"2 deep.*\[\['a'\], \['b'\]\]"),
        ([[["a", "b"]]], "1", [4, 4], "2 deep"),
        ([[list("abc")]], "1", lattice("tri", [4, 4]), "the 2 sites of a unit cell"),
        ([["a"] * 40] * 40, "1", [40, 40], "past the limit"),
        ([["a"], ["a", "b"]], "1", [4, 4], "ragged"),
        ([["a"], "b"], "1", [4, 4], "ragged"),
        ([], "1", [4, 4], "empty list"),
        ([[], []], "1", [4, 4], "empty list"),
        ("ab", "1", [4, 4], "must be lists of names"),
        ({"a": 1}, "1", [4, 4], "must be lists of names"),
        ([[0], [1]], "1", [4, 4], "0 is no name"),
        (None, "site.type", [4, 4], "no types.*site_types="),
        (None, "site.type_at(1, 0)", [4, 4], "no types"),
        (None, "site.count('A', on='a')", [4, 4], "no types"),
        ([["cus"]], "1 + (site.type == 'cuss')", [4, 4], "no site type is called 'cuss'.*cus"),
        ([["cus"]], "{'cuss': 2}.get(site.type, 1)", [4, 4], "no site type is called 'cuss'"),
        (ROWS, "1 + (site.type == 'empty')", [4, 4], "no site type is called 'empty'"),
        (ROWS, "site.count('A', on='c')", [4, 4], "no site type is called 'c'"),
        (ROWS, "-(site.type == 'b')", [4, 4], "at A on b"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, pattern, rate, shape, words):
    settings = study(one_rate(tmp_path, rate, pattern), shape, cells=2)
    with pytest.raises(kmc_epr.KmcEprError, match=words):
        plan(settings)
    assert main(["check", str(save(settings, tmp_path / "study.yaml"))]) != 0
    assert "Traceback" not in capsys.readouterr().err


def test_the_pattern_is_part_of_a_jobs_name(tmp_path):
    """The file stays the same, and so do its tables."""
    source = f"""
import json
PATTERN = json.load(open({str(tmp_path / "pattern.json")!r}))
{SOURCE}model.move("empty", "A")(lambda site, p: SPEED[site.type])
"""
    names = []
    for pattern in (ROWS, [["a", "b"]], ROWS):
        (tmp_path / "pattern.json").write_text(json.dumps(pattern))
        job = job_of(study(custom_model(tmp_path, source), [4, 4]))
        assert Point.from_json(job.point.name).lattice == job.point.lattice
        names.append(job.name)
    assert names[0] == names[2] != names[1]
    assert "site_types" not in job_of(study("ising", lattice("tri", [4, 4]))).point.name


def test_stored_tables_rebuild_the_system_without_the_file(tmp_path):
    settings = case_study(tmp_path, "rows", methods=["boxes"], run={"budget": 0.2})
    job, _, plain = case_of(tmp_path, "rows")
    summary = write_results(settings, tmp_path)
    (tmp_path / "model.py").unlink()
    system, _ = rebuild_system(tmp_path, Point.from_json(job.point.name))
    assert sum_over_all_boxes(system, plain.states[5])[0] == pytest.approx(
        plain.rer_by_state[5], rel=1e-4
    )
    assert kmc_epr.advise(summary).systems[0]["options"]


@cache
def ruo2():
    return runpy.run_path(str(ROOT / "config" / "models" / "ruo2.py"))


def test_the_examples_prefactors_are_those_of_its_source():
    p = SimpleNamespace(temperature=600)
    assert ruo2()["hits"]("CO", p) == pytest.approx(2.04e8, rel=0.005)
    assert ruo2()["hits"]("O2", p) == pytest.approx(1.91e8, rel=0.005)
    assert ruo2()["activated"](0, p) / 2 == pytest.approx(6.25e12, rel=0.005)


def test_only_its_reaction_takes_the_example_out_of_detailed_balance(tmp_path):
    source = (ROOT / "config" / "models" / "ruo2.py").read_text()
    assert not job_of(study(custom_model(tmp_path, source), [8, 8], dt=1e-6)).point.reversible
    source = source.replace('@model.pair_move(("CO", "O"), ("empty", "empty"))', "")
    assert job_of(study(custom_model(tmp_path, source), [8, 8], dt=1e-6)).point.reversible
