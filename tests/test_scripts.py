"""`kmc-epr init --from`: SPPARKS input scripts become studies, or are refused by name and line."""

import numpy as np
import pytest
import yaml
from support import plan

from kmc_epr.cli import main
from kmc_epr.formats.script.formulas import evaluate

LINES = {
    "app": "app_style ising",
    "dimension": "dimension 2",
    "lattice": "lattice sq/4n 1.5",
    "region": "region box block 0 24 0 12 -0.5 0.5",
    "box": "create_box box",
    "sites": "create_sites box",
    "set": "set site range 1 2",
    "solver": "solve_style tree",
    "sector": "sector yes",
    "more": "temperature 2",
    "run": "run 10",
}
CUBE = {"dimension": "", "lattice": "lattice sc/26n 1", "region": "region box block 0 20 0 20 0 20"}
SWEEP = {"solver": "sweep random"}
POTTS = {"app": "app_style potts 50", "set": "set site range 1 50"}
DIFFUSION = {
    "app": "app_style diffusion linear hop",
    "set": "set site value 1\nset site value 2 fraction 0.3",
}


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(changes, *arguments, succeeds=True):
        (tmp_path / "in.test").write_text("\n".join((LINES | changes).values()), encoding="utf-8")
        (tmp_path / "test.yaml").unlink(missing_ok=True)
        assert main(["init", "--from", "in.test", *map(str, arguments)]) == (0 if succeeds else 1)
        assert (tmp_path / "test.yaml").exists() == succeeds
        return (
            succeeds and plan("test.yaml") and yaml.safe_load((tmp_path / "test.yaml").read_text())
        )

    return run


@pytest.mark.parametrize(
    ("changes", "model", "key", "step"),
    [
        ({}, {"kind": "ising", "temperature": 2}, "nstop", 1),
        ({"more": ""} | SWEEP, {"kind": "ising", "temperature": 0}, "dt", 0.5),
        ({"sector": "sector yes tstop 0.3"}, {"kind": "ising"}, "dt", 0.3),
        ({"sector": "sector yes tstop 1 nstop 3"} | SWEEP, {"kind": "ising"}, "dt", 1.5),
        (POTTS, {"states": 50, "moves": "neighbour"}, "nstop", 1),
        (POTTS | SWEEP, {"states": 50, "moves": "any"}, "dt", 0.02),
        (
            POTTS | SWEEP | CUBE | {"app": "app_style potts/neigh 50"},
            {"moves": "neighbour"},
            "dt",
            1 / 26,
        ),
        (POTTS | {"set": "set site range 11 30"}, {"states": 20}, "nstop", 1),
        (DIFFUSION | SWEEP, {"kind": "kawasaki", "density": 0.3}, "dt", 0.25),
        (
            DIFFUSION | {"app": "app_style diffusion off hop"},
            {"kind": "exclusion", "hop_rate": 1},
            "nstop",
            1,
        ),
    ],
)
def test_the_model_and_the_step_are_the_scripts(init, changes, model, key, step):
    study = init(changes)
    assert study["model"].items() >= model.items()
    current = study["report"]["current_step"]
    assert current == pytest.approx(step)
    assert min(study["sweep"][key]) < current < max(study["sweep"][key])
    assert (study["run"]["regime"], study["run"]["time"]) == ("transient", 10)


