"""What the figures draw, and what a report shows."""

import re

import numpy as np
import pytest
from support import POTTS, REACTION, lattice, plan, run_to_report, study, summarise, write_results

import kmc_epr
from kmc_epr import __version__, open_store
from kmc_epr.report.figures.catalogue import Figure, list_figures
from kmc_epr.report.figures.drawing import draw, write_figures
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.criteria import criterion_of
from kmc_epr.summary.tables import estimates_table

SCHEMES = ["lie", "strang"]
HOPS = {"kind": "kawasaki", "particles": 3}
BRIEF = {"budget": 0.1}


@pytest.fixture
def png_only(monkeypatch):
    """A PDF takes longer than all the rest of a figure. test_sources.py saves some."""
    monkeypatch.setattr("kmc_epr.report.figures.drawing.FORMATS", ["png"])


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are built but not rendered, for the tests that read only the report's text."""

    def write_blanks(summary_path, figures, folder, *_):
        summary = open_store(summary_path)
        folder.mkdir()
        for figure in figures:
            draw(figure, summary, estimates_table(summary), criterion_of(summary))
            (folder / f"{figure.name}.png").touch()

    monkeypatch.setattr("kmc_epr.report.figures.drawing.write_figures", write_blanks)


def test_figures_of_an_earlier_form_of_the_study_are_removed(tmp_path):
    write_results(study(), tmp_path)
    (tmp_path / "mine.png").touch()
    for name in ("before", "after"):
        figure = Figure(name, "decomposition", "stripes")
        write_figures(tmp_path / "summary.zarr", [figure], tmp_path, dpi=30, cores=1)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["after.png", "mine.png"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        study({"kind": "adsorption", "J0": 0}, run={"time": 0.1}, methods=["expansion", "direct"]),
        study({"kind": "ising", "temperature": [2, 3]}, [[4], [8]], cells=2),
        study("ising", [2, 2, 2], ["exact"], decomposition="sectors", scheme="strang"),
        study("ising", lattice("tri", [8, 4], "n p"), decomposition="blocks", width=[2, "4x2"]),
        study("kawasaki", lattice("bcc", [5, 3, 2], False), (), cells=[2, 5]),
        study("ising", [12], scheme=SCHEMES, dt=[0.01, 0.0101, 0.03, 0.3, 0.31, 0.32]),
    ],
    ids=[
        "nothing to draw",
        "several axes",
        "exact alone",
        "widths by axis",
        "uneven",
        "close steps",
    ],
)
def test_every_figure_can_be_drawn(tmp_path, settings):
    summary = summarise(settings, tmp_path)
    label_counts = []
    for figure in list_figures(plan(settings)):
        drawn = draw(figure, summary, estimates_table(summary), Criterion(tolerance=1e-6))
        drawn.draw_without_rendering()
        for plot in drawn.axes:
            low, high = plot.get_xlim()
            labels = [
                t
                for t in plot.get_xticklabels(which="both")
                if t.get_text() and low <= t.get_position()[0] <= high
            ]
            extents = [label.get_window_extent() for label in labels]
            assert all(box.count_overlaps(extents) == 1 for box in extents), figure
            label_counts.append(len(labels))
    assert max(label_counts) > 1, "no labels that could have overlapped"


