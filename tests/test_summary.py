"""What the summary, the figures and the advice say, above all about zeros and infinities."""

import json

import numpy as np
import pandas as pd
import pytest
from support import (
    REACTION,
    custom_model,
    job_of,
    lattice,
    plan,
    run_jobs,
    solution,
    study,
    summarise,
)

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.figures.catalogue import Figure, list_figures
from kmc_epr.present.figures.drawing import draw, write_figures
from kmc_epr.results.output import write_summary
from kmc_epr.results.request import SummaryRequest
from kmc_epr.results.tables import convergence_warnings, estimates_table

SCHEMES = ["lie", "strang", "random_lie"]


@pytest.fixture(scope="module")
def diffusion(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diffusion")
    model = {"kind": "exclusion", "particles": 4, "hop_owner": ["origin", "bond"]}
    run = {"time": 4000, "sample_every": 4}
    planned = plan(study(model, [8], ["expansion", "exact"], run, scheme=SCHEMES[:2], dt=[0.1, 1]))
    write_summary(SummaryRequest.of(planned), list(run_jobs(planned, folder).values()), folder)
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


def test_the_figures_say_what_they_draw_in_place_of_the_epr(diffusion):
    summary = kmc_epr.open_store(diffusion / "summary.zarr")
    figure = draw(Figure("", "epr_comparison", "expansion"), summary, estimates_table(summary))
    labels = {text.get_text() for text in figure.legends[0].texts}
    assert {"strang (EPR = 0): −I", "lie (EPR = ∞): one-way steps"} < labels
    assert "strang, stripes (EPR = 0): RER" in labels


def test_figures_of_an_earlier_form_of_the_study_are_removed(diffusion, tmp_path):
    (tmp_path / "mine.png").touch()
    for name in ("before", "after"):
        figure = Figure(name, "decomposition", "stripes")
        write_figures(diffusion / "summary.zarr", [figure], tmp_path, dpi=30, cores=1)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["after.png", "mine.png"]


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


ADSORPTION = """model = Model(states=["a", "b"])
model.move("a", "b")(lambda site, p: 1)
model.move("b", "a")(lambda site, p: exp(-0.6 * site.count("b") - 1.8))
"""


@pytest.mark.parametrize("written_by", ["us", "the user"])
def test_exact_at_the_advised_step_meets_the_tolerance(tmp_path, written_by):
    # A built-in model is solved afresh; a custom one rests on the study's own `exact` rows.
    model = "adsorption" if written_by == "us" else custom_model(tmp_path, ADSORPTION)
    methods, run = ["expansion"] + ["exact"] * (written_by != "us"), {"time": 20_000}
    summary = summarise(
        study(model, [8], methods, run, scheme=SCHEMES, dt=[0.03, 0.1, 0.3, 1]), tmp_path
    )
    for tolerance in (2e-10, 2e-8, 4e-5):
        for option in rank_options(summary, tolerance, "epr")[0].options:
            job = job_of(study(scheme=option.setup["scheme"], dt=option.dt, run={"time": 1}))
            per_site = solution(job)[option.quantity] / 8
            assert per_site <= tolerance
            assert per_site > tolerance / 5 or option.dt == 1, "needlessly small"


def test_advice_marks_an_extrapolation_and_prints_the_spparks_line(tmp_path):
    summary = summarise(
        study("ising", [16, 16], run={"time": 500}, decomposition="sectors", dt=[0.01, 0.1]),
        tmp_path,
    )
    upper = summary["ci_high"].sel({"method": "expansion", "quantity": "E"}).max().item() / 256

    def option(dt):
        return rank_options(summary, upper * dt, "epr")[0].options[0]

    assert option(0.05).dt == pytest.approx(0.05, rel=0.01)
    assert option(0.05).spparks == f"sector yes tstop {option(0.05).dt}"
    assert [option(dt).extrapolated for dt in (0.001, 0.05, 0.5)] == [True, False, True]
    assert "unchecked" in " ".join(option(0.5).marks)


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


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        study({"kind": "adsorption", "J0": 0}, run={"time": 0.1}, methods=["expansion", "direct"]),
        study({"kind": "ising", "temperature": [2, 3]}, [[4], [8]], cells=2),
        study("ising", [2, 2, 2], ["exact"], decomposition="sectors", scheme="strang"),
        study("ising", lattice("tri", [8, 4], "n p"), decomposition="blocks", width=[2, "4x2"]),
        study("kawasaki", lattice("bcc", [5, 3, 2], False), (), cells=[2, 5]),
    ],
    ids=["nothing to draw", "several axes", "exact alone", "widths by axis", "uneven"],
)
def test_every_figure_can_be_drawn(tmp_path, settings):
    summary = summarise(settings, tmp_path)
    for figure in list_figures(plan(settings).axes, settings["methods"]):
        drawn = draw(figure, summary, estimates_table(summary))
        assert all(plot.get_xlabel() for plot in drawn.axes[-1:])


def drawn_bars(plot):
    """{label: [x, y, low, high]} of each set of error bars."""
    return {
        bars.get_label(): np.column_stack(
            [bars.lines[0].get_xydata(), np.array(bars.lines[2][0].get_segments())[:, :, 1]]
        )
        for bars in plot.containers
    }


def test_the_figures_plot_the_numbers_of_the_summary(tmp_path):
    model, steps = {"kind": "ising", "temperature": [2, 3]}, np.array([0.1, 0.5])
    settings = study(model, [3, 2], ["expansion", "exact"], cells=2, scheme=SCHEMES[:2], dt=steps)
    summary = summarise(settings | {"run": {"time": 500}}, tmp_path)
    table, cool = estimates_table(summary), summary.isel(temperature=0).squeeze()

    def axes(kind, subject=""):
        return draw(Figure("", kind, subject), summary, table).axes

    def numbers(source, method, quantity, scheme):
        own = source.sel({"method": method, "quantity": quantity, "scheme": scheme})
        return np.column_stack([own[name] for name in ("value", "ci_low", "ci_high")]) / 6**0.5

    plot = axes("epr_comparison", "expansion")[0]
    bars, leading = drawn_bars(plot), numbers(cool, "expansion", "epr", "lie")
    np.testing.assert_allclose(bars["lie, stripes: EPR"], np.column_stack([steps, leading]))
    np.testing.assert_allclose(plot.lines[0].get_ydata(), leading[0, 0] * steps / 0.1)
    rer = numbers(cool, "expansion", "rer", "strang")
    np.testing.assert_allclose(bars["strang, stripes (EPR = 0): RER"][:, 1:], rer)
    np.testing.assert_allclose(bars["strang (EPR = 0): −I"][:, 1:], rer)

    ratios = next(iter(drawn_bars(axes("finite_dt")[2]).values()))[:, 1]
    true = numbers(cool, "exact", "epr", "lie")[:, 0]
    np.testing.assert_allclose(ratios, true / (leading[0, 0] * steps / 0.1))

    e = numbers(summary.isel(dt=0).squeeze(), "expansion", "E", "lie")
    (label, drawn), *others = drawn_bars(axes("coefficients", "temperature")[1]).items()
    assert (label, others) == ("lie, stripes", []), "strang's E is 0, and is not drawn"
    np.testing.assert_allclose(drawn, np.column_stack([[2, 3], e]))

    first = cool.sel(scheme="lie", dt=0.1)
    np.testing.assert_allclose(axes("profile")[0].lines[0].get_ydata(), first["profile"])
    np.testing.assert_allclose(
        axes("coverage")[0].lines[0].get_ydata(), first["history"].dropna("sample")
    )
