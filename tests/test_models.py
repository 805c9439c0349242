"""Model files: their tables, their mistakes and their detailed balance."""

import re

import numpy as np
import pytest
from support import POTTS, REACTION, custom_model, job_of, lattice, plan, study

from kmc_epr import KmcEprError
from kmc_epr.lattice.catalogue import CATALOGUE
from kmc_epr.models.balance import find_violation
from kmc_epr.simulator.rate_tables import transitions

TWO_STATES = 'model = Model(states=["a", "b"])\nmodel.move("b", "a")(lambda site, p: 1)\n'
FILL = TWO_STATES + '@model.move("a", "b")\ndef fill(site, p):\n    return {}\n'
HOP = """model = Model(states=["a", "b"])
@model.pair_move(("b", "a"), ("a", "b"))
def hop(origin, target, p):
    return {}
"""


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (FILL.format('1 - site.count("b")'), r"rate is -1.*'fill' \(a → b\).*neighbours \(b, b\)"),
        (FILL.format("inf"), "rate is inf.*'fill'"),
        (FILL.format("nan"), "rate is nan.*'fill'"),
        (FILL.format("None"), "return a number"),
        (FILL.format('1 / site.count("b")'), r"line 7: ZeroDivisionError.*neighbours \(a, a\)"),
        (FILL.format('site.count("c")'), "no state is called 'c'"),
        (FILL.format("p.rate"), "AttributeError.*rate"),
        (FILL.format("site.neighbour(1, 1)"), "no neighbour at axis 1"),
        (FILL.format("site.at(2)"), r"line/2n has no neighbour at the offset \(2,\).*± \(1\)"),
        ("def broken(:", "line 3"),
        ("import sys; sys.exit(0)", "SystemExit"),
        ("pass", "must set `model"),
        ('model = Model(states=["a", "b"])', "no moves"),
        (TWO_STATES + 'model.pair_move(("a", "b"), ("a", "a"))', "must change each of its sites"),
        (TWO_STATES.replace('"b"]', '"b"], parameters={"density": 1}'), "rename the parameter"),
    ],
    ids=range(15),
)
def test_a_mistake_in_a_model_file_is_named(tmp_path, source, message):
    with pytest.raises(KmcEprError, match=f"(?s){message}"):
        plan(study(custom_model(tmp_path, source)))


def test_a_table_past_the_limit_is_refused_with_its_move(tmp_path):
    source = HOP.format("len({s.at(o) for s in (origin, target) for o in s.offsets})")
    source = source.replace('"b"]', '"b", "c", "d"]')
    with pytest.raises(KmcEprError, match=r"on sc/6n, move 'hop'.*table entries.*limits"):
        plan(study(custom_model(tmp_path, source), [4, 4, 4]))


def test_four_states_with_both_kinds_of_move_fit_in_three_dimensions(tmp_path):
    source = HOP.format('1 + origin.count("c") + 10 * target.count("d")').replace(
        '"b"]', '"b", "c", "d"]'
    )
    source += 'model.move("c", "d")(lambda site, p: site.count("b"))'
    job = job_of(study(custom_model(tmp_path, source), [4, 4, 4]))
    states = np.full((4, 4, 4), 3, np.uint8)
    states[0, 0, 0], states[0, 0, 1], states[1, 0, 0] = 1, 0, 2
    moves = transitions(job.point.system().tables, job.point.lattice, states.reshape(1, -1))
    assert sorted(rate for move in moves for rate in move.rates) == [1, 52]


def test_counts_and_single_neighbours_together_never_outgrow_a_table_of_all_neighbours(tmp_path):
    reads = 'len({s.neighbour(0, 1), s.neighbour(1, 1), *map(s.count, "abcde")})'
    rate = f"sum({reads} for s in (origin, target))"
    source = HOP.format(rate).replace('"b"]', '"b", "c", "d", "e"]')
    tables = job_of(study(custom_model(tmp_path, source), [4, 4])).point.system().tables
    assert len(tables.channels.rates) == (1 + 4) * 5**6  # the zeros, and four directions


def test_rates_can_depend_on_where_a_neighbour_is(tmp_path):
    source = HOP.format('2 + origin.direction[1] + 10 * (target.neighbour(1, -1) == "b")')
    system = job_of(study(custom_model(tmp_path, source), [4, 4])).point.system()
    states = np.zeros((4, 4), np.uint8)
    states[1, 1] = states[2, 0] = 1
    rates = {
        int(np.flatnonzero(move.targets[0] > states.ravel())[0]): move.rates[0]
        for move in transitions(system.tables, system.lattice, states.reshape(1, -1))
        if len(move.rows) and (move.anchor, move.partner)[move.origins[0]] == 5
    }
    assert rates == {1: 1, 4: 1, 6: 13, 9: 13}


def every_lattice(*boundaries):
    return [
        pytest.param(
            lattice(cell.name, [4] * cell.dimension, periodic), id=f"{cell.name} {periodic}"
        )
        for cell in CATALOGUE
        for periodic in boundaries
    ]


def rates_out_of(system, states):
    """{(origin, target): rate}, with the origin as its own target in a single-site move."""
    return {
        (move.anchor, move.partner)[:: -1 if move.origins[0] else 1]: move.rates[0]
        for move in transitions(system.tables, system.lattice, states[None])
        if len(move.rows)
    }