def drawn_bars(plot):
    """[x, y, low, high] of each set of error bars."""
    return [
        np.column_stack(
            [bars.lines[0].get_xydata(), np.array(bars.lines[2][0].get_segments())[:, :, 1]]
        )
        for bars in plot.containers
    ]


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def test_the_figures_plot_the_numbers_of_the_summary(tmp_path):
    model, steps = {"kind": "ising", "temperature": [2, 3]}, np.array([0.1, 0.5])
    settings = study(model, [3, 2], ["expansion", "exact"], cells=2, scheme=SCHEMES, dt=steps)
    summary = summarise(settings | {"run": {"time": 500}}, tmp_path)
    table, cool = estimates_table(summary), summary.isel(temperature=0).squeeze()

    def axes(kind, subject=""):
        return draw(Figure("", kind, subject), summary, table, Criterion(tolerance=1e-4)).axes

    def numbers(source, method, quantity, scheme):
        row = source.sel({"method": method, "quantity": quantity, "scheme": scheme})
        return np.column_stack([row[name] for name in ("value", "ci_low", "ci_high")]) / 6**0.5

    plot, _, ratio_plot, _ = axes("epr_comparison")
    leading, true = (numbers(cool, method, "epr", "lie") for method in ("expansion", "exact"))
    line, (lie, strang) = leading[0, 0] * steps / 0.1, drawn_bars(plot)
    np.testing.assert_allclose(plot.lines[0].get_ydata(), line)
    np.testing.assert_allclose(lie, np.column_stack([steps, true]))
    np.testing.assert_allclose(strang[:, 1:], numbers(cool, "exact", "rer", "strang"))
    np.testing.assert_allclose(drawn_bars(ratio_plot)[0][:, 1], true[:, 0] / line)
    np.testing.assert_allclose(plot.lines[-1].get_ydata(), 1e-4 * 6 / 6**0.5, err_msg="tolerance")
    np.testing.assert_allclose(drawn_bars(axes("epr_points")[0])[0][:, 1:], leading)
    assert {"leading term", "true value (exact)", "strang: RER (EPR = 0)"} < legend(plot.figure)

    at_largest = numbers(summary.isel(dt=1).squeeze(), "exact", "epr", "lie")
    along = drawn_bars(axes("rates", "temperature")[0])[0]
    np.testing.assert_allclose(along, np.column_stack([[2, 3], at_largest]))

    e = numbers(summary.isel(dt=0).squeeze(), "expansion", "E", "lie")
    (drawn,) = drawn_bars(axes("coefficients", "temperature")[1])  # strang's E is 0
    np.testing.assert_allclose(drawn, np.column_stack([[2, 3], e]))

    first = cool.sel(scheme="lie", dt=0.1)
    np.testing.assert_allclose(axes("profile")[0].lines[0].get_ydata(), first["profile"])
    history = first["history"].dropna("sample")
    np.testing.assert_allclose(axes("history")[0].lines[0].get_ydata(), history)


def test_the_legend_says_what_stands_in_for_the_epr_and_calls_no_leading_term_true(tmp_path):
    hops = {"kind": "exclusion", "particles": 4, "hop_owner": "bond"}
    summary = summarise(study(hops, scheme=SCHEMES, dt=[0.1, 1], run={"time": 500}), tmp_path)
    drawn = draw(
        Figure("", "epr_comparison"), summary, estimates_table(summary), Criterion(tolerance=1e-6)
    )
    assert legend(drawn) == {
        *("lie: RER (EPR = ∞)", "strang: RER (EPR = 0)"),
        *("leading term", "limit: RER = 1e-06 per site and unit time"),
    }


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            study(REACTION, [4], run=BRIEF, dt=[0.01, 0.1]),
            ["rer_comparison", "coverage", "profile"],
        ),
        (
            study(POTTS | {"temperature": [1, 2, 3]}, [4], run=BRIEF),
            ["rates_temperature", "coefficients_temperature", "history"],
        ),
    ],
    ids=["reaction", "potts"],
)
def test_a_report_leads_with_its_axis_and_shows_nothing_twice(
    tmp_path, blank_pictures, settings, expected
):
    run_to_report(settings, tmp_path)
    page = re.sub(r"base64,[^\"]+", "", (tmp_path / "report.html").read_text())
    assert re.findall(r"figures/(\w+)\.pdf", page) == [*expected, "decomposition_stripes"]
    assert ("coverage" in page) == ("coverage" in expected)
    assert "epr_points" in [figure.name for figure in list_figures(plan(settings))]


def test_a_reports_notes_name_their_steps(tmp_path, blank_pictures):
    settings = study("adsorption", [32], ["boxes"], dt=[0.01, 5], width=8, scheme="strang")
    run_to_report(settings, tmp_path)
    notes = (tmp_path / "report.html").read_text().partition("<summary>Notes")[2]
    found = re.findall("<td>strang</td><td>(.*?)</td><td>(.*?)</td>", notes)
    assert sorted(found) == [("0.01", "rer"), ("5", "rer"), ("all", "epr")]


