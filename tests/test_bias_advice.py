"""Advice from the bias, and the SPPARKS commands that go with any advice."""

import re

import pytest
from support import REACTION, custom_model, job_of, lattice, plan, study, verdict

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.summary.tables import convergence_warnings, estimates_table
from kmc_epr.verdict.setups import SpparksAdvice

HOPS = {"kind": "kawasaki", "particles": 3}
EDGE = "coverage_even_edge"


def hops(time, methods=("bias",), **sweep):
    return study(
        HOPS,
        [8],
        methods,
        {"time": time, "sample_every": 2},
        cells=2,
        **{"dt": [0.02, 0.1, 2]} | sweep,
    )


def swept(settings, folder=None):
    return kmc_epr.sweep(settings, cores=1, folder=folder)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three_steps")
    swept(hops(20_000), folder)
    return folder


@pytest.fixture(scope="module")
def three_steps(results):
    return kmc_epr.open_store(results)


def test_the_largest_step_within_the_limit_is_advised(results, capsys):
    assert (
        main(["advise", str(results), "--observable", "density_even_edge", "--within", "0.3"]) == 0
    )
    assert capsys.readouterr().out.startswith("Use Δt = 2 with lie on stripes of width 4.")


def test_a_solved_bias_needs_no_chains():
    settings = hops(10, ["exact"]) | {"report": {"observable": EDGE, "within": "8%"}}
    lines, best = verdict(summary := swept(settings))
    assert lines[0].startswith("Use Δt = 0.1 ")
    assert [step["judgement"] for step in best["steps"]] == ["within", "within", "beyond"]
    assert best["spparks"] == SOLVER + "sector yes tstop 0.1"
    exact = summary["value"].sel(quantity=f"bias_{EDGE}").squeeze().to_numpy()
    assert [step["bias"] for step in best["steps"]] == pytest.approx(exact)
    assert verdict(summary, observable="all", within="1e-4%")[0][0].startswith("No safe step")


@pytest.mark.verify
def test_too_few_samples_give_no_step_and_say_how_many_would():
    def judged(time):
        summary = swept(hops(time, dt=0.005, seed=2))
        return verdict(summary, observable=EDGE, within="2%")

    lines, few = judged(2000)
    assert few["chosen"] is None and few["steps"][0]["judgement"] == "undecided"
    assert lines[0].startswith("Undecided") and "max_chains" in lines[-1]
    assert judged(2000 * few["steps"][0]["more_samples"])[1]["chosen"]["judgement"] == "within"
    assert judged(200 * few["steps"][0]["more_samples"])[1]["chosen"] is None, "it asked too many"


@pytest.mark.parametrize(
    ("bias", "half_width", "flag", "judgement"),
    [
        (0.5, 0.01, "", "beyond"),
        (0, 0.4, "", "undecided"),
        (0, 0.01, "too short", "undecided"),
        (0.5, 0.15, "too short", "undecided"),
        (0.5, 0.01, "not equilibrated", "beyond"),
    ],
)
def test_a_step_is_advised_only_if_all_smaller_ones_are_within(
    three_steps, bias, half_width, flag, judgement
):
    summary, planted = three_steps.copy(deep=True), {"method": "bias", "quantity": EDGE, "dt": 0.1}
    numbers = {"value": bias, "ci_low": bias - half_width, "ci_high": bias + half_width}
    for name, value in (numbers | {"flag": flag}).items():
        summary[name].loc[planted] = value
    _, best = verdict(summary, observable=EDGE, within=0.3)
    assert [step["judgement"] for step in best["steps"]] == ["within", judgement, "within"]
    assert best["dt"] == 0.02


def test_any_step_is_advised_only_where_the_stationary_law_is_kept(three_steps):
    ising = swept(study("ising", [8], ["bias"], {"time": 3}))
    lines, _ = verdict(ising, observable="energy", within=1e-9)
    assert lines[0].startswith("Any Δt will do for the stationary mean of unlike_neighbours")
    assert "does not cover time correlations" in lines[2]
    lines, _ = verdict(three_steps, observable="coverage")
    assert lines[0].startswith("The moves conserve coverage") and "ny Δt" not in " ".join(lines)


def test_runs_that_are_not_stationary_are_said_to_be():
    growth = swept(study("potts", [32, 32], ["bias"], {"time": 50}))
    lines, best = verdict(growth, observable="grain_size", within="50%")
    assert not best["chosen"] and "regime: transient" in lines[-2]
    cold, run = {"kind": "ising", "temperature": 0.5}, {"time": 40, "start": "random"}
    proved = swept(study(cold, [64, 64], ["bias"], run))
    assert "not equilibrated" in verdict(proved)[0][-1]


def test_one_observable_does_not_vouch_for_the_others():
    settings = study(REACTION, [8], ["bias"], {"time": 20_000}, cells=4, dt=2)
    summary = swept(settings)
    lines, best = verdict(summary, observable="coverage", within="5%")
    assert best["dt"] == 2 and re.search("But it changes .*rate_react by −[6-9]", " ".join(lines))
    for both in ("all", ["coverage", "react"]):
        assert verdict(summary, observable=both, within="5%")[1]["dt"] is None


ZGB = """model = Model(["empty", "CO", "O"])
model.move("empty", "CO")(lambda site, p: 0.52)
model.pair_move(("empty", "empty"), ("O", "O"))(lambda a, b, p: 0.12)
model.pair_move(("CO", "O"), ("empty", "empty"))(lambda a, b, p: 100)
"""


