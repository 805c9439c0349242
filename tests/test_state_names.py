"""A rate function that compares a state with a name that is no state is refused."""

import pytest
from support import custom_model, lattice, plan, study

from kmc_epr import KmcEprError

MODEL = """\
import collections, copy, enum, functools, json, pathlib, pickle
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
        ("n not in TABLE", 0),
        ("return TABLE.get(n, 1)", 0),
        ("return TABLE[site.becomes]", 0),
        ("return {'Full': exp(p.full)}.get(n, 1)", 0),
        ("return {\n'Full': 2,\n}.get(n, 1)", 2),
        ("k = {('full', 'full'): 3, ('empty', 'Full'): 2}\nreturn k.get((site.state, n), 1)", 1),
        ("match n:\n  case 'Full': return 2\nreturn 1", 1),
        ("try: return 1 + (n == 'Full')\nexcept Exception: return 1", 0),
        ("try: return 1 + (site.at(-1) == 'Full')\nexcept: return 1", 0),
        ("try: return 1 + site.count('Full')\nexcept ValueError: return 1 / 0", 0),
        ("n is site.state or n == 'Full'", 0),
    ],
)
def test_a_misspelt_state_is_refused_with_its_line(tmp_path, body, lines_down):
    place = f"model.py, line {BODY_LINE + lines_down}"
    with pytest.raises(
        KmcEprError, match=f"{place}: no state is called 'Full'; did you mean 'full'"
    ):
        rates_of(tmp_path, body, head="TABLE = {'Full': 2}")


@pytest.mark.parametrize(
    "body", ["n == 1", "n != 0.0", "n == True", "n == ['full']", "n == ''", "n in {'occupied'}"]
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
        ("return {'full': 2, 'empty': 1, 'wall': 1, 'Full': 7}[n or 'wall']", ""),
        ("return vars(p).get(n, 1)", ""),
        ("return getattr(p, n or 'empty')", ""),
        (
            "return MEMO.setdefault(n, 1 + (n == 'full')) if n not in MEMO else MEMO[n]",
            "MEMO = {'a': 0}",
        ),
        ("f'{n}!' == 'full!' and n.upper() == 'FULL' and repr(n) == repr('full')", ""),
        ("str(n) != 'wall' and isinstance(n, str) and n > 'empty'", ""),
        ("n and pathlib.Path(n).name == 'full'", ""),
        ("pickle.loads(pickle.dumps(copy.deepcopy(n))) == json.loads(json.dumps(n)) == 'full'", ""),
        ("collections.Counter([n])['full']", ""),
        ("is_full(n)", "is_full = functools.cache(lambda name: name == 'full')"),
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
    by_enum = rates_of(tmp_path, "n and n.name == 'FULL'", head, states="list(S)")
    assert by_enum == rates_of(tmp_path, "n == 'full'") != rates_of(tmp_path, "n == 'empty'")


def test_a_bare_except_does_not_hide_what_a_rate_reads(tmp_path):
    caught = rates_of(tmp_path, "try: return 1 + site.count('full')\nexcept: return 1")
    assert caught == rates_of(tmp_path, "return 1 + site.count('full')")


def test_identity_holds_in_an_imported_helper_too(tmp_path, monkeypatch):
    (tmp_path / "identity_helper.py").write_text("FULL = 'full'\nis_full = lambda n: n is FULL")
    monkeypatch.syspath_prepend(tmp_path)
    helped = rates_of(tmp_path, "is_full(n)", head="from identity_helper import is_full")
    assert helped == rates_of(tmp_path, "n == 'full'")
