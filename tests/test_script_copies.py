"""The copy of a script that the user's program runs differs only where it must."""

import shutil
import subprocess

import pytest

from kmc_epr import KmcEprError
from kmc_epr.study.programs.program import Launch, Splitting
from kmc_epr.study.programs.schema import ProgramRunSection, SpparksSection
from kmc_epr.study.programs.spparks import Spparks


def program_of(folder, script, binary="true"):
    (folder / "in.decay").write_text(script)
    model = SpparksSection(kind="spparks", script="in.decay", program=binary)
    return Spparks(model, {}, ProgramRunSection(), None, folder.joinpath)


def copy_of(folder, script, ranks=1, name="in.decay", launch=None):
    text = program_of(folder, script).scripts(launch or Launch(Splitting(ranks, "dt", 0.5), 77))
    return [line for line in text[name].splitlines() if not line.startswith("#")]


def test_only_the_seed_the_sectors_and_the_output_change(tmp_path):
    script = """log my.log\nvariable s index 4\nseed $s\napp_style weld 3 &\n 4 # a comment
        sector 2 nstop 3\ndump 1 text 1 out.*\ndump_modify 1 pad 3\ndiag_style energy
        diag_style array i1 mean stats no\nlaser "a # b" $s\nrun 1"""
    assert copy_of(tmp_path, script) == [
        *("variable s index 4", "seed 77", "app_style weld 3  4", "sector 2 tstop 0.5"),
        *("diag_style energy", 'laser "a # b" $s', "sector 2 tstop 0.5", "run 1"),
    ]


def test_commands_behind_an_if_a_variable_or_an_absolute_path_are_found(tmp_path):
    (tmp_path / "setup").write_text("seed 3\napp_style ising")
    script = f"""include {tmp_path}/setup\nvariable c index "sector no"\nvariable t equal time
        $c\nif $t < 1 then "seed 9" else "run 5"\nrun 1"""
    include, *lines = copy_of(tmp_path, script)
    assert copy_of(tmp_path, script, name=include.split()[1]) == ["seed 77", "app_style ising"]
    sector = "sector yes tstop 0.5"
    assert lines[2:] == [
        sector,
        sector,
        'if $t < 1 then "# left out" else "run 5"',
        sector,
        "run 1",
    ]


def test_each_simulation_of_a_loop_gets_a_seed_of_its_own(tmp_path):
    script = "variable i loop 3\nseed 1\napp_style ising\nrun 1\nclear\nnext i\njump in.decay"
    lines = copy_of(tmp_path, script)
    assert "variable kmc_epr_seed equal 77+v_kmc_epr_count" in lines and "seed 1" not in lines
    assert program_of(tmp_path, script).duration == 3


@pytest.mark.parametrize(
    ("sector", "grid", "ranks", "written"),
    [
        ("yes", "4 1 1", 4, ["processors 4 1 1"]),
        ("yes", "4 1 1", 8, []),
        ("2", "4 1 1", 1, []),
        ("2", "4 1 1", 8, ["processors 8 1 1"]),
        ("4", "2 2 1", 6, ["processors 2 3 1"]),
    ],
)
def test_the_rank_grid_changes_only_where_it_must(tmp_path, sector, grid, ranks, written):
    lines = copy_of(tmp_path, f"processors {grid}\napp_style a\nsector {sector}\nrun 1", ranks)
    assert [line for line in lines if line.startswith("processors")] == written


def test_a_solvers_reference_is_cut_into_exact_pieces_and_goes_on(tmp_path):
    launch = Launch(Splitting(1, "dt", 0, is_split=False), 77, 0.5, is_exact=True, overshoot=0.75)

    def runs(script):
        lines = copy_of(tmp_path, f"app_style a\n{script}", launch=launch)
        return [line.removesuffix(" post no") for line in lines if line.startswith("run")]

    assert runs("reset_time 2\nrun 3 upto pre yes") == [
        *("run 0.5 pre yes", "run 0.5 pre no", "run 0.375 pre no", "run 0.375 pre no")
    ]
    assert runs("sweep random\nrun 1") == ["run 1", "run 0.75 pre no"]
    assert runs("variable t index 1 2\nlabel a\nrun $t\nnext t\njump in.decay a")[0] == "run $t"


