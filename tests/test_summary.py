"""What the summary says, above all about zeros and infinities."""

import json

import numpy as np
import pandas as pd
import pytest
from support import REACTION, study, summarise, write_results

from kmc_epr.cli import main
from kmc_epr.summary.tables import convergence_warnings, estimates_table

SCHEMES = ["lie", "strang", "random_lie"]


@pytest.fixture(scope="module")
def diffusion(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diffusion")
    model = {"kind": "exclusion", "particles": 4, "hop_owner": ["origin", "bond"]}
    run = {"time": 4000, "sample_every": 4}
    settings = study(model, [8], ["expansion", "exact"], run, scheme=SCHEMES[:2], dt=[0.1, 1])
    write_results(settings, folder)
    return folder


def test_infinities_and_zeros_reach_the_csv_with_their_reasons(diffusion):
    table = pd.read_csv(diffusion / "summary.csv", keep_default_na=False)
    assert list(table.columns[:12]) == [
        *("hop_owner", "decomposition", "width", "scheme", "dt", "method", "quantity"),
        *("value", "ci_low", "ci_high", "per_length", "per_site"),
    ]
    assert ",E,inf,inf,inf,inf,inf," in (diffusion / "summary.csv").read_text()
    assert not table[["value", "ci_low", "ci_high"]].astype(float).isna().any(axis=None)
    rows = table[table["dt"] == 0.1].set_index(["hop_owner", "scheme", "method", "quantity"])
    assert "no reverse" in rows.loc["origin", "lie", "expansion", "epr"]["note"]
    assert 0 < rows.loc["origin", "lie", "expansion", "W"]["value"] < np.inf
    assert "hide one-way" in rows.loc["origin", "strang", "expansion", "E"]["note"]
    assert rows.loc["origin", "strang", "exact", "epr"]["value"] == np.inf
    assert "keeps detailed balance" in rows.loc["bond", "strang", "expansion", "E"]["note"]
    rer = rows.loc["bond", "strang", "expansion", "rer"]
    assert rer["value"] == pytest.approx(
        0.01 * rows.loc["bond", "strang", "expansion", "A"]["value"]
    )
    assert rer["per_site"] == pytest.approx(rer["value"] / 8)


def test_advice_gives_its_reasons_and_costs(diffusion, capsys):
    assert main(["advise", str(diffusion), "--tolerance", "1e-5", "--json"]) == 0
    (system,) = json.loads(capsys.readouterr().out)["systems"]
    best, *others = system["options"]
    assert (best["setup"]["scheme"], best["setup"]["hop_owner"]) == ("strang", "bond")
    assert "zero" in best["reason"]
    assert all("infinite" in option["reason"] for option in others)
    assert best["synchronisations_per_time"] == pytest.approx(2 / best["dt"])
    assert best["sites_exchanged_per_time"] == pytest.approx(4 / best["dt"])
    assert main(["advise", str(diffusion), "--tolerance", "0"]) == 1


def test_points_out_of_reach_are_named_and_the_others_run(tmp_path):
    settings = study("ising", [[6], [24]], ["exact", "direct"], scheme=SCHEMES[:2], width=3)
    rows = estimates_table(summarise(settings, tmp_path)).set_index(
        ["shape", "scheme", "method", "quantity"]
    )
    assert "needs the scheme lie" in rows.loc["6", "strang", "direct", "epr"]["note"]
    assert "past the limit" in rows.loc["24", "lie", "exact", "epr"]["note"]
    assert rows.loc["24", "lie", "direct", "epr"]["value"] > 0
    assert rows.loc["6", "lie", "exact", "epr"]["value"] > 0


def test_an_irreversible_model_reports_the_rer_alone(tmp_path):
    table = estimates_table(summarise(study(REACTION, [4], ["expansion", "exact"]), tmp_path))
    assert not {"epr", "discrepancy", "E", "D"} & set(table["quantity"])
    assert (
        table.loc[table["quantity"] == "rer", "note"].str.contains("cycle").tolist() == [True] * 2
    )


def test_chains_that_never_meet_are_flagged(tmp_path):
    cold = {"kind": "ising", "temperature": 0.7}
    summary = summarise(study(cold, [16, 16], run={"start": ["full", "empty"]}), tmp_path)
    (warning,) = convergence_warnings(summary, estimates_table(summary))
    assert "not equilibrated (A, D, E" in warning
