"""`kmc-epr init --from`: SPPARKS's scripts become studies, or are refused by name and line.

What SPPARKS does with each was seen in its binary (fb933dd).
"""

import json
import shlex
from pathlib import Path

import pytest
import yaml

from kmc_epr.cli import main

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
OPEN = {"dimension": "dimension 2\nboundary n p p"}
SWEEP = {"solver": "sweep random"}
COLD = {"more": "temperature 0"}
MASK = {"solver": "sweep random mask yes"} | COLD
POTTS = {"app": "app_style potts 50", "set": "set site range 1 50"}
NEIGH = POTTS | {"app": "app_style potts/neigh 50"}
NEIGHONLY = POTTS | {"app": "app_style potts/neighonly 50"}
DIFFUSION = {
    "app": "app_style diffusion linear hop",
    "set": "set site value 1\nset site value 2 fraction 0.3",
}
EXCLUSION = DIFFUSION | {"app": "app_style diffusion off hop"}


def square(side):
    return {"region": f"region box block 0 {side} 0 {side} -1 1"}


def slab(sides=(16, 16, 1), kind="sc/6n", boundary="p p p"):
    return {
        "dimension": f"boundary {boundary}",
        "lattice": f"lattice {kind} 1",
        "region": "region box block 0 {} 0 {} 0 {}".format(*sides),
    }


def stepped(step, *runs):
    return {"sector": f"sector yes {step}", "run": "\n".join(f"run {run}" for run in runs)}


def heated_by(formula):
    return {"more": f"variable t equal {formula}\ntemperature $t"}


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    """Changes some lines of the script, and returns its study, or else the refusal."""
    monkeypatch.chdir(tmp_path)

    def run(changes, *arguments):
        Path("in.test").write_text("\n".join((LINES | changes).values()), encoding="utf-8")
        (study := Path("test.yaml")).unlink(missing_ok=True)
        status = main(["init", "--from", "in.test", *map(str, arguments)])
        assert status == (0 if study.exists() else 1)
        return capsys.readouterr().err if status else yaml.safe_load(study.read_text())

    return run


@pytest.mark.parametrize(
    ("changes", "model", "key", "step"),
    [
        ({}, {"kind": "ising", "temperature": 2}, "nstop", 1),
        ({"more": ""} | SWEEP, {"kind": "ising", "temperature": 0}, "dt", 0.5),
        ({"sector": "sector yes tstop 0.3"}, {"kind": "ising"}, "dt", 0.3),
        ({"sector": "sector yes tstop 1 nstop 3"} | SWEEP, {"kind": "ising"}, "dt", 1.5),
        (NEIGHONLY, {"states": 50, "moves": "neighbour"}, "nstop", 1),
        (NEIGHONLY | SWEEP, {"states": 50, "moves": "distinct"}, "dt", 0.25),
        (POTTS | SWEEP, {"states": 50, "moves": "any"}, "dt", 0.02),
        (NEIGH | SWEEP | CUBE, {"moves": "neighbour"}, "dt", 1 / 26),
        (POTTS | {"set": "set site range 11 30"}, {"states": 20}, "nstop", 1),
        (DIFFUSION | SWEEP, {"kind": "kawasaki", "density": 0.3}, "dt", 0.25),
        (EXCLUSION, {"kind": "exclusion", "hop_rate": 1}, "nstop", 1),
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
        ({}, 1, "sectors", "2x2"),
        ({}, 6, "sectors", "6x4"),
        (CUBE, 4, "sectors", "2x4x4"),
        (CUBE, 12, "sectors", "4x6x4"),
        ({"lattice": "lattice tri 1"} | square(12), 3, "sectors", "2x6"),
        ({"sector": "sector 2"}, 2, "stripes", "4x1"),
        (CUBE | {"sector": "sector 4", "dimension": "processors 2 3 1"}, 6, "sectors", "4x6x1"),
        (slab(kind="bcc") | {"sector": "sector 4"}, 1, "sectors", "2x2x1"),
    ],
)
def test_ranks_lie_as_in_spparks(init, changes, ranks, decomposition, cells):
    sweep = init(changes, "--ranks", ranks)["sweep"]
    assert (sweep["decomposition"], sweep["cells"]) == (decomposition, cells)


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({}, {"start": "independent", "start_shares": [0.5, 0.5]}),
        ({"set": "set i1 value 2"}, {"start": "full"}),
        (
            {
                "sites": "create_sites region box value site 1",
                "set": "set site range 1 2 fraction 0.2 loop local",
            },
            {"start_shares": [0.9, 0.1]},
        ),
        ({"app": "app_style potts 300", "set": "set site unique"}, {"start": "unique"}),
    ],
)
def test_the_start_is_the_scripts(init, changes, start):
    assert init(changes)["run"].items() >= start.items()


