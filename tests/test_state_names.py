"""A rate function that compares a state with a name that is no state is refused."""

import pytest
from support import custom_model, lattice, plan, study

from kmc_epr import KmcEprError, Model

MODEL = """\
import collections, enum
{head}
model = Model(states={states}, parameters=dict(full=2, empty=1, fall=3))

@model.move("full", "empty")
def leave(site, p):
    return 1

@model.move("empty", "full")
def fill(site, p):
    n = site.neighbour(0, 1)
    {body}
"""
BODY_LINE = 14


def rates_of(folder, body, head="", states="['empty', 'full']"):
    body = body if "return" in body else f"return 2 if {body} else 1"
    source = MODEL.format(head=head, states=states, body=body.replace("\n", "\n    "))
    settings = study(custom_model(folder, source), lattice("line", [8], False), methods=[])
    return plan(settings).points[0].point.rates().fingerprint


@pytest.mark.parametrize(
    ("body", "lines_down"),
    [
        ("n == 'Full'", 0),
        ("n != 'Full'", 0),
        ("'Full' == n", 0),
        ("site.state == 'Full'", 0),
        ("site.becomes == 'Full'", 0),
        ("site.at(-1) == 'Full'", 0),
        ("site.count('Full')", 0),
        ("n in ('empty', 'Full')", 0),
        ("n not in ['Full']", 0),
        ("'Full' in [n, site.state]", 0),
        ("[site.at(x) for x in site.offsets].count('Full')", 0),
        ("(site.state, n) == ('empty', 'Full')", 0),
        ("n in {'Full', 'empty'}", 0),
        ("k = {'Full': 2}\nreturn k[site.becomes]", 0),
        ("return {'Full': exp(p.full)}.get(n, 1)", 0),
        ("return {\n'Full': 2,\n}.get(n, 1)", 1),
        ("k = {('full', 'full'): 3, ('empty', 'Full'): 2}\nreturn k.get((site.state, n), 1)", 0),
        ("match n:\n  case 'Full': return 2\nreturn 1", 1),
        ("try: return 1 + site.count('Full')\nexcept ValueError: return 1 / 0", 0),
        ("if p.full > 5: return 1 + (n == 'Full')\nreturn 1", 0),
        ("is_full = lambda name: name == 'Full'\nreturn 1 + is_full(n)", 0),
        ("FULL = 'Full'\nreturn 1 + (n is FULL)", 0),
        ("k = {}\nk['Full'] = 2\nreturn k.get(n, 1)", 1),
    ],
)
def test_a_misspelt_state_is_refused_with_its_line(tmp_path, body, lines_down):
    place = f"model.py, line {BODY_LINE + lines_down}"
    with pytest.raises(
        KmcEprError, match=f"{place}: no state is called 'Full'; did you mean 'full'"
    ):
        rates_of(tmp_path, body)


@pytest.mark.parametrize(
    "body",
    [
        *("n == 1", "n == ''", "n != 'occupied'", "n in {'empty', 'occupied'}"),
        "def holds(x): return x == 'occupied'\nreturn 1 + holds(n) + holds(site.state)",
        "def holds(x): return x == 'occupied'\ndef via(y): return holds(y)\nreturn 1 + via(n)",
        "def holds(x, k): return holds(x, 0) if k else x == 'occupied'\nreturn 1 + holds(n, 1)",
        "any(x == 'occupied' for x in (n, site.state))",
        *("return {'occupied': 2}.get(n, 1)", "X = 'occupied'\nreturn 1 + (n == X)"),
    ],
)
def test_what_resembles_no_state_is_refused_with_the_states(tmp_path, body):
    with pytest.raises(KmcEprError, match=r"no state is called .*; use one of: empty, full"):
        rates_of(tmp_path, body)


@pytest.mark.parametrize(
    ("body", "head"),
    [
        ("n != None and n != site.state", ""),
        ("n not in (None, 'empty')", ""),
        ("n in {'full'}", ""),
        ("n and 'u' in n", ""),
        ("n == 'full' and LABELS[n] and P['Full']", "LABELS, P = {'full': 'Full'}, {'Full': 1}"),
        ("return {'full': 2, 'empty': 1, 'wall': 1}[n or 'wall']", ""),
        ("return vars(p).get(n, 1)", ""),
        ("return getattr(p, n or 'empty')", ""),
        (
            "return MEMO.setdefault(n, 1 + (n == 'full')) if n not in MEMO else MEMO[n]",
            "MEMO = {'a': 0}",
        ),
        ("n and n.upper() == 'FULL'", ""),
        ("str(n) != 'wall' and isinstance(n, str) and n > 'empty'", ""),
        ("collections.Counter([n])['full']", ""),
        ("n is FULL", "FULL = 'full'"),
        (
            "if n is None or n is EMPTY: return 1\nif n is FULL: return 2",
            "EMPTY, FULL = 'empty', 'full'",
        ),
        ("type(n) is str and n == 'full'", ""),
    ],
)
def test_a_correct_model_keeps_its_rates(tmp_path, body, head):
    assert rates_of(tmp_path, body, head) == rates_of(tmp_path, "str(n) == 'full'")


def test_states_of_the_users_own_class_stay_so(tmp_path):
    head = "S = enum.StrEnum('S', 'EMPTY FULL')"
    by_enum = rates_of(tmp_path, "n is S.FULL", head, states="list(S)")
    assert by_enum == rates_of(tmp_path, "n == 'full'") != rates_of(tmp_path, "n == 'empty'")


def test_a_bare_except_does_not_hide_what_a_rate_reads(tmp_path):
    caught = rates_of(tmp_path, "try: return 1 + site.count('full')\nexcept: return 1")
    assert caught == rates_of(tmp_path, "return 1 + site.count('full')")


def test_a_module_beside_the_file_is_searched_too(tmp_path):
    (tmp_path / "helper.py").write_text("\nis_full = lambda name: name == 'Full'")
    with pytest.raises(KmcEprError, match=r"helper\.py, line 2: no state is called 'Full'"):
        rates_of(tmp_path, "is_full(n)", head="from helper import is_full")


MISSPELT = {"Full": 2}


@pytest.mark.parametrize(
    "rate", [lambda site, p: 1 + (site.at(1) == "Full"), lambda s, p: MISSPELT.get(s.at(1), 1)]
)
def test_an_inline_model_is_searched_but_not_the_program_round_it(rate):
    model = Model(states=["empty", "full"])
    model.move("full", "empty")(lambda site, p: 1)
    settings = study({"kind": model}, [8], methods=[])
    assert plan(settings).model.states == ("empty", "full")
    model.move("empty", "full")(rate)
    with pytest.raises(KmcEprError, match="no state is called 'Full'"):
        plan(settings)
