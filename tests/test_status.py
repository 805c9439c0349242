"""Each estimate's status, what follows from it, and what old summaries are given."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from support import DATA, custom_model, job_of, plan, ranked, run_to_report, save, study, summarise

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.report.advice.rates_wording import rates_verdict
from kmc_epr.report.figures.catalogue import list_figures
from kmc_epr.report.figures.drawing import draw
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import LATER_NAMES, RESERVED_NAMES
from kmc_epr.summary.tables import estimates_table

FROZEN = study({"kind": "ising", "temperature": 0.2}, [16, 16], decomposition="blocks")
SPARSE = study({"kind": "exclusion", "particles": 2}, [2000], width=500)
VOTER = """model = Model(states=["a", "b"])
@model.move("a", "b")
@model.move("b", "a")
def copy(site, p):
    return site.count(site.becomes)
"""
EXACT_ERRORS = ("epr", "rer", "discrepancy", "one_way_flux", "tv")
NAMED = """model = Model(states=["a", "b"], parameters={{"{0}": 1}})
model.move("a", "b")(lambda site, p: p.{0})
model.move("b", "a")(lambda site, p: 0.5 ** site.count("b"))
"""


def statuses(summary, *keys):
    return estimates_table(summary).set_index([*keys, "quantity"])["status"].to_dict()


@pytest.mark.parametrize("settings", [FROZEN, SPARSE], ids=["frozen", "sparse"])
def test_a_run_that_saw_nothing_gives_no_verdict(tmp_path, settings):
    (verdict,) = run_to_report(settings, tmp_path)
    assert verdict.startswith("No set-up can be recommended: its chains stopped moving")
    assert "keeps detailed balance" not in (tmp_path / "report.html").read_text()
    rows = pd.read_csv(tmp_path / "summary.csv").set_index("quantity").loc[["A", "E", "rer", "epr"]]
    assert set(rows["status"]) == {"unobserved"}
    assert set(rows["ci_high"]) == {np.inf}


def test_a_proved_zero_is_no_licence_for_an_unobserved_rer(tmp_path):
    summary = summarise(FROZEN | {"sweep": FROZEN["sweep"] | {"scheme": "strang"}}, tmp_path)
    assert (statuses(summary)["epr"], statuses(summary)["rer"]) == ("zero", "unobserved")
    assert ranked(summary, 1e-6, "epr")[0].options[0].dt is None


def test_zero_is_claimed_just_where_symmetry_proves_it(tmp_path):
    model = {"kind": "exclusion", "particles": 4, "hop_owner": ["origin", "bond"]}
    settings = study(model, [8], ["expansion", "exact"], scheme=["lie", "strang", "random_lie"])
    table = estimates_table(summarise(settings, tmp_path))
    zero = table[table["status"] == "zero"]
    biases = table[table["quantity"].str.startswith("bias_")]
    assert ((biases["status"] == "zero") == (biases["hop_owner"] == "bond")).all()
    assert zero["value"].abs().max() < 1e-14, "the general formulas agree"
    zero = zero.drop(biases.index, errors="ignore")
    assert set(zip(zero["hop_owner"], zero["scheme"], zero["quantity"], strict=True)) == {
        ("bond", scheme, quantity)
        for scheme in ("strang", "random_lie")
        for quantity in ("E", "epr", "W", "one_way_flux", "tv")
    } | {("bond", "lie", "tv")}
    assert (np.isinf(table["value"]) == (table["status"] == "infinite")).all()


def test_sites_that_do_not_interact_have_no_error(tmp_path):
    settings = study({"kind": "adsorption", "J0": 0}, methods=["expansion", "direct", "exact"])
    table = estimates_table(summarise(settings, tmp_path))
    assert table.loc[table["quantity"].isin(["epr", "rer"]), "status"].tolist() == ["zero"] * 5


def test_an_exact_solution_overrules_a_balance_that_the_patches_wrongly_passed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("kmc_epr.models.tabled.find_violation", lambda *_: None)
    model = custom_model(
        tmp_path,
        VOTER.replace("site.count(site.becomes)", "1 + (site.at(1) == 'a') * (site.state == 'b')"),
    )
    assert (
        statuses(summarise(study(model, [6], ["exact"], scheme="strang"), tmp_path))["epr"]
        == "finite"
    )


def test_nothing_follows_from_the_wording_of_a_note(tmp_path):
    settings = study("ising", [24], scheme=["lie", "strang"], dt=[0.01, 0.1])
    summary = summarise(settings, tmp_path)
    reworded = summary.assign(note=xr.full_like(summary["note"], "zero, and can hide"))
    assert ranked(reworded, 1e-4, "epr") == ranked(summary, 1e-4, "epr")
    for figure in list_figures(plan(settings)):
        drawn = (draw(figure, s, estimates_table(s), Criterion()) for s in (summary, reworded))
        first, second = ([t.get_text() for t in (*f.texts, *f.legends[0].texts)] for f in drawn)
        assert first == second


@pytest.mark.workflow
@pytest.mark.parametrize("model", ["voter", "ising"])
def test_a_model_with_no_single_stationary_law_gets_a_report_that_says_so(tmp_path, model):
    model = custom_model(tmp_path, VOTER) if model == "voter" else {"kind": model, "temperature": 0}
    settings = study(model, [6], ["exact"], {"start": "random"}, scheme=["lie", "strang"])
    (verdict,) = run_to_report(settings, tmp_path)
    assert verdict.startswith("No set-up") and "no single stationary law" in verdict
    assert set(pd.read_csv(tmp_path / "summary.csv")["status"]) == {"undefined"}
    assert main(["advise", str(tmp_path), "--tolerance", "1e-5", "--json"]) == 0


@pytest.mark.parametrize("model", ["voter", "adsorption"])
def test_an_exact_solution_of_a_stuck_lattice_gives_no_verdict(tmp_path, model):
    model = custom_model(tmp_path, VOTER) if model == "voter" else {"kind": model, "c1": 0}
    (verdict,) = run_to_report(study(model, [6], ["exact"]), tmp_path)
    assert verdict.startswith("No set-up") and "nothing moves" in verdict
    rows = pd.read_csv(tmp_path / "summary.csv").set_index("quantity")
    assert set(rows.loc[["rer", "tv"], "status"]) == {"unobserved"}


@pytest.mark.workflow
@pytest.mark.parametrize(
    ("name", "column"), [("position",) * 2, ("section",) * 2, ("status", "model.status")]
)
def test_a_swept_parameter_may_share_a_name_with_an_output(tmp_path, name, column):
    model = custom_model(tmp_path, NAMED.format(name), **{name: [1, 2]})
    verdicts = run_to_report(study(model), tmp_path)
    assert [re.findall(r"\(.*\)", v)[0] for v in verdicts] == [f"({column} = {n})" for n in "12"]
    for file in ("summary.csv", "profile.csv"):
        assert set(pd.read_csv(tmp_path / file)[column]) == {1, 2}
    assert job_of(tmp_path / "study.yaml") == job_of(study(model))
    names = set(kmc_epr.open_store(tmp_path / "summary.zarr").variables)
    plain = {name for name in names - RESERVED_NAMES - {column} if "." not in name}
    assert plain == set(LATER_NAMES), "a new name needs a dot, or `axis_name`"


@pytest.fixture(scope="module")
def format1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format1")
    with zipfile.ZipFile(DATA / "format1_summaries.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize("name", ["frozen", "sparse", "hops", "flips", "named"])
def test_a_migrated_summary_has_the_statuses_of_a_fresh_one(format1, tmp_path, name):
    migrated = kmc_epr.open_store(format1 / name / "summary.zarr")
    settings = yaml.safe_load((format1 / name / "study.yaml").read_text())
    if name == "frozen":  # the stored run was lucky to see no move
        settings["model"] = FROZEN["model"]
    fresh = summarise(save(settings, format1 / name / "again.yaml"), tmp_path)
    assert migrated.attrs["axes"] == fresh.attrs["axes"]
    old = statuses(migrated, *fresh.attrs["axes"], "method")
    new = statuses(fresh, *fresh.attrs["axes"], "method")
    # Format 1 has no observables from `exact`.
    new = {key: new[key] for key in new if key[-2] != "exact" or key[-1] in EXACT_ERRORS}
    if name == "flips":  # format 1 does not record that with c2 = 0 no site affects another
        exact_splitting = [key for key in new if key[0] == 0 and new[key] == "zero"]
        assert {old[key] for key in exact_splitting} == {"unobserved"}
        new |= {key: old[key] for key in exact_splitting}
    assert old == new
    if name != "flips":
        assert migrated["keeps_stationary_law"].equals(fresh["keeps_stationary_law"])
    stored = xr.open_zarr(format1 / name / "summary.zarr", chunks=None)
    for variable in set(stored.data_vars) - {"note"}:
        np.testing.assert_array_equal(migrated[variable], stored[variable])
    kept = migrated["status"].to_numpy() != "unobserved"
    assert (migrated["note"].to_numpy() == stored["note"].to_numpy())[kept].all()


def test_an_old_summary_no_longer_says_that_lie_keeps_detailed_balance(format1, capsys):
    summary = kmc_epr.open_store(format1 / "frozen" / "summary.zarr")
    assert "keeps detailed" not in " ".join(summary["note"].sel(scheme="lie").to_numpy().ravel())
    assert rates_verdict(ranked(summary, 1e-6)[0], Criterion(tolerance=1e-6)).headline.startswith(
        "No set-up"
    )
    assert main(["advise", str(format1 / "hops"), "--tolerance", "1e-5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["systems"][0]["options"][0]["dt"] > 0