def test_a_start_file_is_found_from_the_study(init):
    values = "".join(f"{n + 1} {1 + (n < 24)}\n" for n in range(288))
    Path("full").write_text(f"A title\n\n288 sites\n\nValues\n\n{values}")
    assert init({"set": "read_sites full"})["run"]["start"] == "./full"
    assert main(["init", "--from", "in.test", "--output", "deep/er.yaml"]) == 0
    assert yaml.safe_load(Path("deep/er.yaml").read_text())["run"]["start"] == "./../full"


def test_variables_comments_and_continuations(init, caplog):
    Path("more.in").write_text("variable half equal v_n/2\r\nboundary n p p")
    changes = {
        "app": "variable n index 8 9\nvariable T index 1\napp_style ising\ninclude more.in\n"
        'print "a # $z" # ${none}',
        "region": "region box block 0 $n & \n 0 ${half} &\n-0.5 0.5 # the & is inside",
        "more": "variable T index 7\nvariable hot equal -2^2*v_T*v_T\ntemperature ${hot}\n"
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
    [("2^3^2", 64), ("9-2-3", 4), ("-2*-(1+.5e1)", 12), ("log(100)-round(2.5)*cos(acos(-1))", 5)],
)
def test_formulas_are_read_as_spparks_reads_them(init, formula, value):
    assert init(heated_by(formula))["model"]["temperature"] == value


def test_an_included_file_includes_from_the_working_directory(init):
    Path("parts").mkdir()
    Path("parts/outer").write_text("include inner")
    Path("parts/inner").write_text("temperature 5")
    Path("inner").write_text("temperature 1")
    assert init({"more": "include parts/outer"})["model"]["temperature"] == 1


@pytest.mark.parametrize(
    ("changes", "time", "steps"),
    [
        (SWEEP | stepped("nstop 1", 2, 2, 2), 6, [0.125, 0.5, 2]),
        (SWEEP | stepped("nstop 2", *[1.1] * 4), 8, [0.25, 1]),
        (stepped("tstop 0.5", "1.1 upto", "2.2 upto", "3.3 upto"), 3.3, [0.125, 0.5]),
        (stepped("tstop 1", "1.5\nreset_time 0", "2.5 upto"), 5, [0.25, 1]),
        (stepped("tstop 5", *[0.5] * 4), 2, [0.125, 0.5]),
        (SWEEP | stepped("nstop 1", 0.25, 1000), 1000.25, [0.125, 0.5, 2, 5]),
        (stepped("nstop 1", 0, "1 pre no post no", "2 pre no"), 3, [0.25, 1, 4, 10]),
        # Rounding leaves 3/4 of a sweep, so each run takes two steps.
        (SWEEP | square(8) | stepped("nstop 0.8", 0.4, 0.4), 1.5, [0.1, 0.4]),
        (stepped("tstop 0.1", 1), 1.1, [0.025, 0.1, 0.4, 1]),  # ten steps add up to under 1
        # A quarter of a sweep is rounded unfairly on uneven sectors, but a solver could make it.
        (POTTS | SWEEP | square(7), 10, [0.02, 0.08, 0.2]),
        (NEIGH | SWEEP | square(7), 10, [0.0625, 0.25, 1, 2.5]),
    ],
)
def test_runs_last_as_long_as_in_spparks(init, changes, time, steps):
    study = init(changes)
    assert study["run"]["time"] == pytest.approx(time)
    assert study["sweep"].get("dt", study["sweep"].get("nstop")) == pytest.approx(steps)