def test_the_report_opens_with_the_users_own_step_and_tells_of_earlier_times(
    tmp_path, blank_pictures
):
    run = {"regime": "transient", "time": 40, "sample_every": 2, "chains": 500, "start": "full"}
    settings = study(
        {"kind": "ising", "temperature": 4},
        [24, 24],
        ["bias", "expansion"],
        run,
        decomposition="sectors",
        width=2,
        dt=[0.1, 2],
        scheme=["lie", "serial"],
    )
    report = {"current_step": 2, "within": "2%", "remark": "<b>mine</b>", "per_event": 1e-4}
    report |= {"observable": "energy", "during": [40, 40]}
    by_bias, by_rates = run_to_report(settings | {"report": report}, tmp_path)
    assert by_bias.startswith("For unlike_neighbours at time 40 alone, use Δt = 2 with lie on")
    assert "But it changes unlike_neighbours at time 2 by" in by_bias
    assert by_rates.startswith("By the entropy rates") and "RER" in by_rates
    assert "sector yes" in by_bias and "sector yes" not in by_rates, "there is one command"
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;mine" in page and "figures/course.pdf" in page
    methods = re.search("methods section of a paper.*?<p>(.*?)</p>", page)[1]
    for words in (
        f"kmc-epr {__version__}",
        "arXiv:1605.02375",
        "500 independent runs",
        "within 2%",
    ):
        assert words in methods


@pytest.mark.parametrize(
    "settings",
    [
        study("ising", [8, 8], scheme="serial", dt=None),
        study("ising", [8, 8], (), {"regime": "transient", "time": 2}, scheme="serial", dt=None),
        study(
            "ising",
            [8],
            ["exact", "expansion", "boxes"],
            BRIEF,
            scheme=["serial", "lie"],
            dt=[0.1, 1],
        ),
        study(
            HOPS,
            [8, 8],
            ["bias", "expansion"],
            BRIEF,
            scheme=["serial", "lie"],
            dt=None,
            nstop=[1, 2],
            width=[2, 4],
        ),
        study(
            {"kind": "potts", "states": [4, 50]},
            [8, 8],
            ["expansion", "bias"],
            {"regime": "transient", "time": 3},
            dt=None,
            nstop=1,
        ),
        study(
            {"kind": "potts", "states": 4, "moves": "any", "temperature": 2},
            [8, 8],
            ["expansion", "boxes"],
            BRIEF,
        ),
    ],
    ids=[
        "serial",
        "serial transient",
        "serial among rates",
        "nstop",
        "potts transient",
        "potts stationary",
    ],
)
def test_every_kind_of_study_reaches_a_report(tmp_path, png_only, settings):
    verdicts = run_to_report(settings, tmp_path)
    assert bool(verdicts) == (settings["sweep"]["scheme"] != "serial")
    assert not any("serial on" in verdict for verdict in verdicts)


def test_grain_growth_has_logarithmic_axes_with_units_and_bars_stand_apart(tmp_path):
    run = {"regime": "transient", "time": 8, "sample_every": 1, "chains": 8}
    settings = study("potts", [16, 16], ["bias"], run, scheme=SCHEMES, dt=[0.1, 1])
    summary = summarise(settings, tmp_path)
    plot = kmc_epr.plot(summary, "course_grain_size").axes[0]
    assert (plot.get_xscale(), plot.get_yscale()) == ("log", "log")
    assert plot.get_ylabel() == "grain size\n(sites)"
    figure = kmc_epr.plot(summary, "bias_by_step")
    figure.draw_without_rendering()
    lie, strang = (bars.lines[2][0] for bars in figure.axes[0].containers)
    x = [bars.get_transform().transform(bars.get_segments()[0])[0, 0] for bars in (lie, strang)]
    assert x[1] - x[0] > 4 and "units of time" in figure.axes[0].get_xlabel()