@pytest.mark.parametrize(
    ("changes", "ranks", "decomposition", "cells"),
    [
        # The grids are those that SPPARKS prints.
        ({}, 1, "sectors", (2, 2)),
        ({}, 4, "sectors", (4, 4)),
        ({}, 6, "sectors", (6, 4)),
        (CUBE, 4, "sectors", (2, 4, 4)),
        (CUBE, 12, "sectors", (4, 6, 4)),
        (
            {"lattice": "lattice tri 1", "region": "region box block 0 12 0 12 -1 1"},
            3,
            "sectors",
            (2, 6),
        ),
        ({"sector": "sector 2"}, 2, "stripes", (4, 1)),
        (CUBE | {"sector": "sector 4", "dimension": "processors 2 3 1"}, 6, "sectors", (4, 6, 1)),
    ],
)
def test_ranks_lie_as_in_spparks(init, changes, ranks, decomposition, cells):
    partition = plan(init(changes, "--ranks", ranks)).points[0].point.partition
    assert (partition.decomposition, partition.cells) == (decomposition, cells)


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({}, {"start": "independent", "start_shares": [0.5, 0.5]}),
        ({"set": "set i1 value 2"}, {"start": "full"}),
        (
            {
                "sites": "create_sites box value site 1",
                "set": "set site range 1 2 fraction 0.2 loop local",
            },
            {"start_shares": [0.9, 0.1]},
        ),
        ({"app": "app_style potts 300", "set": "set site unique"}, {"start": "unique"}),
    ],
)
def test_the_start_is_the_scripts(init, changes, start):
    assert init(changes)["run"].items() >= start.items()


def test_a_start_file_is_found_from_the_study(init, tmp_path):
    values = "".join(f"{n + 1} {1 + (n < 24)}\n" for n in range(288))
    (tmp_path / "full").write_text(f"A title\n\n288 sites\n\nValues\n\n{values}")
    init({"set": "read_sites full"})
    assert main(["init", "--from", "in.test", "--output", "deep/er.yaml"]) == 0
    for path in ("test.yaml", "deep/er.yaml"):
        job = plan(path).points[0].chains
        assert np.array_equal(job.starts[0].states(job.point).sum(axis=0), [24] + [0] * 11)


def test_variables_comments_and_continuations(init, tmp_path, caplog):
    (tmp_path / "more.in").write_text("variable half equal v_n/2\r\nboundary n p p")
    changes = {
        "app": "variable n index 8 9\nvariable T index 1\ninclude more.in\n"
        'print "a # $z" # ${none}\napp_style ising',
        "region": "region box block 0 $n & \n 0 ${half} &\n-0.5 0.5 # the & is inside",
        "more": "variable T index 7\nvariable hot equal -2^2*v_T\ntemperature ${hot}\n"
        "# hidden &\ntemperature 0",
        "run": "dump 1 text ${unset} out\nrun 4\nreset_time 2\n"
        "temperature ${hot}\nrun 5 upto\ntemperature 9",
    }
    study = init(changes, "--var", "n", 20, "--var", "typo", 1)
    assert study["lattice"] == {"kind": "sq/4n", "shape": [20, 10], "periodic": [False, True]}
    assert (study["model"]["temperature"], study["run"]["time"]) == (4, 7)
    assert "--var typo" in caplog.text and "--var n" not in caplog.text


@pytest.mark.parametrize(
    ("formula", "value"),
    [("2^3^2", 64), ("1-2-3", -4), ("2*-(1+.5e1)", -12), ("log(100)+round(2.5)*cos(acos(-1))", -1)],
)
def test_formulas_are_read_as_spparks_reads_them(formula, value):
    assert evaluate(formula, float) == pytest.approx(value)


def test_a_very_large_box_keeps_its_cells_and_says_so(init, capsys):
    study = init(
        CUBE | {"region": "region box block 0 1200 0 1200 0 600", "dimension": "boundary p p n"},
        "--ranks",
        4000,
    )
    partition = plan(study).points[0].point.partition
    assert (partition.cells, partition.narrowest) == ((2, 2, 4), (30, 30, 30))
    assert "smaller one" in study["report"]["remark"] and "smaller one" in capsys.readouterr().out
    assert (
        "narrower cells"
        in init(CUBE | {"region": "region box block 0 900 0 900 0 900"})["report"]["remark"]
    )