@pytest.mark.parametrize(
    "changes",
    [
        MASK | slab(boundary="p p n"),
        SWEEP | square(101) | stepped("nstop 0.05", 10),
        SWEEP | NEIGH | OPEN,
        SWEEP | DIFFUSION | slab(),
        DIFFUSION | OPEN | {"more": "barrier none\ndeposition off\napp_update_only no"},
        COLD | POTTS | {"solver": "solve_style group 4 1 ngroup 2"},
    ],
)
def test_scripts_just_short_of_a_refusal_get_a_study(init, changes):
    assert init(changes)["run"]["time"] == pytest.approx(10, rel=0.02)


def test_a_script_without_sectors_has_no_error_of_its_own(init):
    report = init({"sector": ""})["report"]
    assert "current_step" not in report and "no sectors" in report["remark"]


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        # We do not simulate these.
        ({"app": "app_style potts/pin 10", "more": "pin 1 0 0"}, 1, "this application"),
        ({"app": "app_style diffusion nonlinear hop"}, 1, "this application"),
        ({"lattice": "lattice random/2d 100 1"}, 3, "this lattice"),
        ({"box": "lattice sq/4n 3\ncreate_box box"}, 5, "a second `lattice`"),
        ({"region": "region box sphere 0 0 0 5"}, 4, "block"),
        ({"sites": "create_sites region part"}, 6, "whole box"),
        ({"sites": "create_sites box value site 1 basis 1 2"}, 6, "only `value site N`"),
        ({"sites": "read_sites file"}, 6, "sites that a file defines"),
        ({"set": "set site value 2 if x < 3"}, 7, "`if`"),
        ({"set": "set site stitch a b"}, 7, "only `set site`"),
        (POTTS | SWEEP | {"set": "set site range 1 40"}, 7, "not all alike"),
        ({"more": "barrier hop 0.5"}, 10, "'barrier hop 0.5'"),
        ({"run": "run 1\ntemperature 3\nrun 1"}, 12, "between two runs"),
        ({"run": "run 1\nset site range 1 2\nrun 1"}, 12, "between two runs"),
        ({"run": "variable i loop 2\nlabel a\nrun 1\nnext i\njump in.test a"}, 14, "loops"),
        ({"run": 'run 1\nvariable t equal time\nif $t < 9 then "run 1"'}, 12, "formula"),
        # SPPARKS runs these with other dynamics than a study's.
        ({"app": "app_style potts 1e6"}, 1, "plain digits"),
        ({"solver": "sweep raster"}, 8, "other dynamics"),
        ({"solver": "sweep random mask yes"}, 8, "above temperature 0"),
        (MASK | slab(), 8, "its own neighbour"),
        (SWEEP | stepped("nstop 4", 10, 0.01), 12, "still makes all its attempts"),
        (SWEEP | {"sector": "sector no nstop 40"}, 11, "still makes all its attempts"),
        (stepped("tstop 2", 4, 1, 1), 12, "steps would differ"),
        (stepped("nstop 4", *[0.5] * 4), 9, "runs are so short"),
        (SWEEP | square(9) | stepped("tstop 0.05", 5), 9, "38% slower"),
        (SWEEP | square(4), 9, "only 4 site(s)"),
        (SWEEP | DIFFUSION | OPEN, 10, "a fault in SPPARKS itself"),
        ({"solver": "solve_style group 1 1e-6"}, 8, "wrong law"),
        (COLD | POTTS | {"solver": "solve_style group 1 0.01"}, 8, "from 1 to 4"),
        ({"sector": "run 0\nsector yes", "run": "run 1 pre no"}, 12, "`pre no`"),
        ({"more": "reset_time 1e30"}, 11, "clock reset to 1e+30"),
        # These describe no simulation.
        ({"region": "region box block 0 8.5 0 8 -1 1"}, 4, "whole number"),
        ({"region": "region box block 0 $L 0 8 -1 1"}, 4, "'L' is not set"),
        ({"region": "region box block 0 8"}, 4, "too few"),
        (square(2**31), 4, "SPPARKS can count"),
        (square("1e400"), 4, "too large"),
        ({"box": ""}, 11, "needs `create_box`"),
        ({"set": "set site range 1 3"}, 7, "from 1 to 2"),
        ({"set": "set site value 2 fraction 0.5"}, 7, "from 1 to 2"),
        ({"solver": ""}, 11, "either a solve_style or a sweep"),
        ({"sector": "sector yes tstop"}, 9, "nstop or tstop"),
        (SWEEP | {"sector": "sector yes tstop 0.00387"}, 9, "to nothing"),
        ({"run": "run soon"}, 11, "not a number"),
        (heated_by("__import__('os')"), 10, "formula"),
        (heated_by("v_t"), 10, "by itself"),
        ({"more": "variable t world 1 2\ntemperature $t"}, 10, "several runs"),
    ],
)
def test_the_refusal_names_the_line_and_the_cause(init, changes, line, cause):
    refusal = init(changes)
    assert f"in.test, line {line}: " in refusal and cause in refusal
    assert "--program path/to/spparks" in refusal


