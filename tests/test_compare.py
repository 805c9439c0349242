"""`kmc-epr compare`: the verdict on folders of logs and of tables."""

import json
import shutil
import subprocess
from math import exp

import numpy as np
import pandas as pd
import pytest
from program_support import DECAY, agrees, stand_in, value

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
        for seed in range(100 * number + 1, 100 * number + RUNS + 1):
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
    assert lines[0] == "Use the step of `fine`." and lines[-1] == "sector yes nstop 0.1"
    summary = kmc_epr.open_store("results/compare")
    assert agrees(value(summary, "serial", "Energy", setup="fine"), 400 * exp(-2))
    assert not agrees(value(summary, "bias", "Energy", setup="=coarse"), 0)
    table = pd.read_csv(tmp_path / "results/compare/summary.csv")
    assert list(table["setup"].unique()) == ["'=coarse", "fine"]
    assert "figures/course.pdf" in (tmp_path / "results/compare/report.html").read_text()
    assert main(["advise", "results/compare"]) == 0
    assert printed.startswith(capsys.readouterr().out)


def test_other_physics_is_not_passed_off_as_a_splitting_error(logs, compare):
    answer = json.loads(compare(logs / "serial", logs / "hot", "--observable", "Energy", "--json"))
    assert "`hot` has `rate 1.5`, unlike the reference" in answer["systems"][0]["recommendation"]


def test_a_copy_of_the_reference_and_a_wrong_name_are_refused(logs, compare, tmp_path):
    shutil.copytree(logs / "serial", "copy")
    assert "is the same run as" in compare(logs / "serial", "copy", status=1)
    assert "did you mean 'Energy'" in compare(
        logs / "serial", logs / "fine", "--observable", "energy", status=1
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
    lines = compare("exact", "late", "high", "--during", 0.1, 3).splitlines()
    assert lines[0] == "`late` agrees with the reference."
    assert lines[1] == "The aim is to keep a and b within 1% from time 0.1 to 2.8."
    assert lines[3].startswith("`high` is beyond 1%: +3.")
