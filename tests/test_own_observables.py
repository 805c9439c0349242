"""The user's own functions of the lattice."""

import importlib
import json
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from support import ROOT, command, job_of, lattice, plan, save, study, verdict

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.run.sampling import sample_in_memory

HEAD = "import kmc_epr\nimport numpy as np\n"
SCALED = f"""{HEAD}import helper
from pathlib import Path
with Path(__file__).with_name("factor.txt").open() as file:
    FACTOR = np.loadtxt(file)
@kmc_epr.observable
def scaled(states):
    return FACTOR * helper.mean(states) + 0
"""
TRANSIENT = {"regime": "transient", "time": 2, "chains": 16, "start": "empty"}


def in_file(folder, source, settings=None):
    (folder / "mine.py").write_text(source)
    return (settings or study(run={"time": 2})) | {"observables": {"file": str(folder / "mine.py")}}


@pytest.fixture
def scaled(tmp_path):
    (tmp_path / "helper.py").write_text("def mean(states):\n    return states.mean() + 0\n")
    (tmp_path / "factor.txt").write_text("2")
    return in_file(tmp_path, SCALED)


@kmc_epr.observable
def energy(states):
    return np.mean(2 * states - 1)


def test_a_function_gets_all_that_the_coverage_gets(tmp_path):
    settings = study("adsorption", [8], ["bias", "exact"], TRANSIENT, width=2, dt=[0.5, 1])
    summary = kmc_epr.sweep(settings | {"observables": [energy]}, cores=2, folder=tmp_path)
    ours, theirs = (summary.sel(quantity=name) for name in ("coverage", "energy"))
    for method, shift in (("simulation", 1), ("serial", 1), ("exact", 1), ("bias", 0)):
        for bound in ("value", "ci_low", "ci_high"):
            expected = 2 * ours[bound].sel(estimator=method).to_numpy() - shift
            assert theirs[bound].sel(estimator=method).to_numpy() == pytest.approx(expected)
    assert json.loads(kmc_epr.advise(summary).to_json())["observable"][:2] == ["coverage", "energy"]
    assert verdict(summary, observable="energy")[1]["steps"][0]["observable"] == "energy"
    assert kmc_epr.plot(summary, "course_energy").axes[0].get_ylabel() == "energy"


def test_a_function_does_not_get_the_units_of_a_name_like_its_own(tmp_path):
    def rate_of_mine(states):
        return states.mean()

    settings = study("adsorption", [8], ["bias"], TRANSIENT) | {"observables": rate_of_mine}
    summary = kmc_epr.sweep(settings, cores=1, folder=tmp_path)
    traces = [kmc_epr.simulate(settings), *map(kmc_epr.open_store, tmp_path.glob("traces/*"))]
    units = {trace["rate_of_mine"].attrs["units"] for trace in traces}
    assert units == {summary["quantity.units"].sel(quantity="rate_of_mine").item()} == {"unknown"}
    assert kmc_epr.plot(summary, "course_rate_of_mine").axes[0].get_ylabel() == "rate of mine"


@pytest.mark.parametrize("model", ["kawasaki", {"kind": "potts", "states": 300}])
def test_a_function_sees_each_lattice_as_the_final_state_has_it(model):
    weights = np.random.default_rng(1).random((4, 6, 2))

    def weighted(states):
        return (weights * states).sum()

    run = {"time": 3, "sample_every": 1, "keep_frames": 1, "threads": 2}
    settings = study(model, lattice("tri", [4, 6]), [], run, cells=2)
    trace = kmc_epr.simulate(settings | {"observables": {"functions": weighted}}).isel(chain=0)
    assert trace["weighted"].to_numpy().tolist() == list(map(weighted, trace["frames"].to_numpy()))
    assert trace["weighted"][-1] == weighted(trace["final_state"].to_numpy())


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("failure", "told"),
    [
        ("return 1 / 0", r"ZeroDivisionError: division by zero \(line 6\)"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("states[0] = 0", "ValueError: .*read-only"),
        ("return np.nan", "it returned nan"),
        ("return -np.inf", "it returned -inf"),
        ("return None", "it returned None, and must return one real number"),
        ("return '1'", "it returned a value of type str"),
        ("return 1j", "it returned a value of type complex"),
        ("return states[:1]", "it returned a value of type ndarray"),
    ],
)
def test_a_failure_is_reported_with_the_function_and_the_time(tmp_path, failure, told, threads):
    settings = study(run={"time": 50, "start": "empty", "threads": threads})
    coverage = kmc_epr.simulate(settings)["coverage"][0]
    time = coverage["time"][coverage >= 0.75][0].item()
    source = (
        f"{HEAD}@kmc_epr.observable\ndef mine(states):\n if states.mean() >= 0.75:\n  {failure}"
    )
    with pytest.raises(kmc_epr.KmcEprError, match=f"`mine` failed at time {time:g}: {told}"):
        kmc_epr.simulate(in_file(tmp_path, f"{source}\n return True", settings))


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("def mine(states): return 1", "none of its functions is marked"),
        ("def mine(states) return 1", "mine.py, line 3"),
        ("import absent", "mine.py, line 3: ModuleNotFoundError"),
        ("@kmc_epr.observable('name')\ndef mine(states): return 1", "directly above a `def`"),
        ("mine = kmc_epr.observable(lambda states: 1)", "write it with def"),
        *(
            (f"@kmc_epr.observable\ndef {name}(states): return 1", f"use the name `{name}`")
            for name in ("coverage", "Time", "a", "epr", "rate_adsorb", "bias_x", "profile_1")
        ),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, source, fault):
    with pytest.raises(kmc_epr.KmcEprError, match=fault):
        plan(in_file(tmp_path, HEAD + source))


