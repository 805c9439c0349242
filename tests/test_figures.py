"""What the figures draw, and what a report shows."""

import re

import numpy as np
import pytest
from support import POTTS, REACTION, lattice, run_to_report, study

import kmc_epr
from kmc_epr import __version__

SCHEMES, STEPS = ["lie", "strang"], np.array([0.1, 0.5])
HOPS = {"kind": "kawasaki", "particles": 3}
BRIEF = {"budget": 0.1, "time": 20}


def swept(settings):
    return kmc_epr.sweep(settings, cores=1)


def page_of(folder):
    return re.sub(r"base64,[^\"]+", "", (folder / "report.html").read_text())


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


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("settings", "name"),
    [
        (study({"kind": "adsorption", "J0": 0}, run=BRIEF), "rer_comparison"),
        (study({"kind": "ising", "temperature": [2, 3]}, [[4], [8]], cells=2), "rates_shape"),
        (study("ising", [12], scheme=SCHEMES, dt=[0.1, 0.101, 0.3], run=BRIEF), "epr_comparison"),
        (
            study("ising", lattice("bcc", [5, 3, 2], False), (), BRIEF, cells=2),
            "decomposition_stripes",
        ),
    ],
    ids=["nothing to draw", "several axes", "close steps", "uneven and open"],
)
def test_labels_do_not_collide_and_nothing_covers_a_plot(settings, name):
    figure = kmc_epr.plot(swept(settings), name)
    figure.draw_without_rendering()
    key = figure.legends[0].get_window_extent()
    assert 0 <= key.x0 < key.x1 <= figure.bbox.x1
    for plot in figure.axes:
        low, high = plot.get_xlim()
        labels = [t for t in plot.get_xticklabels() if low <= t.get_position()[0] <= high]
        extents = [label.get_window_extent() for label in labels]
        assert all(box.count_overlaps(extents) == 1 for box in extents)
        assert not plot.get_legend() and not key.overlaps(plot.get_tightbbox())


def test_the_figures_plot_the_numbers_of_the_summary():
    model, run = {"kind": "ising", "temperature": [2, 3]}, {"time": 500}
    summary = swept(
        study(model, [3, 2], ["expansion", "exact"], run, cells=2, scheme=SCHEMES, dt=STEPS)
    )
    cool = summary.isel(temperature=0).squeeze()

    def axes(name):
        return kmc_epr.plot(summary, name, tolerance=1e-4).axes

    def numbers(source, method, quantity, scheme):
        row = source.sel({"method": method, "quantity": quantity, "scheme": scheme})
        return np.column_stack([row[name] for name in ("value", "ci_low", "ci_high")]) / 6**0.5

    plot, _, ratio_plot, _ = axes("epr_comparison")
    leading, true = (numbers(cool, method, "epr", "lie") for method in ("expansion", "exact"))
    line, (lie, strang) = leading[0, 0] * STEPS / 0.1, drawn_bars(plot)
    np.testing.assert_allclose(plot.lines[0].get_ydata(), line)
    np.testing.assert_allclose(lie, np.column_stack([STEPS, true]))
    np.testing.assert_allclose(strang[:, 1:], numbers(cool, "exact", "rer", "strang"))
    np.testing.assert_allclose(drawn_bars(ratio_plot)[0][:, 1], true[:, 0] / line)
    np.testing.assert_allclose(plot.lines[-1].get_ydata(), 1e-4 * 6 / 6**0.5, err_msg="tolerance")
    np.testing.assert_allclose(drawn_bars(axes("epr_points")[0])[0][:, 1:], leading)
    assert {"leading term", "true value (exact)", "strang: RER (EPR = 0)"} < legend(plot.figure)

    at_largest = numbers(summary.isel(dt=1).squeeze(), "exact", "epr", "lie")
    along = drawn_bars(axes("rates_temperature")[0])[0]
    np.testing.assert_allclose(along, np.column_stack([[2, 3], at_largest]))

    e = numbers(summary.isel(dt=0).squeeze(), "expansion", "E", "lie")
    (drawn,) = drawn_bars(axes("coefficients_temperature")[1])  # strang's E is 0
    np.testing.assert_allclose(drawn, np.column_stack([[2, 3], e]))

    first = cool.sel(scheme="lie", dt=0.1)
    np.testing.assert_allclose(axes("profile")[0].lines[0].get_ydata(), first["profile"])
    history = first["history"].dropna("sample")
    np.testing.assert_allclose(axes("history")[0].lines[0].get_ydata(), history)


def test_the_legend_says_what_stands_in_for_the_epr_and_calls_no_leading_term_true():
    hops = {"kind": "exclusion", "particles": 4, "hop_owner": "bond"}
    summary = swept(study(hops, scheme=SCHEMES, dt=[0.1, 1], run={"time": 500}))
    assert legend(kmc_epr.plot(summary, "epr_comparison", tolerance=1e-6)) == {
        *("lie: RER (EPR = ∞)", "strang: RER (EPR = 0)"),
        *("leading term", "limit: RER = 1e-06 per site and unit time"),
    }