@pytest.mark.verify
def test_poisoned_chains_are_a_finding(tmp_path):
    run, sweep = {"time": 200, "start": "empty", "chains": 4}, {"decomposition": "sectors"}
    settings = study(custom_model(tmp_path, ZGB), [32, 32], ["bias"], run, width=4, dt=10, **sweep)
    summary = swept(settings)
    lines, best = verdict(summary, observable="rate_lambda_CO_O_to_empty_empty")
    (step,) = best["steps"]
    assert step["judgement"] == "beyond" and step["bias"] / step["serial"] < -0.95
    assert (
        lines[0].startswith("No safe step") and "in the rate of CO + O → empty + empty" in lines[2]
    )
    assert "100% of its runs stop moving" in lines[2] and "against 0% unsplit" in lines[2]
    assert verdict(summary, within="1000%")[1]["steps"][0]["judgement"] == "beyond"
    warnings = " ".join(convergence_warnings(summary, estimates_table(summary)))
    assert "poisoned" in warnings and "lambda" not in warnings + " ".join(lines[:-1])


@pytest.mark.verify
def test_a_step_past_the_end_is_cut_in_dt_and_in_the_rate():
    def rer_and_step(**step):
        run = {"regime": "transient", "time": 1, "chains": 64, "start": "random"}
        settings = study("ising", [16, 16], ["expansion", "bias"], run, cells=2, **step)
        summary = swept(settings)
        rer = summary["value"].sel({"method": "expansion", "quantity": "rer"}).item()
        return rer, verdict(summary)[1]["steps"][0]

    (cut, step), (whole, _) = rer_and_step(dt=None, nstop=1000), rer_and_step(dt=1)
    assert (step["dt"], step["synchronisations"], step["is_cut"]) == (1, 2, True)
    assert cut == pytest.approx(whole, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--tolerance", "1", "--per-event", "1"], "not both"),
        (["--per-event", "0"], "per_event: 0.0 is not allowed"),
        (["--during", "1", "2"], "it needs run.regime: transient"),
        (["--during", "2", "1"], "the earlier one first"),
        (["--tolerance", "1", "--within", "1%"], "give either a tolerance"),
        (["--observable", "coverge"], "did you mean 'coverage'"),
        (["--within", "1,5%"], "is no limit"),
    ],
)
def test_mistakes_on_the_command_line_are_named(results, capsys, arguments, message):
    assert main(["advise", str(results), *arguments]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("methods", "report", "message"),
    [
        (["expansion"], {"observable": "coverage"}, "needs `bias`"),
        (["bias"], {"observable": "grain_size"}, "report.observable: there is no observable"),
        (["bias"], {"during": [1, 2]}, "report.during: it needs run.regime: transient"),
        (["bias"], {"tolerance": 1, "per_event": 1}, "report: .* not both"),
        (["bias"], {"script": {"rank": 1}}, "report.script.rank: .* 'ranks'"),
        (["bias"], {"current_step": 3}, "not in sweep.dt"),
        (["bias"], {"within": "-1%"}, "report.within: .* is no limit"),
    ],
)
def test_mistakes_in_the_study_are_named(methods, report, message):
    with pytest.raises(KmcEprError, match=message):
        plan(hops(10, methods) | {"report": report})


SOLVER = "sweep none\nsolve_style tree\n"
ANY = {"kind": "potts", "states": 50, "moves": "any"}


@pytest.mark.parametrize(
    ("model", "shape", "sweep", "lines", "nstop", "processors"),
    [
        ("ising", [16, 16], {"dt": 0.25}, "sector yes tstop 0.25", "sector yes nstop 0.5", None),
        ("ising", [16, 16], {"dt": 0.00387}, SOLVER + "sector yes tstop 0.00387", None, None),
        ("ising", [17, 16], {"dt": 0.25}, SOLVER + "sector yes tstop 0.25", None, None),
        ("ising", [16, 16], {"dt": None, "nstop": 2}, "sector yes nstop 2", None, None),
        (
            "ising",
            [16, 8],
            {"decomposition": "stripes", "cells": 4},
            "sector 2 tstop 0.1",
            "sector 2 nstop 0.2",
            "processors 2 1 1",
        ),
        (
            ANY,
            [8, 8, 8],
            {"cells": "4x2x1"},
            "sector 4 tstop 0.1",
            "sector 4 nstop 5",
            "processors 2 1 1",
        ),
        (ANY, [8, 8], {"dt": 0.001}, None, None, None),
        ("exclusion", [16, 16], {"dt": 1}, "sector yes tstop 0.25", None, None),
        ("ising", [17, 16], {"dt": 0.5}, "sector yes tstop 0.5", "sector yes nstop 1", None),
        ("adsorption", [16, 16], {}, None, None, None),
        (REACTION, [16, 16], {}, None, None, None),
        ("ising", [16, 16], {"decomposition": "blocks"}, None, None, None),
        ("ising", [16, 16], {"scheme": "strang"}, None, None, None),
        ("ising", lattice("sq/4n", [9, 8], False), {"cells": "3x2"}, None, None, None),
        ("ising", [8, 8], {"cells": "1x2"}, None, None, None),
    ],
)
def test_the_commands_for_spparks(model, shape, sweep, lines, nstop, processors):
    point = job_of(study(model, shape, **{"decomposition": "sectors", "cells": 2} | sweep)).point
    advice = SpparksAdvice()
    advice.advise_spparks(point, point.nstop or point.dt, point.rates().largest_rate)
    assert advice.spparks == lines
    assert (advice.spparks_nstop, advice.spparks_processors) == (nstop, processors)