def test_a_dump_that_is_read_back_stays(tmp_path):
    script = "app_style a\ndump 1 sites 1 out.* id\nrun 1\nread_sites out.1\nrun 1"
    assert "dump 1 sites 1 out.* id" in copy_of(tmp_path, script)


@pytest.mark.parametrize(
    ("start", "added"),
    [
        ("app_style potts/neighonly 9", 1),
        ("app_style ising", 0),
        ("app_style ising\ndiag_style cluster stats no delt 5 filename sizes", 1),
        ("app_style potts 9\ndiag_style cluster", 1),
    ],
)
def test_grain_sizes_are_printed_wherever_they_matter(tmp_path, start, added):
    lines = copy_of(tmp_path, f"{start}\nlattice sq/8n 1\nrun 1")
    assert [line for line in lines if "cluster" in line] == ["diag_style cluster"] * added


def test_no_path_in_a_copy_leads_to_a_file_that_a_run_could_change(tmp_path):
    for name in ("start", "table"):
        (tmp_path / name).write_text("1")
    script = f"app_style a\nread_sites start\nspoil {tmp_path}/table\nrun 1"
    for file in program_of(tmp_path, script).inputs:
        file.provide(tmp_path / "run")
    (named,) = (line.split()[1] for line in copy_of(tmp_path, script) if "spoil" in line)
    for name in ("start", named):
        assert (tmp_path / "run" / name).read_text() == "1"
        (tmp_path / "run" / name).write_text("spoilt")
    assert (tmp_path / "start").read_text() == (tmp_path / "table").read_text() == "1"
    with pytest.raises(KmcEprError, match="runs could change your files"):
        program_of(tmp_path, f"app_style a\nspoil {tmp_path}\nrun 1")


@pytest.mark.parametrize(
    "command",
    [
        "shell rm ${up}/data",
        "shell mv a /elsewhere/a",
        "shell cd ${up}",
        "shell mkdir sub/../../x",
        "dump 1 text 1 ${up}/x.*",
        "log /elsewhere/log",
        "diag_style cluster filename ../c",
        "diag_style cluster dump standard ../c",
        "pathgen outfile ../p",
        'if 1 < 2 then "shell rm ../x"',
        'if $t > 5 then "shell rm ../x"',
    ],
)
def test_a_write_outside_the_runs_folder_is_refused_with_its_line(tmp_path, command):
    script = "variable up index . ..\nvariable t equal time\nlabel a\n"
    script += f"{command}\nrun 1\nnext up\njump in.decay a"
    with pytest.raises(KmcEprError, match=r"in\.decay, line 4: .* outside the run's own folder"):
        program_of(tmp_path, script)


def test_a_loop_on_the_time_is_followed_and_an_endless_one_is_refused(tmp_path, monkeypatch):
    script = 'variable t equal time\nlabel a\nrun 1\nif $t < 9 then "jump in.decay a"'
    assert program_of(tmp_path, script).every is None, "its length is unknown, so `stats` stays"
    monkeypatch.setattr("kmc_epr.formats.script.walk.MOST_COMMANDS", 100)
    with pytest.raises(KmcEprError, match="still loops"):
        program_of(tmp_path, "label a\nrun 1\njump in.decay a")


def test_a_branch_may_end_a_scripts_includes_of_itself(tmp_path):
    script = 'variable n loop 9\nnext n\nif $n < 4 then "include in.decay"\nrun 1'
    assert program_of(tmp_path, script).duration == 3


@pytest.mark.skipif(not (shutil.which("cc") and shutil.which("ldd")), reason="it needs cc and ldd")
def test_the_users_own_shared_libraries_are_watched(tmp_path):
    (tmp_path / "rate.c").write_text("int rate(void) { return 1; }")
    (tmp_path / "main.c").write_text("int rate(void); int main(void) { return rate(); }")
    for words in ("-shared -o librate.so rate.c", "-o spk main.c -L. -lrate -Wl,-rpath,$ORIGIN"):
        subprocess.run(["cc", *words.split()], cwd=tmp_path, check=True)
    inputs = program_of(tmp_path, "run 1", "./spk").inputs
    assert [(file.source.name, file.is_copied) for file in inputs] == [
        ("spk", False),
        ("librate.so", False),
    ]