@pytest.mark.parametrize("shape", every_lattice(True, False))
def test_built_in_rates_follow_their_formulas_with_each_sites_own_z(shape):
    models = ("ising", "kawasaki", "exclusion", "adsorption")
    systems = {model: job_of(study(model, shape)).point.system() for model in models}
    box = systems["ising"].lattice
    states = np.random.default_rng(0).integers(0, 2, box.sites).astype(np.uint8)
    around = [row[row >= 0] for row in box.neighbour_table()]
    z, filled = np.array([(len(row), states[row].sum()) for row in around], int).T
    unlike, empty = np.where(states, z - filled, filled), z - filled
    bonds = [(i, j) for i in np.flatnonzero(states) for j in around[i] if not states[j]]
    sites = range(box.sites)
    expected = {
        "ising": {(i, i): min(1, np.exp(-(z[i] - 2 * unlike[i]) / 2)) for i in sites},
        "adsorption": {(i, i): np.exp(-0.6 * filled[i] - 1.8) ** states[i] for i in sites},
        "exclusion": {(i, j): 1 / z[i] for i, j in bonds},
        "kawasaki": {(i, j): min(1, np.exp(empty[i] - empty[j] - 1)) for i, j in bonds},
    }
    for model, system in systems.items():
        assert rates_out_of(system, states) == pytest.approx(expected[model]), model


def test_a_model_reads_any_of_26_neighbours_by_its_offset_and_counts_the_rest(tmp_path):
    rate = '{None: 100, "a": 200, "b": 300}[site.at(1, -1, 1)] + site.count("b")'
    box = lattice("sc/26n", [4, 4, 4], [False, True, True])
    system = job_of(study(custom_model(tmp_path, FILL.format(rate)), box)).point.system()
    states = np.zeros((4, 4, 4), np.uint8)
    states[2, 3, 1] = 1
    found = rates_out_of(system, states.ravel())
    for place, rate in {(1, 0, 0): 301, (1, 3, 0): 201, (0, 0, 0): 200, (3, 3, 1): 101}.items():
        site = np.ravel_multi_index(place, states.shape)
        assert found[site, site] == rate


def test_a_hop_knows_its_offset_and_the_site_beyond_its_target(tmp_path):
    source = HOP.format('2 + origin.offset[1] + 10 * (target.at(origin.offset) == "b")')
    system = job_of(study(custom_model(tmp_path, source), lattice("tri", [4, 4]))).point.system()
    states = np.zeros((4, 4, 2), np.uint8)
    states[0, 0, 0] = states[1, 1, 0] = 1  # two steps of (½, ½) apart
    found = [rate for (i, _), rate in rates_out_of(system, states.ravel()).items() if i == 0]
    assert sorted(found) == [1.5, 1.5, 2, 2, 2.5, 12.5]


def slow_if_dense(shape):
    is_dense = shape["kind"] in ("bcc", "fcc", "sc/26n")
    return pytest.param(shape, marks=[pytest.mark.workflow] if is_dense else [], id=str(shape))


@pytest.mark.parametrize("shape", [slow_if_dense(s.values[0]) for s in every_lattice(True, False)])
def test_reversible_models_pass_the_cycle_check(shape):
    for model in ("adsorption", "ising", "exclusion", "kawasaki", POTTS):
        system = job_of(study(model, shape)).point.system()
        assert find_violation(system.tables, system.lattice) is None, model


@pytest.mark.parametrize("shape", every_lattice(True, False))
def test_a_drift_breaks_detailed_balance_only_round_a_periodic_axis(tmp_path, shape):
    model = custom_model(tmp_path, HOP.format("exp(0.01 * origin.offset[-1])"))
    assert job_of(study(model, shape)).point.reversible != shape["periodic"]


@pytest.mark.parametrize("shape", every_lattice(False)[1:])
def test_rates_from_no_energy_are_found_on_every_lattice(tmp_path, shape):
    model = custom_model(tmp_path, FILL.format('1 + site.count("b")'))
    assert not job_of(study(model, shape)).point.reversible


@pytest.mark.parametrize("kind", ["sq/8n", "tri"])
def test_a_circulation_round_a_triangle_is_found(tmp_path, kind):
    model = custom_model(tmp_path, HOP.format("2 if min(origin.offset) > 0 else 1"))
    assert "cycle" in plan(study(model, lattice(kind, [4, 4], False))).points[0].facts.violation


def test_a_built_in_model_with_a_move_switched_off_is_irreversible():
    assert not job_of(study({"kind": "adsorption", "c2": 0})).point.reversible


@pytest.mark.parametrize(
    ("source", "shape", "cycle"),
    [
        (FILL.format('1 + (site.neighbour(0, 1) == "b")'), [8], r"cycle \[.*\] has a rate product"),
        (FILL.format('1 + site.count("b")'), [4, 4], "cycle"),
        (
            HOP.format("1.01 if origin.direction == (1, 1) else 1"),
            [4, 4],
            "ring of 5 round axis 1.*cycle",
        ),
        (HOP.format('1 + origin.count("b") ** 2'), [4, 4], "cycle"),
        (TWO_STATES, [8], r"move \[.*\] has a rate product of 1 forwards and 0 backwards"),
    ],
    ids=range(5),
)
def test_a_violating_cycle_is_named(tmp_path, source, shape, cycle):
    with pytest.raises(KmcEprError, match="printed can serve no point"):
        plan(study(custom_model(tmp_path, source), shape, ["printed"]))
    (warning,) = plan(study(custom_model(tmp_path, source), shape)).warnings()
    assert re.search(cycle, warning)


def test_the_reaction_example_is_irreversible():
    assert "[A B] → [empty empty]" in plan(study(REACTION)).points[0].facts.violation


def test_a_changed_file_makes_new_jobs_and_leaves_planned_ones_as_they_were(tmp_path):
    before = job_of(study(custom_model(tmp_path, FILL.format(3))))
    after = job_of(study(custom_model(tmp_path, FILL.format(5))))
    assert after.name != before.name
    assert [job.point.rates().largest_rate for job in (before, after)] == [3, 5]