def test_check_tries_a_function_on_the_whole_lattice(tmp_path, capsys):
    source = f"{HEAD}@kmc_epr.observable\ndef mine(states):\n return states[299, 299] / "
    settings = study("ising", [300, 300], [], {"time": 2})
    path = save(in_file(tmp_path, source + "1", settings), tmp_path / "s.yaml")
    assert main(["check", str(path)]) == 0
    in_file(tmp_path, source + "None")
    assert main(["check", str(path)]) != 0
    assert "`mine` failed at time 0: TypeError" in capsys.readouterr().err


def test_a_function_that_reads_a_file_for_itself_is_refused(tmp_path):
    (tmp_path / "weight").write_text("2")

    @kmc_epr.observable
    def weighted(states):
        return np.loadtxt(tmp_path / "weight") * states.mean()

    with pytest.raises(kmc_epr.KmcEprError, match=r"`weighted` failed.* it reads .*weight"):
        kmc_epr.simulate(study(run={"time": 1}) | {"observables": [weighted]})


def test_a_function_that_cannot_be_copied_is_refused():
    lock = threading.Lock()

    def locked(states):
        return lock.locked()

    with pytest.raises(kmc_epr.KmcEprError, match="cannot be copied to the jobs"):
        plan(study() | {"observables": locked})


@pytest.mark.parametrize("file", ["mine.py", "helper.py", "factor.txt"])
def test_an_edit_makes_new_jobs_and_does_not_reach_queued_ones(scaled, tmp_path, file):
    frozen = pickle.dumps(planned := plan(scaled))
    queued = planned.points[0].chains
    assert job_of(scaled).name == queued.name
    path = tmp_path / file
    path.write_text("3" if file == "factor.txt" else path.read_text().replace("+ 0", "+ 1"))
    edited = job_of(scaled)
    assert edited.name != queued.name
    old, new = (
        sample_in_memory(pickle.loads(frozen).points[0].chains, 1, range(1))[0],
        sample_in_memory(edited, 1, range(1))[0],
    )
    assert (old["scaled"] == 2 * old["coverage"]).all()
    assert (new["coverage"] == old["coverage"]).all()
    assert (new["scaled"] > old["scaled"]).any()


def test_another_process_gives_the_same_jobs(tmp_path):
    data = "import pandas\nWORDS, TABLE = set('abcdefgh'), pandas.DataFrame({'a': [1.5], 'b': 'c'})"
    source = f"{HEAD}{data}\n@kmc_epr.observable\ndef mine(states):\n return len(WORDS)"
    path = save(in_file(tmp_path, source), tmp_path / "s.yaml")
    code = f"from support import job_of; print(job_of({str(path)!r}).name)"
    printed = command("python", "-c", code, cwd=ROOT / "tests")
    assert printed.strip() == job_of(path).name


def test_in_python_a_change_of_what_a_function_uses_makes_new_jobs(
    scaled, tmp_path, monkeypatch, import_from
):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    helper, least = import_from(tmp_path, "helper"), 0.5

    def is_full(states):
        return helper.mean(states) > least

    def name():
        return job_of(study() | {"observables": is_full}).name

    first, again = name(), name()
    least = 0.6
    second = name()
    (tmp_path / "helper.py").write_text("def mean(states):\n    return states.max()\n")
    importlib.reload(helper)
    assert first == again
    assert len({first, second, name()}) == 3


@pytest.mark.workflow
def test_the_workflow_follows_edits_and_reports_failures(tmp_path):
    source = f"{HEAD}import numba\n@kmc_epr.observable\n@numba.njit\ndef mine(states):\n return "
    settings = study("adsorption", [8], ["bias"], TRANSIENT | {"keep_frames": 1}, width=2)
    save(in_file(tmp_path, "", settings) | {"figures": {"dpi": 40}}, tmp_path / "s.yaml")

    def run(body, **expected):
        (tmp_path / "mine.py").write_text(source + body)
        return command("kmc-epr", "run", "s.yaml", cwd=tmp_path, **expected)

    for factor in (2, 3):
        printed = run(f"{factor} * states.mean()")
        assert "2 of 2 to run" in printed and "coverage and 5 other" in printed
        assert "as an amount" not in printed, "16 runs that see no desorption need more runs"
        rows = pd.read_csv(tmp_path / "results/test/summary.csv").set_index("quantity")["value"]
        assert rows["mine"].to_numpy() == pytest.approx(factor * rows["coverage"].to_numpy())
    assert "to run, in about" not in run("3 * states.mean()")
    assert (tmp_path / "results/test/figures/lattices.png").exists()
    failed = run("np.nan if states.any() else 0.0", succeeds=False)
    assert "the observable `mine` failed at time" in failed
