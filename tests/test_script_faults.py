"""Scripts that SPPARKS runs in a way of its own, or not at all, are followed or refused.

What SPPARKS does with each was seen in its binary (fb933dd).
"""

import pytest
from support import plan
from test_scripts import DIFFUSION, POTTS, SWEEP, init  # noqa: F401

from kmc_epr import KmcEprError
from kmc_epr.formats.script.walk import Walk
from kmc_epr.verdict.spparks import SpparksAdvice

# ruff: noqa: F811

SEEDED = {"app": "seed 1\napp_style ising"}
COLD = {"more": "temperature 0"}
OPEN = {"dimension": "dimension 2\nboundary n p p"}
NEIGH = POTTS | {"app": "app_style potts/neigh 50"}
NEIGHONLY = POTTS | {"app": "app_style potts/neighonly 50"}
MASK = {"solver": "sweep random mask yes"} | COLD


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


@pytest.mark.parametrize(
    ("changes", "time", "steps"),
    [
        (SWEEP | stepped("nstop 1", 2, 2, 2), 6, [0.125, 0.5, 2]),
        (SWEEP | stepped("nstop 2", *[1.1] * 4), 8, [0.25, 1]),
        (stepped("tstop 1", *[1.1] * 4), 8, [0.25, 1]),
        (stepped("tstop 0.5", "1.1 upto", "2.2 upto", "3.3 upto"), 3.3, [0.125, 0.5]),
        (stepped("tstop 1", "1.5\nreset_time 0", "2.5 upto"), 5, [0.25, 1]),
        (stepped("tstop 5", *[0.5] * 4), 2, [0.125, 0.5]),
        (SWEEP | stepped("nstop 1", 0.25, 1000), 1000.25, [0.125, 0.5, 2, 5]),
        (stepped("nstop 1", 1, 1, 1), 3, [0.25, 1, 4, 10]),
        # Rounding leaves 3/4 of a sweep, so each run takes two steps.
        (SWEEP | square(8) | stepped("nstop 0.8", 0.4, 0.4), 1.5, [0.1, 0.4]),
        (stepped("tstop 0.1", 1), 1.1, [0.025, 0.1, 0.4, 1]),  # ten steps add up to under 1
    ],
)
def test_runs_last_as_long_as_in_spparks(init, changes, time, steps):
    study = init(changes)
    assert study["run"]["time"] == pytest.approx(time)
    assert study["sweep"].get("dt", study["sweep"].get("nstop")) == pytest.approx(steps)


@pytest.mark.parametrize(
    "changes",
    [
        MASK,
        MASK | slab(boundary="p p n"),
        MASK | slab((16, 16, 2)),
        SWEEP | square(9),
        SWEEP | square(9) | stepped("nstop 2.5", 9.9),
        SWEEP | square(101) | stepped("nstop 0.05", 10),
        SWEEP | NEIGH | OPEN,
        SWEEP | DIFFUSION | slab(),
        DIFFUSION | OPEN | {"more": "barrier none\ndeposition off\napp_update_only no"},
        COLD | POTTS | {"solver": "solve_style group 4 1 ngroup 2"},
        OPEN | {"app": "app_style potts 299", "set": "set site unique"},
        {"run": "run 0\nrun 5 pre no post no\nrun 5 pre no"},
    ],
)
def test_ordinary_scripts_get_a_study(init, changes):
    assert init(changes)["run"]["time"] == pytest.approx(10, rel=0.02)


def test_neighonly_with_a_solver_is_potts(init):
    assert init(NEIGHONLY) == init(POTTS)


def test_a_second_application_keeps_nothing_of_the_first(init):
    first = "app_style potts 9\ntemperature 3\nsweep random\nsector yes tstop 2\n"
    plain = {"more": "", "sector": ""}
    assert init(plain | {"app": f"{first}app_style ising"}) == init(plain)


def test_a_step_that_no_command_would_give_is_not_studied(init):
    assert min(init(POTTS | SWEEP | square(8))["sweep"]["dt"]) == 0.005
    assert min(init(POTTS | SWEEP | square(7))["sweep"]["dt"]) == 0.02
    assert min(init(NEIGH | SWEEP | square(7))["sweep"]["dt"]) == 0.0625, "a solver can make it"