def test_grain_growth_has_logarithmic_axes_with_units_and_bars_stand_apart():
    run = {"regime": "transient", "time": 8, "sample_every": 1, "chains": 8}
    summary = swept(study("potts", [16, 16], ["bias"], run, scheme=SCHEMES, dt=[0.1, 1]))
    plot = kmc_epr.plot(summary, "course_grain_size").axes[0]
    assert (plot.get_xscale(), plot.get_yscale()) == ("log", "log")
    assert plot.get_ylabel() == "grain size\n(sites)"
    assert legend(kmc_epr.plot(summary, "sizes")) == {"Δt = 0.1", "Δt = 1", "serial"}
    figure = kmc_epr.plot(summary, "bias_by_step")
    figure.draw_without_rendering()
    lie, strang = (bars.lines[2][0] for bars in figure.axes[0].containers)
    x = [bars.get_transform().transform(bars.get_segments()[0])[0, 0] for bars in (lie, strang)]
    assert x[1] - x[0] > 4 and "units of time" in figure.axes[0].get_xlabel()


@pytest.mark.workflow
def test_the_report_opens_with_the_users_own_step_and_shows_code_as_code(tmp_path):
    run = {"regime": "transient", "time": 40, "sample_every": 2, "chains": 500, "start": "full"}
    sweep = {"decomposition": "sectors", "width": 2, "dt": [0.1, 2]}
    settings = study(
        {"kind": "ising", "temperature": 4}, [24, 24], ["bias", "expansion"], run, **sweep
    )
    report = {"current_step": 2, "within": "2%", "remark": "<b>my `<i>` or `", "per_event": 1e-4}
    report |= {"observable": "energy", "during": [40, 40]}
    by_bias, by_rates = run_to_report(settings | {"report": report}, tmp_path)
    assert by_bias.startswith("For unlike_neighbours at time 40 alone, use Δt = 2 with lie on")
    assert "But it changes unlike_neighbours at time 2 by" in by_bias
    assert by_rates.startswith("By the entropy rates") and "RER" in by_rates
    assert "sector yes" in by_bias and "sector yes" not in by_rates, "there is one command"
    page = page_of(tmp_path)
    assert "&lt;b&gt;my <code>&lt;i&gt;</code> or `" in page and "figures/course.pdf" in page
    assert "<code>sector yes tstop 2</code>" in page
    methods = re.search("methods section of a paper.*?<p>(.*?)</p>", page)[1]
    for words in (
        f"kmc-epr {__version__}",
        "arXiv:1605.02375",
        "500 independent runs",
        "within 2%",
    ):
        assert words in methods


@pytest.mark.workflow
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (study(REACTION, [4], run=BRIEF, dt=[0.01, 0.1]), "rer_comparison coverage profile"),
        (
            study(POTTS | {"temperature": [1, 2, 3]}, [4], run=BRIEF),
            "rates_temperature coefficients_temperature history",
        ),
    ],
    ids=["reaction", "potts"],
)
def test_a_report_leads_with_its_axis_and_shows_nothing_twice(tmp_path, settings, expected):
    run_to_report(settings, tmp_path)
    page = page_of(tmp_path)
    assert re.findall(r"figures/(\w+)\.pdf", page) == [*expected.split(), "decomposition_stripes"]
    assert ("coverage" in page) == ("coverage" in expected)


@pytest.mark.workflow
def test_a_reports_notes_name_their_steps(tmp_path):
    settings = study("adsorption", [32], ["boxes"], dt=[0.01, 5], width=8, scheme="strang")
    run_to_report(settings, tmp_path)
    notes = page_of(tmp_path).partition("<summary>Notes")[2]
    found = re.findall("<td>strang</td><td>(.*?)</td><td>(.*?)</td>", notes)
    assert sorted(found) == [("0.01", "rer"), ("5", "rer"), ("all", "epr")]


@pytest.mark.workflow
@pytest.mark.parametrize(
    "settings",
    [
        study("ising", [8, 8], (), {"regime": "transient", "time": 2}, scheme="serial", dt=None),
        study("ising", [8], ["exact", "expansion", "boxes"], BRIEF, scheme=["serial", "lie"]),
        study(
            HOPS,
            [8, 8],
            ["bias", "expansion"],
            BRIEF,
            scheme=["serial", "lie"],
            dt=None,
            nstop=[1, 2],
        ),
    ],
    ids=["serial transient", "serial among rates", "nstop"],
)
def test_every_kind_of_study_reaches_a_report(tmp_path, settings):
    verdicts = run_to_report(settings, tmp_path)
    assert bool(verdicts) == (settings["sweep"]["scheme"] != "serial")
    assert not any("serial on" in verdict for verdict in verdicts)
