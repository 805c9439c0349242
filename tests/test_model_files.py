"""Model files load as Python loads them, and are never read from a cache."""

import os
import sys

import pytest
from support import job_of, plan, study

import kmc_epr
from kmc_epr import KmcEprError

MODEL = """from kmc_epr import Model
{head}
model = Model(states=["empty", "{state}"])
model.move("empty", "{state}")(lambda site, p: {rate})
model.move("{state}", "empty")(lambda site, p: 2.0 ** -site.count("{state}"))
"""


def written(folder, head="", rate="K", state="A", first="", encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    text = first + MODEL.format(head=head, rate=rate, state=state)
    (folder / "m.py").write_bytes(text.encode(encoding))
    return study({"kind": "custom", "file": str(folder / "m.py")}, [16, 16], decomposition="blocks")


def rate_of(settings):
    return job_of(settings).point.rates().largest_rate


@pytest.mark.parametrize(
    ("first", "encoding"),
    [
        ("# -*- coding: latin-1 -*-\n# Modèle\n", "latin-1"),
        ("# Modèle\n# vim: set fileencoding=cp850 :\n", "cp850"),
        ("", "utf-8-sig"),
        ("", "utf-16"),
    ],
)
def test_a_file_is_decoded_as_it_declares(tmp_path, first, encoding):
    settings = written(tmp_path, rate=1, state="occupé", first=first, encoding=encoding)
    assert plan(settings).model.states == ("empty", "occupé")


def test_undeclared_bytes_are_refused_only_where_they_garble_a_state(tmp_path):
    assert rate_of(written(tmp_path, rate=3, first="# Modèle\n", encoding="latin-1")) == 3
    with pytest.raises(KmcEprError, match="is not in UTF-8"):
        plan(written(tmp_path, rate=1, state="occupé", encoding="latin-1"))
    with pytest.raises(KmcEprError, match=r"coding line cannot be followed.*latin-99"):
        plan(written(tmp_path, rate=1, first="# coding: latin-99\n"))


def test_simulate_follows_a_data_file_that_the_model_reads(tmp_path):
    head = "from pathlib import Path\nK = float(Path(__file__).with_name('k.txt').read_text())"
    settings, coverages = written(tmp_path, head), []
    for k in ("1.0", "0.01"):
        (tmp_path / "k.txt").write_text(k)
        coverages.append(float(kmc_epr.simulate(settings)["coverage"][:, 50:].mean()))
    assert coverages == [pytest.approx(0.92, abs=0.01), pytest.approx(0.01, abs=0.004)]


@pytest.mark.parametrize(
    ("file", "head", "rate"),
    [
        ("helper.py", "from helper import K", "K"),
        ("rates/fast.py", "from rates.fast import K", "K"),
        ("helper.py", "", "__import__('helper').K"),
    ],
)
def test_an_edit_to_a_sibling_makes_new_jobs(tmp_path, file, head, rate):
    settings, helper, names = written(tmp_path, head, rate), tmp_path / file, set()
    helper.parent.mkdir(exist_ok=True)
    for k in (3, 5):
        helper.write_text(f"K = {k}\n")
        os.utime(helper, (0, 0))  # which fools Python's cache of bytecode
        assert rate_of(settings) == k
        names.add(job_of(settings).name)
    assert len(names) == 2
    assert not {"helper", "rates"} & sys.modules.keys()


def test_each_model_gets_its_own_sibling_whatever_the_program_has_imported(tmp_path, import_from):
    one, other = (written(tmp_path / name, "from constants import K") for name in ("a", "b"))
    (tmp_path / "a" / "constants.py").write_text("K = 3\n")
    (tmp_path / "b" / "constants.py").write_text("K = 5\n")
    programs = import_from(tmp_path / "a", "constants")
    assert [rate_of(one), rate_of(other)] == [3, 5]
    (tmp_path / "a" / "constants.py").write_text("K = 7\n")
    assert rate_of(one) == 7
    assert sys.modules["constants"] is programs
    # What a program sets in a module that is older than itself still counts.
    os.utime(tmp_path / "a" / "constants.py", (0, 0))
    programs.K = 9
    assert rate_of(one) == 9


def test_a_mistake_in_a_sibling_is_placed(tmp_path):
    (tmp_path / "helper.py").write_text("\nK = = 1\n")
    with pytest.raises(KmcEprError, match=r"helper\.py, line 2: invalid syntax"):
        plan(written(tmp_path, "from helper import K"))