@pytest.mark.parametrize("model", [NEIGH, DIFFUSION])
@pytest.mark.parametrize(
    ("changes", "word"),
    [
        (slab(), "yes"),
        (slab((1, 16, 16)), "yes"),
        (slab((1, 16, 16)) | {"sector": "sector 4"}, "4"),
        (slab() | {"sector": "sector 2"}, "2"),
    ],
)
def test_on_a_slab_the_scripts_own_step_is_advised_as_its_own_nstop(init, model, changes, word):
    study = init(model | SWEEP | changes)
    study["sweep"]["dt"] = study["report"]["current_step"]
    point, advice = plan(study).points[0].point, SpparksAdvice()
    advice.advise_spparks(point, point.dt, point.rates().largest_rate)
    assert (point.dt, study["report"]["script"]["sweeps"]) == pytest.approx((1 / 6, 6))
    assert advice.spparks_nstop == f"sector {word} nstop 1"


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        # SPPARKS runs these, with other dynamics than a study's.
        (SWEEP | stepped("nstop 4", *[0.5] * 4), 11, "still makes all its attempts"),
        (SWEEP | stepped("nstop 4", 10, 0.01), 12, "still makes all its attempts"),
        (SWEEP | {"sector": "sector no nstop 40"}, 11, "still makes all its attempts"),
        (stepped("tstop 2", 4, 1, 1), 12, "steps would differ"),
        (stepped("nstop 4", *[0.5] * 4), 9, "runs are so short"),
        (MASK | slab(), 8, "its own neighbour"),
        (MASK | NEIGH | {"region": "region box block 0 64 0 1 -1 1"}, 8, "its own neighbour"),
        (SWEEP | square(9) | stepped("nstop 0.05", 5), 9, "100% slower"),
        (SWEEP | square(9) | stepped("tstop 0.05", 5), 9, "38% slower"),
        (SWEEP | square(4), 9, "only 4 site(s)"),
        (SWEEP | DIFFUSION | OPEN, 10, "a fault in SPPARKS itself"),
        (SWEEP | DIFFUSION | slab(boundary="p p n"), 9, "a fault in SPPARKS itself"),
        (SWEEP | NEIGHONLY, 8, "with a solver"),
        ({"solver": "solve_style group 1 1e-6"}, 8, "wrong law"),
        (COLD | POTTS | {"solver": "solve_style group 1 0.01"}, 8, "from 1 to 4"),
        ({"sector": "run 0\nsector yes", "run": "run 1 pre no"}, 12, "`pre no`"),
        # SPPARKS stops at these.
        ({"app": "temperature 1\napp_style ising"}, 1, "after app_style"),
        ({"app": "sector yes\napp_style ising"}, 1, "after app_style"),
        ({"app": "dimension 2\nlattice sq/4n 1\napp_style ising"}, 2, "after app_style"),
        ({"dimension": "dimension 2 2"}, 2, "'2' is not supported"),
        ({"dimension": "dimension 4\ndimension 2"}, 2, "1, 2 or 3"),
        ({"box": "dimension 2\ncreate_box box"}, 5, "before lattice"),
        ({"dimension": "dimension 2\nboundary p p n"}, 6, "unused axes"),
        ({"dimension": "dimension 2\nprocessors 1 1 1 1"}, 3, "'1' is not supported"),
        ({"region": "region box block 0 8 0 8 0 0"}, 4, "below the upper"),
        ({"region": "region box block 0 8 0 8"}, 4, "too few"),
        ({"lattice": "lattice tri 1"} | square(27), 4, "just under 27"),
        ({"more": "region box block 0 8 0 8 -1 1"}, 10, "this name already"),
        ({"box": "create_box box box"}, 5, "'box' is not supported"),
        ({"set": "set site range 1 2 loop some"}, 7, "this loop"),
        (OPEN | {"app": "app_style potts 298", "set": "set site unique"}, 8, "run to 299"),
        ({"solver": "solve_style tree 1"}, 8, "'1' is not supported"),
        ({"solver": "solve_style group"}, 8, "too few"),
        ({"solver": "solve_style group 1 2"}, 8, "highest"),
        ({"solver": "solve_style group 2 1 groups 3"}, 8, "this option"),
        ({"solver": "sweep fast\nsweep random"}, 8, "this sweep"),
        ({"solver": "solve_style tree\nsweep random"}, 9, "with a solver"),
        ({"solver": "run 0\nsolve_style tree"}, 8, "solve_style"),
        (DIFFUSION | MASK, 9, "no mask"),
        ({"more": "barrier none"}, 10, "only for diffusion"),
        ({"more": "reset_time -1"}, 10, "0 or more"),
        ({"more": "variable t string 1\ntemperature $t"}, 10, "this style"),
        ({"more": "variable t loop 2 5"}, 10, "'5' is not supported"),
        ({"more": "variable a-b index 1"}, 10, "letters"),
        ({"more": "variable t equal 2^0\ntemperature $t"}, 10, "power of 0"),
        ({"more": "variable t equal PI\ntemperature $t"}, 10, "stops at PI"),
        ({"more": "include a b"}, 10, "'b' is not supported"),
        ({"run": "run 1 pre"}, 11, "only upto, pre and post"),
        ({"run": "run 1 yes"}, 11, "only upto, pre and post"),
        # Numbers and formulas that are too large or too small.
        (square(1e300), 4, "more than SPPARKS can count"),
        (square(2**31), 4, "more than SPPARKS can count"),
        ({"region": "region box block -1e308 1e308 0 8 -1 1"}, 4, "SPPARKS can count"),
        (OPEN | {"region": "region box block -3e9 -2.9e9 0 8 -1 1"}, 5, "SPPARKS can count"),
        (slab((1e9, 1e9, 1e9)), 4, "more sites than SPPARKS can count"),
        (square("1e400"), 4, "too large a number"),
        ({"lattice": "lattice sq/4n 1e308"}, 3, "lattice constant must be from"),
        ({"lattice": "lattice tri 5e-324"}, 3, "lattice constant must be from"),
        ({"run": "run 1e308\nrun 1e308"}, 12, "too large a number"),
        ({"more": "reset_time 1e300"}, 11, "clock reset to 1e+300"),
        ({"dimension": "dimension 2\nprocessors 99999 99999 1"}, 3, "over 16,777,216 ranks"),
        ({"dimension": "dimension 2\nprocessors 99 1 1"}, 3, "narrower than a unit cell"),
        ({"more": f"variable t equal {'(' * 999}1{')' * 999}\ntemperature $t"}, 11, "too deeply"),
        ({"more": "variable s equal v_t\nvariable t equal v_s\ntemperature $t"}, 12, "by itself"),
    ],
)
def test_the_refusal_names_the_line_and_the_cause(init, capsys, changes, line, cause):
    init(changes, succeeds=False)
    message = capsys.readouterr().err
    assert f"in.test, line {line}: " in message and cause in message