@pytest.mark.parametrize(
    ("changes", "arguments", "cause"),
    [
        ({"sector": "sector 2"}, "--ranks 4", "SPPARKS refuses these sectors"),
        ({"dimension": "dimension 2\nprocessors 2 1 1"}, "--ranks 4", "that is 2 ranks"),
        ({}, "--ranks 97", "leaves sectors only 0.124 unit cell(s) wide"),
        ({}, "--ranks 0", "--ranks"),
        (SWEEP | square(20) | stepped("nstop 0.1", 10), "--ranks 1,9", "with 36 sectors in all"),
        (slab(kind="bcc"), "", "one unit cell thick"),
        ({"run": ""}, "", "no `run` command"),
        (heated_by(2), "--var t 3", "--var or another style has set"),
    ],
)
def test_what_cannot_run_as_asked_is_refused(init, changes, arguments, cause):
    assert cause in init(changes, *arguments.split())


def test_a_script_that_cannot_be_followed_is_not_sent_to_the_users_program(init):
    refusal = init({"more": "include in.test"})
    assert "line 10: 'include in.test'" in refusal and "--program" not in refusal


@pytest.mark.parametrize("output", ["-d/s.yaml", "a b.yaml", "s.json", "~/s.yaml"])
def test_the_next_command_names_the_study(init, tmp_path, monkeypatch, capsys, output):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    plain = init({})
    assert main(["init", "--from", "in.test", f"--output={output}"]) == 0
    (name,) = shlex.split(capsys.readouterr().out.rpartition("Next: kmc-epr run")[2])
    read = json.loads if output.endswith(".json") else yaml.safe_load
    assert read(Path(name).read_text())["sweep"] == plain["sweep"]
    assert not name.startswith("-") and not Path("~").exists()


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (".", "is a folder"),
        ("in.test/s.yaml", "in.test is a file"),
        ("results", "a run needs"),
        ("test.yaml", "exists already"),
    ],
)
def test_an_output_that_cannot_serve_is_refused(init, tmp_path, capsys, output, cause):
    init({})
    assert main(["init", "--from", "in.test", "--output", output]) == 1
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.test", "test.yaml"]


def test_a_file_name_stays_text(init):
    init({})
    Path("in.test").rename(odd := "no: #\nmethods")
    assert main(["init", "--from", odd, "--output", "null.yaml"]) == 0
    study = yaml.safe_load(Path("null.yaml").read_text())
    assert (study["name"], study["methods"]) == ("null", ["bias"])
    assert "no: #?methods" in study["report"]["remark"]


def test_examples_share_a_model_file_unless_it_was_edited(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "reaction"]) == main(["init", "turnover"]) == 0
    Path("turnover.yaml").unlink()
    (model := Path("models/reaction.py")).write_text("mine")
    assert main(["init", "turnover"]) == 1 and "exists already" in capsys.readouterr().err
    assert model.read_text() == "mine"
