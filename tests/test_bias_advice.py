"""Advice from the bias, and the SPPARKS commands that go with any advice."""

import json
import re

import pytest
from support import REACTION, job_of, lattice, plan, study, write_results

from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.estimates.limit import Limit
from kmc_epr.present.advice.bias import Judgement, rank_by_bias
from kmc_epr.present.advice.bias_wording import bias_sentences
from kmc_epr.present.advice.spparks import SpparksAdvice
from kmc_epr.results.tables import estimates_table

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


def test_the_advised_step_is_within_the_limit_by_exact(tmp_path, capsys):
    summary = write_results(hops(100_000, ["bias", "exact"]), tmp_path)
    exact = (
        estimates_table(summary).query("method == 'exact'").set_index(["quantity", "dt"])["value"]
    )
    true = abs(exact[f"bias_{EDGE}"]) / (exact[EDGE] - exact[f"bias_{EDGE}"])
    assert true[0.1] < 0.08 < true[2]
    arguments = ["advise", str(tmp_path), "--observable", "density_even_edge", "--within", "8%"]
    assert main([*arguments, "--json"]) == 0
    best = json.loads(capsys.readouterr().out)["systems"][0]["options"][0]
    assert [step["judgement"] for step in best["steps"]] == ["within", "within", "beyond"]
    assert (best["dt"], best["spparks"]) == (0.1, SOLVER + "sector yes tstop 0.1")
    assert main(arguments) == 0
    assert "within 8% is Δt = 0.1" in capsys.readouterr().out
    absolute = rank_by_bias(summary, EDGE, Limit.parse("0.3"))[0].options[0]
    assert absolute.chosen.dt == 2


def test_too_few_samples_give_no_step_and_say_how_many_would(tmp_path):
    limit = Limit.parse("2%")
    few = rank_by_bias(write_results(hops(2000, dt=0.005, seed=2), tmp_path / "a"), EDGE, limit)[0]
    (step,) = few.options[0].steps
    assert few.options[0].chosen is None and step.judgement == Judgement.UNDECIDED
    assert re.search(
        r"too few samples to tell: it needs at least \d+ times",
        " ".join(bias_sentences(few, limit)),
    )
    enough = write_results(hops(2000 * step.more_samples, dt=0.005, seed=2), tmp_path / "b")
    assert rank_by_bias(enough, EDGE, limit)[0].options[0].chosen.judgement == Judgement.WITHIN
    tenth = write_results(hops(200 * step.more_samples, dt=0.005, seed=2), tmp_path / "c")
    assert rank_by_bias(tenth, EDGE, limit)[0].options[0].chosen is None, "it asked for too many"


def test_a_step_past_one_that_is_beyond_the_limit_is_not_advised(tmp_path):
    summary = write_results(hops(20_000), tmp_path)
    planted = {"method": "bias", "quantity": EDGE, "dt": 0.1}
    for name in ("value", "ci_low", "ci_high"):
        summary[name].loc[planted] += 0.5
    steps = (option := rank_by_bias(summary, EDGE, Limit.parse("0.3"))[0].options[0]).steps
    assert [step.judgement for step in steps] == ["within", "beyond", "within"]
    assert option.chosen is steps[0]


def test_a_proof_needs_no_samples_and_a_bad_run_proves_nothing(tmp_path):
    ising = write_results(study("ising", [8], ["bias"], {"time": 3}), tmp_path / "a")
    ranking, limit = rank_by_bias(ising, "energy", Limit.parse("1e-9"))[0], Limit.parse("50%")
    assert "the stationary mean of unlike_neighbours has no bias" in " ".join(
        bias_sentences(ranking, limit)
    )
    growth = study({"kind": "potts"}, [32, 32], ["bias"], {"time": 50})
    ranking = rank_by_bias(write_results(growth, tmp_path / "b"), "grain_size", limit)[0]
    assert not ranking.options[0].chosen and "regime: transient" in " ".join(
        bias_sentences(ranking, limit)
    )


def test_one_observable_does_not_vouch_for_the_others(tmp_path):
    settings = study(REACTION, [8], ["bias"], {"time": 20_000}, cells=4, dt=2)
    summary, limit = write_results(settings, tmp_path), Limit.parse("2%")
    verdict = " ".join(bias_sentences(rank_by_bias(summary, "coverage", limit)[0], limit, 2))
    assert re.search("That step changes .*rate_react by −[6-9]", verdict)


def test_a_proof_of_the_stationary_mean_does_not_hide_a_run_that_is_not_stationary(tmp_path):
    run, limit = {"time": 40, "start": "random"}, Limit.parse("1%")
    summary = write_results(
        study({"kind": "ising", "temperature": 0.5}, [64, 64], ["bias"], run), tmp_path
    )
    assert "not equilibrated" in " ".join(
        bias_sentences(rank_by_bias(summary, "energy", limit)[0], limit)
    )


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    write_results(hops(10, dt=1), folder)
    return folder


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either a tolerance"),
        (["--tolerance", "1", "--within", "1%"], "give either a tolerance"),
        (["--observable", "coverge"], "did you mean 'coverage'"),
        (["--within", "1,5%"], "is no limit"),
    ],
)
def test_mistakes_on_the_command_line_are_named(short_run, capsys, arguments, message):
    assert main(["advise", str(short_run), *arguments]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("methods", "report", "message"),
    [
        (["expansion"], {"observable": "coverage"}, "needs `bias`"),
        (["bias"], {"observable": "grain_size"}, "report.observable: there is no observable"),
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
