"""Rounds add chains where the verdict needs them, and give the same result however they are run."""

import os
import shlex
import signal

import pandas as pd
import pytest
import xarray as xr
from snakemake.cli import parse_config
from support import ROOT, command, plan, run_to_report, save, started, study, verdict, wait_until

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.study.loading import load_study

HOPS, EDGE = {"kind": "kawasaki", "particles": 6}, "coverage_even_edge"


def hops(within, steps=(0.1, 2), chains=4, most=512, **sweep):
    run = {"time": 150, "sample_every": 2, "start": "random", "chains": chains, "max_chains": most}
    report = {"observable": EDGE, "within": within}
    settings = study(HOPS, [16], ["bias"], run, cells=4, dt=list(steps), **sweep)
    return settings | {"report": report, "figures": {"dpi": 30}}


def chains(summary, name="run.chains"):
    return summary[name].to_numpy().ravel().tolist()


def stores(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("traces/*/.zattrs")}


def test_only_undecided_steps_get_chains_and_those_are_a_larger_runs_own():
    summary = kmc_epr.sweep(hops("9%"), cores=1)
    small, large = chains(summary)
    assert large < small < 512 and chains(summary, "reference.chains") == [small] * 2
    assert [step["judgement"] for step in verdict(summary)[1]["steps"]] == ["within", "beyond"]
    at_once = kmc_epr.sweep(hops("9%", chains=small, most=None), cores=2)
    xr.testing.assert_equal(summary["value"].sel(dt=0.1), at_once["value"].sel(dt=0.1))


@pytest.mark.workflow
def test_a_smaller_step_is_added_for_the_system_that_needs_one():
    settings = hops("9%", steps=[2])
    settings["model"] = HOPS | {"hop_owner": "origin", "particles": [6, 16]}
    summary = kmc_epr.sweep(settings, cores=2)
    assert summary["dt"].to_numpy().tolist() == [0.08, 0.4, 2]
    lines, best = verdict(summary)
    assert best["dt"] == 0.08 and lines[-1].endswith("tstop 0.08")
    assert chains(summary.sel(particles=16))[:2] == [0, 0]


@pytest.mark.workflow
def test_a_transients_smaller_step_keeps_the_reference(tmp_path):
    run = {"regime": "transient", "time": 3, "chains": 16, "max_chains": 1024, "start": "full"}
    settings = study({"kind": "ising", "temperature": 4}, [32, 32], ["bias"], run, width=2, dt=1.5)
    summary = kmc_epr.sweep(
        settings | {"report": {"observable": "energy", "during": [1, 3]}}, cores=2, folder=tmp_path
    )
    assert verdict(summary)[1]["dt"] < 1.5
    serial = [kmc_epr.open_store(path) for path in tmp_path.glob("traces/serial*")]
    numbers = sorted(number for trace in serial for number in trace["chain"].to_numpy())
    assert numbers == list(range(max(chains(summary))))


@pytest.mark.workflow
def test_the_ceiling_holds_and_a_higher_one_reuses_the_rounds(tmp_path):
    summary = kmc_epr.sweep(hops("9%", most=8), cores=1, folder=tmp_path)
    lines, best = verdict(summary)
    assert max(chains(summary)) == 8 and best["dt"] is None
    assert lines[0].startswith("Undecided") and "max_chains" in lines[-1]
    before, summary = stores(tmp_path), kmc_epr.sweep(hops("9%"), cores=1, folder=tmp_path)
    assert before.items() < stores(tmp_path).items() and verdict(summary)[1]["dt"] == 0.1
    assert len(stores(tmp_path)) == pd.read_csv(tmp_path / "jobs.csv")["store"].nunique()


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"methods": ["exact"]}, "need `bias`"), ({"run": {"chains": 8, "max_chains": 4}}, "below")],
)
def test_rounds_that_cannot_run_are_refused(changes, message):
    with pytest.raises(KmcEprError, match=f"run.max_chains: .*{message}"):
        plan(hops("9%") | {"lattice": {"shape": [8]}} | changes)


@pytest.mark.workflow
def test_any_way_to_run_gives_the_same_rounds(tmp_path):
    path, results = (
        save(hops("9%", chains=4, most=8), tmp_path / "s.yaml"),
        tmp_path / "results/test",
    )
    printed = command("kmc-epr", "run", "s.yaml", "--cores", 1, cwd=tmp_path)
    lines = printed.split("\n\n")[1].splitlines()
    assert lines[0].startswith("Undecided") and max(chains(kmc_epr.open_store(results))) == 8

    # The command that goes on is killed in a round, and then given again.
    before, going_on = stores(results), shlex.split(lines[-1])
    killed = started(*going_on, cwd=tmp_path)
    wait_until(lambda: len(stores(results)) > len(before))
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    printed = command(*going_on, cwd=tmp_path)
    assert "Use Δt = 0.1 " in printed and before.items() < stores(results).items()
    assert command("kmc-epr", "advise", results, cwd=tmp_path).split("\n\n")[0] in printed

    (other := tmp_path / "other").mkdir()
    (other / "s.yaml").write_text(path.read_text())
    plain = [
        "snakemake",
        "summary",
        "--cores",
        2,
        "-s",
        ROOT / "Snakefile",
        "--configfile",
        "s.yaml",
    ]
    command(*plain, *going_on[-2:], cwd=other)
    assert "Nothing to be done" in command(*plain, *going_on[-2:], cwd=other)
    xr.testing.assert_identical(*map(kmc_epr.open_store, (results, other / "results/test")))
    before = stores(other / "results/test")
    command(*plain, "--forceall", *going_on[-2:], cwd=other)
    again = stores(other / "results/test")
    assert again.keys() == before.keys() and not again.items() & before.items()
    command(*plain, "--delete-all-output", *going_on[-2:], cwd=other)
    assert not stores(other / "results/test")


def test_the_command_that_goes_on_keeps_the_question(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_to_report(save(hops("9%", most=4), tmp_path / "-my study.yaml"), tmp_path)
    summary = kmc_epr.open_store(tmp_path)
    program, _, path, _, _, *settings = shlex.split(verdict(summary, within="0.1%")[0][-1])
    again = load_study(path, parse_config(settings)).study
    assert (program, again.report.within, again.report.observable) == ("kmc-epr", "0.1%", None)
    assert again.run.max_chains > 4 and not path.startswith("-")


@pytest.mark.workflow
def test_rounds_run_in_a_workflow_that_imports_ours(tmp_path):
    (tmp_path / "Snakefile").write_text(f"""
module epr:
    snakefile: "{ROOT / "workflow" / "Snakefile"}"
    config: config["epr"]
    prefix: "inner"
use rule * from epr as epr_*
""")
    save({"epr": hops("9%", chains=8, most=16)}, tmp_path / "outer.yaml")
    command("snakemake", "epr_summary", "--cores", 1, "--configfile", "outer.yaml", cwd=tmp_path)
    assert max(chains(kmc_epr.open_store(tmp_path / "inner/results/test"))) == 16
