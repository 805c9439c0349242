"""`kmc-epr compare`: the verdict on folders of logs and of tables."""

import json
import shutil
import subprocess
from math import exp

import numpy as np
import pandas as pd
import pytest
from program_support import DECAY, agrees, stand_in, value
from snapshot_support import log_text

import kmc_epr
from kmc_epr.cli import main

RUNS = 40


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """The reference prints ten times as often, and the others' rows are late."""
    folder = tmp_path_factory.mktemp("logs")
    program = stand_in(folder)
    sectors = {"serial": "no", "fine": "yes nstop 0.1", "=coarse": "yes nstop 8", "hot": "yes"}
    for number, (name, sector) in enumerate(sectors.items()):
        (folder / name).mkdir()
        more = f"sector {sector}\nstats {0.05 if sector == 'no' else 0.5}"
        more += "\nrate 1.5" if name == "hot" else ""
        for seed in 100 * number + 1 + np.arange(1 if name == "hot" else RUNS):
            (folder / "in").write_text(DECAY.format(more=more).replace("seed 5", f"seed {seed}"))
            subprocess.run([program, "-in", "in"], cwd=folder, check=True, capture_output=True)
            (folder / "log.spparks").rename(folder / name / f"log.{seed}")
    return folder


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main(["compare", *map(str, arguments)]) == status
        return capsys.readouterr()[status]

    return run


def test_logs_get_the_verdict_its_command_and_a_report(logs, compare, tmp_path, capsys):
    folders = [logs / name for name in ("serial", "=coarse", "fine")]
    printed = compare(*folders, "--observable", "Energy", "--within", "10%")
    lines = printed.split("\n\n")[0].splitlines()
    assert lines[0].startswith("Use the step of `fine`. That rests on only 40 runs")
    assert lines[-1] == "sector yes nstop 0.1"
    summary = kmc_epr.open_store("results/compare")
    assert agrees(value(summary, "serial", "Energy", setup="fine"), 400 * exp(-2))
    assert not agrees(value(summary, "bias", "Energy", setup="=coarse"), 0)
    table = pd.read_csv(tmp_path / "results/compare/summary.csv")
    assert list(table["setup"].unique()) == ["'=coarse", "fine"]
    assert "figures/course.pdf" in (tmp_path / "results/compare/report.html").read_text()
    assert main(["advise", "results/compare"]) == 0
    assert printed.startswith(capsys.readouterr().out)


def test_other_physics_is_refused(logs, compare):
    assert "it has `rate 1.5` where" in compare(logs / "serial", logs / "hot", status=1)


def test_another_box_is_refused_even_on_the_screen(compare, tmp_path):
    for name, sites in (("small", 64), ("large", 256)):
        (tmp_path / name).mkdir()
        text = log_text(sites, echo=False).replace("64 sites", f"{sites} sites")
        (tmp_path / name / "screen").write_text(text)
    assert "number of sites: it has `256`" in compare("small", "large", status=1)


def test_only_its_own_files_are_replaced(logs, compare, tmp_path):
    folders, results = (logs / "serial", logs / "fine"), tmp_path / "results" / "compare"
    results.mkdir(parents=True)
    (results / "sizes.csv").write_text("mine")
    assert "--output" in compare(*folders, status=1)
    assert [path.read_text() for path in results.iterdir()] == ["mine"]
    compare(*folders, "--output", "out", "--observable", "Naccept")
    answer = json.loads(compare(*folders, "--output", "out", "--observable", "energy", "--json"))
    assert answer["observable"] == "Energy" and len([*tmp_path.glob("out/figures/*.png")]) == 2
    (tmp_path / "out" / "report.html").write_text("with my notes")
    assert "report.html is not as `compare` left it" in compare(*folders, "-o", "out", status=1)
    assert (tmp_path / "out" / "report.html").read_text() == "with my notes"


def test_a_copy_of_the_reference_and_a_wrong_name_are_refused(logs, compare, tmp_path):
    shutil.copytree(logs / "serial", "copy")
    assert "is the same run as" in compare(logs / "serial", "copy", status=1)
    (tmp_path / "twice").mkdir()
    for name in "abcd":
        (tmp_path / "twice" / name).write_text("time Energy\n0 9\n1 7\n2 3\n")
    assert "printed just the same as 3 other(s)" in compare(logs / "serial", "twice", status=1)
    assert "did you mean 'Energy'" in compare(
        logs / "serial", logs / "fine", "--observable", "Enrgy", status=1
    )
    assert not (tmp_path / "results").exists()


def test_tables_with_late_rows_and_columns_in_another_order(compare, tmp_path):
    random = np.random.default_rng(1)
    for name, step, factor in (("exact", 0.02, 1), ("late", 0.35, 1), ("high", 0.35, 1.03)):
        (tmp_path / name).mkdir()
        for run in range(RUNS):
            time = np.arange(0, 3.01, step)
            noise = random.normal(1, 0.005, (2, len(time)))
            table = pd.DataFrame(
                {"a": factor * np.exp(-time) * noise[0], "time": time, "b": noise[1]}
            )
            table = table.iloc[:, ::-1] if name == "late" else table
            table.to_csv(tmp_path / name / f"{run}.csv", index=False)
    lines = compare("exact", "late", "high", "--during", 0.35, 2.8).splitlines()
    assert lines[0].startswith("`late` agrees with the reference.")
    assert lines[1] == "The aim is to keep a and b within 1% from time 0.35 to 2.8."
    assert lines[4].startswith("`high` is beyond 1%: +3.")