def test_rounding_is_checked_for_each_number_of_ranks(init, capsys):
    changes = SWEEP | square(20) | stepped("nstop 0.1", 10)
    init(changes, "--ranks", "1,4")
    init(changes, "--ranks", "1,9,25", succeeds=False)
    assert "with 36 sectors in all" in capsys.readouterr().err


def test_sectors_that_cut_through_every_unit_cell_are_refused(init, capsys):
    init(slab(kind="bcc"), succeeds=False)
    assert "one unit cell thick" in capsys.readouterr().err
    assert init(slab(kind="bcc") | {"sector": "sector 4"})["sweep"]["cells"] == "2x2x1"


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        ({}, 7, "`seed` before it"),
        ({"more": "seed 1"}, 7, "`seed` before it"),
        ({"app": "seed 0\napp_style ising"}, 1, "1 or more"),
        ({"app": "seed $s\napp_style ising"}, 1, "'s' is not set"),
        ({"app": "seed 1\nstats 1\napp_style ising"}, 2, "after app_style"),
        ({"app": "seed 1\nboundary n p p\napp_style ising"}, 2, "after app_style"),
        (SEEDED | {"more": "dump 1 text ${every} out"}, 11, "'every' is not set"),
        (SEEDED | {"more": "dump 1 text 1 a\ndump 1 text 1 b"}, 12, "already"),
        (SEEDED | {"more": "dump_modify 1 sort id"}, 11, "no dump"),
        (SEEDED | {"more": "print two words"}, 11, "one argument"),
    ],
)
def test_a_fault_in_the_seed_or_the_output_is_one_warning(init, caplog, changes, line, cause):
    init(changes)
    (warning,) = [text for text in caplog.messages if "SPPARKS will stop" in text]
    assert f"in.test, line {line}: " in warning and cause in warning


def test_sound_output_gets_no_warning(init, caplog):
    output = 'dump 1 text 1 a\ndump_modify 1 sort id\nundump 1\ndump 1 text 1 b\nprint "a b"'
    init(SEEDED | {"more": output})
    assert "SPPARKS will stop" not in caplog.text


def test_an_included_file_includes_from_the_working_directory(init, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "outer").write_text("include inner")
    (tmp_path / "parts" / "inner").write_text("temperature 5")
    (tmp_path / "inner").write_text("temperature 1")
    assert init({"more": "include parts/outer"})["model"]["temperature"] == 1


def test_a_formula_may_use_a_variable_twice(init):
    more = "variable s equal 2\nvariable t equal v_s*v_s\ntemperature $t"
    assert init({"more": more})["model"]["temperature"] == 4


def test_includes_may_be_many_and_deep(init, tmp_path):
    for depth in range(150):
        (tmp_path / f"part{depth}").write_text(f"include part{depth + 1}")
    (tmp_path / "part150").write_text("temperature 7")
    assert init({"more": "include part0\n" * 2})["model"]["temperature"] == 7


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("include in.test", "in.test includes itself without end"),
        ("#" * 2**20 + "\n", "part is past the limit of 1,048,576 bytes for a script"),
    ],
    ids=["a ring of includes", "too large"],
)
def test_a_script_that_cannot_be_followed_is_not_sent_to_the_users_program(
    init, tmp_path, capsys, text, cause
):
    (tmp_path / "part").write_text(text)
    init({"more": "include part"}, succeeds=False)
    message = capsys.readouterr().err
    assert cause in message and "--program" not in message


def test_a_branch_may_end_a_scripts_includes_of_itself(tmp_path):
    script = 'variable n loop 999\nnext n\nif $n < $m then "include in.test"\nrun 1'
    (path := tmp_path / "in.test").write_text(script)
    assert [command.name for command in Walk(path, {"m": "4"}).commands()].count("run") == 3
    with pytest.raises(KmcEprError, match="includes itself over 100 times"):
        list(Walk(path, {"m": "500"}).commands())


def test_var_cannot_set_an_equal_variable(init, capsys):
    init({"more": "variable t equal 2\ntemperature $t"}, "--var", "t", 3, succeeds=False)
    message = capsys.readouterr().err
    assert "in.test, line 10: " in message and "--var has set" in message
