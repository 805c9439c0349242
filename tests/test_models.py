"""Model files: their tables, their mistakes and their detailed balance."""

import re

import numpy as np
import pytest
from support import POTTS, REACTION, custom_model, job_of, plan, study

from kmc_epr import KmcEprError
from kmc_epr.models.balance import find_violation
from kmc_epr.models.generator import transitions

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
        ("def broken(:", "line 3"),
        ("import sys; sys.exit(0)", "SystemExit"),
        ("pass", "must set `model"),
        ('model = Model(states=["a", "b"])', "no moves"),
        (TWO_STATES + 'model.pair_move(("a", "b"), ("a", "a"))', "must change each of its sites"),
        (TWO_STATES.replace('"b"]', '"b"], parameters={"dt": 1}'), "rename the parameter"),
    ],
    ids=range(14),
)
def test_a_mistake_in_a_model_file_is_named(tmp_path, source, message):
    with pytest.raises(KmcEprError, match=f"(?s){message}"):
        plan(study(custom_model(tmp_path, source)))


def test_a_table_past_the_limit_is_refused_with_its_move(tmp_path):
    source = HOP.format('origin.neighbour(0, 1) == "a"').replace('"b"]', '"b", "c", "d"]')
    with pytest.raises(KmcEprError, match=r"'hop'.*4 states on 10 neighbours.*limits"):
        plan(study(custom_model(tmp_path, source), [4, 4, 4]))


def test_four_states_with_both_kinds_of_move_fit_in_three_dimensions(tmp_path):
    source = HOP.format('1 + origin.count("c") + 10 * target.count("d")').replace(
        '"b"]', '"b", "c", "d"]'
    )
    source += 'model.move("c", "d")(lambda site, p: site.count("b"))'
    job = job_of(study(custom_model(tmp_path, source), [4, 4, 4]))
    states = np.full((4, 4, 4), 3, np.uint8)
    states[0, 0, 0], states[0, 0, 1], states[1, 0, 0] = 1, 0, 2
    moves = transitions(job.point.system().tables, (4, 4, 4), states.reshape(1, -1))
    assert sorted(rate for move in moves for rate in move.rates) == [1, 52]


def test_rates_can_depend_on_where_a_neighbour_is(tmp_path):
    source = HOP.format('2 + origin.direction[1] + 10 * (target.neighbour(1, -1) == "b")')
    tables = job_of(study(custom_model(tmp_path, source), [4, 4])).point.system().tables
    states = np.zeros((4, 4), np.uint8)
    states[1, 1] = states[2, 0] = 1
    rates = {
        int(np.flatnonzero(move.targets[0] > states.ravel())[0]): move.rates[0]
        for move in transitions(tables, (4, 4), states.reshape(1, -1))
        if len(move.rows) and move.origins[0] == 5
    }
    assert rates == {1: 1, 4: 1, 6: 13, 9: 13}


@pytest.mark.parametrize("shape", [[8], [4, 4], [4, 4, 4]], ids=len)
@pytest.mark.parametrize(
    "model", ["adsorption", "ising", "exclusion", "kawasaki", POTTS], ids=range(5)
)
def test_reversible_models_pass_the_cycle_check(model, shape):
    assert find_violation(job_of(study(model, shape)).point.system().tables) is None


def test_a_built_in_model_with_a_move_switched_off_is_irreversible():
    assert not job_of(study({"kind": "adsorption", "c2": 0})).point.reversible


@pytest.mark.parametrize(
    ("source", "shape", "cycle"),
    [
        (FILL.format('1 + (site.neighbour(0, 1) == "b")'), [8], r"cycle \[.*\] has a rate product"),
        (FILL.format('1 + site.count("b")'), [4, 4], "cycle"),
        (HOP.format("1.01 if origin.direction == (1, 1) else 1"), [4, 4], "1×5 patch.*cycle"),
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
    assert "[A B] → [empty empty]" in plan(study(REACTION)).points[0].facts["violation"]


def test_a_changed_file_makes_new_jobs_and_stops_old_ones(tmp_path):
    before = job_of(study(custom_model(tmp_path, FILL.format(1))))
    assert job_of(study(custom_model(tmp_path, FILL.format(2)))).name != before.name
    with pytest.raises(KmcEprError, match="has changed since"):
        before.point.system()