def test_a_script_without_sectors_has_no_error_of_its_own(init):
    report = init({"sector": ""})["report"]
    assert "current_step" not in report and "no sectors" in report["remark"]


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        ({"app": "app_style potts/weld 10"}, 1, "'app_style potts/weld 10': this application"),
        ({"app": "app_style diffusion nonlinear hop"}, 1, "nonlinear"),
        ({"app": "app_style potts 1e6"}, 1, "plain digits"),
        ({"lattice": "lattice random/2d 100 1"}, 3, "this lattice"),
        ({"lattice": "lattice sc/6n 1"}, 3, "dimension 3"),
        ({"region": "region box sphere 0 0 0 5"}, 4, "block"),
        ({"region": "region box block 0 8.5 0 8 -1 1"}, 4, "whole number"),
        ({"region": "region box block 0 $L 0 8 -1 1"}, 4, "'L' is not set"),
        ({"sites": "create_sites region part"}, 6, "whole box"),
        ({"sites": "read_sites file"}, 6, "sites that a file defines"),
        ({"set": "set site value 2 if x < 3"}, 7, "`if`"),
        ({"set": "set site range 1 3"}, 7, "from 1 to 2"),
        ({"set": "set site value 2 fraction 0.5"}, 7, "from 1 to 2"),
        ({"set": "set site stitch a b"}, 7, "stitch"),
        (POTTS | SWEEP | {"set": "set site range 1 40"}, 7, "not all alike"),
        ({"solver": "sweep raster"}, 8, "other dynamics"),
        ({"solver": "sweep random mask yes"}, 8, "mask"),
        ({"solver": ""}, 11, "solve_style"),
        (SWEEP | {"sector": "sector yes tstop 0.00387"}, 9, "rounds"),
        ({"more": "barrier hop 0.5"}, 10, "'barrier hop 0.5'"),
        ({"more": "deposition event 1 0 -1 0 1 1 4"}, 10, "deposition"),
        ({"more": "shell touch ran"}, 10, "'shell touch ran'"),
        ({"more": "variable t equal __import__('os')\ntemperature $t"}, 10, "formula"),
        ({"more": "variable t equal v_t\ntemperature $t"}, 11, "by itself"),
        ({"more": "variable t world 1 2\ntemperature $t"}, 10, "several runs"),
        ({"more": "include in.test"}, 10, "includes itself without end"),
        ({"app": "include in.test"}, 1, "without end"),
        ({"run": "run 1\ntemperature 3\nrun 1"}, 12, "between two runs"),
        ({"run": "label again\nrun 1\njump in.test again"}, 13, "loops"),
    ],
)
def test_what_is_not_understood_is_refused_by_name_and_line(init, capsys, changes, line, cause):
    init(changes, succeeds=False)
    message = capsys.readouterr().err
    assert f"in.test, line {line}: " in message and cause in message


@pytest.mark.parametrize(
    ("changes", "ranks", "cause"),
    [
        ({"sector": "sector 2"}, 4, "SPPARKS refuses these sectors"),
        ({"dimension": "dimension 2\nprocessors 2 1 1"}, 4, "that is 2 ranks"),
        ({}, 97, "narrower than a unit cell"),
        ({}, 0, "--ranks"),
        ({"run": ""}, 1, "no `run` command"),
    ],
)
def test_ranks_that_cannot_run_are_refused(init, capsys, changes, ranks, cause):
    init(changes, "--ranks", ranks, succeeds=False)
    assert cause in capsys.readouterr().err


def test_a_file_name_stays_text_and_nothing_is_replaced(init, tmp_path, capsys):
    init({})
    before = (tmp_path / "test.yaml").read_text()
    assert main(["init", "--from", "in.test"]) == 1 and "exists already" in capsys.readouterr().err
    assert (tmp_path / "test.yaml").read_text() == before
    (tmp_path / "in.test").rename(odd := "no: #\nmethods")
    assert main(["init", "--from", odd, "--output", "null.yaml"]) == 0
    study = plan("null.yaml").loaded.study
    assert (study.name, study.methods) == (
        "null",
        ["bias"],
    ) and "no: #?methods" in study.report.remark
