"""Studies of the user's own program: a stand-in for SPPARKS, and the example's code."""

import os
import re
import shutil
import signal
from math import exp
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import yaml
from program_support import DECAY, LAUNCHER, agrees, decay, stand_in, value
from support import ROOT, command, save, started, verdict, wait_until

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.study.planning import plan_study


def lines_of(summary, **flags):
    lines = kmc_epr.advise(summary, **flags).systems[0]["recommendation"].splitlines()
    assert len(lines) <= 8
    return lines


def stores(folder):
    return {path.name for path in folder.glob("traces/*.zarr")}


@pytest.mark.workflow
def test_a_known_bias_is_found_on_each_number_of_ranks(tmp_path):
    model, report = {"launcher": LAUNCHER}, {"within": "12%", "current_step": 0.9}
    settings = decay(tmp_path, model=model, report=report, ranks=[1, 2], dt=[0.05, 0.9])
    settings["run"] |= {"chains": 48}
    summary = kmc_epr.sweep(settings, folder=tmp_path / "out")
    assert agrees(value(summary, "serial", "Energy", ranks=1, dt=0.05), 400 * exp(-2))
    for ranks in (1, 2):
        # The last row is at 2.7, past the script's end, so the reference has gone on.
        truth = 400 * exp(-2.7) * (exp(-0.243 * ranks) - 1)
        found = value(summary, "bias", "Energy", ranks=ranks, dt=0.9)
        assert agrees(found, truth) and not agrees(found, 0)
    lines = lines_of(summary)
    assert lines[0].startswith("Use tstop 0.05 on your 1 and 2 ranks: your present step is too")
    assert lines[-1] == "sector yes tstop 0.05" and "160 synchronisations" in "".join(lines)
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert set(table["quantity"]) == {"Energy", "Naccept"} and set(table["ranks"]) == {1, 2}
    assert set(table["method"]) == {"simulation", "serial", "bias"}
    trace = kmc_epr.open_store(next((tmp_path / "out").glob("traces/serial*")))
    assert trace["value"].dims == ("chain", "row", "column") and "Energy" in trace.attrs["columns"]
    with pytest.raises(KmcEprError, match="need our own simulator"):
        kmc_epr.advise(summary, tolerance=1e-3)


@pytest.mark.workflow
def test_loops_includes_and_variables_are_left_to_the_program(tmp_path):
    (tmp_path / "setup").write_text("seed ${unset}\napp_style decay\nsector no\ndiag_style energy")
    script = """include setup
        variable r index 0.2 ${last}\nlabel again
        rate $r\nsector yes tstop 7\nrun 1\nreset_time 0\nnext r\njump in.decay again"""
    model = {"variables": {"last": [0.5, 1]}}
    summary = kmc_epr.sweep(decay(tmp_path, script=script, model=model, nstop=0.1))
    assert summary["run.end"].to_numpy() == pytest.approx(2)
    for last in (0.5, 1):
        found = value(summary, "simulation", "Energy", **{"variables.last": last})
        assert agrees(found, 400 * exp(-0.2 - last)) and 0 < found[1] < 8
    assert "(last = 0.5)." in lines_of(summary)[0]


def test_a_refused_set_up_is_a_row_and_the_study_goes_on(tmp_path):
    settings = decay(tmp_path, "sweep raster", report={"within": "25%"}, nstop=[0.5, 1])
    summary = kmc_epr.sweep(settings, folder=tmp_path / "out")
    (row,) = pd.read_csv(tmp_path / "out" / "summary.csv").query("nstop == 0.5").itertuples()
    assert (row.flag, row.status) == ("refused", "undefined")
    assert row.note.endswith("ERROR: Choice of sector stop led to no rKMC events")
    lines = lines_of(summary)
    assert lines[-1] == "sector yes nstop 1" and any("nstop = 0.5" in line for line in lines)
    with pytest.raises(KmcEprError, match="refuses every set-up:\nERROR: Choice"):
        kmc_epr.sweep(decay(tmp_path, "sweep raster", nstop=0.5))


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ("laser", "`sector no` seems to change the physics: Energy is 150 with it"),
        ("dark", "`sector no` seems to change the physics: Energy is 400 with it"),
        ("batch", "refuses the unsplit run (ERROR: Cannot use deposition batch without sectors)"),
    ],
)
@pytest.mark.workflow
def test_a_small_step_stands_in_for_an_unsplit_run_that_cannot_serve(tmp_path, fault, why):
    keys = {"model": {"launcher": LAUNCHER}, "run": {"chains": 40}, "report": {"within": "16%"}}
    summary = kmc_epr.sweep(decay(tmp_path, f"fault {fault}", ranks=2, nstop=[0.1, 2], **keys))
    assert agrees(value(summary, "serial", "Energy", nstop=0.1), 400 * exp(-2))
    text = "\n".join(lines_of(summary))
    assert "not unsplit but nstop 0.01, which has converged: nstop 0.1 agrees" in text
    assert why in text and text.endswith("sector yes nstop 0.1")


@pytest.mark.workflow
def test_steps_that_are_all_too_long_do_not_put_the_blame_on_the_reference(tmp_path):
    summary = kmc_epr.sweep(
        decay(tmp_path, report={"within": "5%"}, run={"chains": 40}, nstop=[8, 16])
    )
    text = "\n".join(lines_of(summary))
    assert text.startswith("No safe step") and "not unsplit" not in text


def test_a_stand_in_that_has_not_converged_is_said_to_be_so(tmp_path):
    settings = decay(tmp_path, model={"reference": "small_step"}, run={"chains": 40}, nstop=8)
    text = "\n".join(lines_of(kmc_epr.sweep(settings), within="5%"))
    assert text.startswith("No safe step") and "is not shown to have converged" in text


def test_a_count_since_the_last_row_is_not_judged(tmp_path):
    summary = kmc_epr.sweep(decay(tmp_path, "fault new", run={"chains": 4}, nstop=0.1))
    assert "how often it is printed: New." in str(kmc_epr.advise(summary, observable="all"))
    assert "is not judged in New" in str(kmc_epr.advise(summary, observable="new"))


def test_the_unsplit_process_is_read_at_exact_times_and_its_counts_go_on(tmp_path):
    more, report = "fault late\nfault count\nfault warns", {"observable": "all", "scatter": 1}
    summary = kmc_epr.sweep(decay(tmp_path, more, report=report, dt=0.1))
    serial = summary["course.value"].sel({"curve.part": "serial", "curve.bound": "value"}).squeeze()
    energy, count = (serial.sel({"course.observable": name}) for name in ("Energy", "Count"))
    assert energy.to_numpy() == pytest.approx(400 * np.exp(-summary["course.x"][0, 0]), abs=10)
    assert (energy + count).to_numpy() == pytest.approx(400)
    lines = lines_of(summary)
    assert not verdict(summary)[1]["steps"][0]["alarms"] and "beyond" not in " ".join(lines)
    assert sum(bool(re.fullmatch(r"WARNING: \d+ propensities were reset", x)) for x in lines) == 1


@pytest.mark.parametrize("more", ["fault cold", "sweep random"])
@pytest.mark.workflow
def test_a_probe_that_is_not_fair_does_not_put_the_blame_on_the_reference(tmp_path, more):
    save(decay(tmp_path, more, report={"within": "2%"}, nstop=80), tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    assert ("reference is being tested" in printed) == ("sweep" not in more), "only under a solver"
    text = "\n".join(lines_of(kmc_epr.open_store(tmp_path / "results/decay")))
    assert text.startswith("No safe step") and "not unsplit" not in text


@pytest.mark.parametrize(
    ("more", "fair"), [("fault cold", "tstop 0.002"), ("sweep random", "nstop 1")]
)
def test_a_stand_in_is_a_fair_run(tmp_path, more, fair):
    settings = decay(tmp_path, more, model={"reference": "small_step"}, run={"chains": 4}, nstop=4)
    assert f"The reference is not unsplit but {fair}," in str(
        kmc_epr.advise(kmc_epr.sweep(settings))
    )


def test_processors_sets_the_ranks_and_is_never_dropped_in_silence(tmp_path, init):
    settings = decay(tmp_path, "processors 2 2 1", model={"launcher": LAUNCHER}, nstop=1)
    assert plan_study(settings).axes["ranks"] == [4]
    summary = kmc_epr.sweep(decay(tmp_path, "processors 2 2 1", run={"chains": 2}, ranks=1, dt=1))
    assert "`processors 2 2 1` is for 4 ranks" in str(kmc_epr.advise(summary))
    script = DECAY.replace("{more}", "processors 2 2 1")
    assert "the sectors of 4 ranks, give an MPI build" in init(script)[1]
    assert init(script, "--launcher", LAUNCHER)[0]["sweep"]["ranks"] == [4]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("crash", "crashed, by signal 11"), ("truncate", "truncated"), ("nan", "Naccept is nan")],
)
@pytest.mark.workflow
def test_a_failed_run_shows_its_log_and_the_finished_ones_are_kept(
    tmp_path, monkeypatch, fault, cause
):
    settings, out = decay(tmp_path, f"fault {fault}", nstop=0.1, seed=4), tmp_path / "out"
    with pytest.raises(KmcEprError, match=cause) as failure:
        kmc_epr.sweep(settings, folder=out, cores=1)
    log = Path(re.search(r"log is (\S+),", str(failure.value))[1])
    assert "Naccept" in log.read_text()
    kept = list(log.parent.parent.glob("*.pickle"))
    assert kept
    monkeypatch.setenv("MENDED", "1")
    whole = kmc_epr.sweep(settings, cores=1)
    started_with, popen = [], psutil.subprocess.Popen
    monkeypatch.setattr(
        "subprocess.Popen", lambda *a, **k: started_with.append(a) or popen(*a, **k)
    )
    xr.testing.assert_equal(kmc_epr.sweep(settings, folder=out, cores=1), whole)
    assert len(started_with) <= 2 * 16 + 2 - len(kept)


def test_a_hang_is_ended(tmp_path, monkeypatch):
    monkeypatch.setenv("PIDS", str(pids := tmp_path / "pids"))
    pids.mkdir()
    with pytest.raises(KmcEprError, match=r"seems to hang.*model\.timeout"):
        kmc_epr.sweep(decay(tmp_path, "fault hang", model={"timeout": 2}), cores=1)
    assert [psutil.pid_exists(int(pid.name)) for pid in pids.iterdir()] == [False]


def test_a_seed_that_does_not_reach_the_program_is_an_error(tmp_path):
    with pytest.raises(KmcEprError, match="seed is not reaching"):
        kmc_epr.sweep(decay(tmp_path, "fault deaf", run={"chains": 3}, nstop=1))


def test_a_launcher_that_starts_no_ranks_is_an_error(tmp_path):
    with pytest.raises(KmcEprError, match=r"had 1 rank\(s\), not 4"):
        kmc_epr.sweep(decay(tmp_path, model={"launcher": "env N={ranks}"}, ranks=4, nstop=1))


def test_the_users_files_stay_as_they_are_and_a_change_reruns_the_jobs(tmp_path):
    (folder := tmp_path / "a $HOME; b").mkdir()
    for name in ("start", "table", "old", "../above"):
        (folder / name).write_text("100")
    more = "read_sites ../above\nread_sites start\ntake_and_spoil table\ndump 1 text 1 old"
    script = f"{DECAY}shell rm start\nshell mkdir sub\nshell cd sub\nshell cd .."
    settings, out = decay(folder, more, script, run={"chains": 4}, nstop=1), tmp_path / "out"
    before = {path: path.read_bytes() for path in folder.iterdir()}
    summary = kmc_epr.sweep(settings, folder=out)
    assert agrees(value(summary, "serial", "Energy"), 100 * exp(-2), error=2)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    for name, reruns in (("old", 0), ("start", 2), ("table", 2), ("spk", 2), ("in.decay", 2)):
        earlier, text = stores(out), (folder / name).read_text()
        (folder / name).write_text(f"{text}\n{'rate 2' if name == 'in.decay' else ''}")
        assert (
            len({job.name + ".zarr" for job in plan_study(settings).first_stage.jobs} - earlier)
            == reruns
        )
        (folder / name).write_text(text)
    job = plan_study(settings).first_stage.jobs[0]
    (folder / "start").write_text("7")
    with pytest.raises(KmcEprError, match="start has changed since the study began"):
        next(file for file in job.program.inputs if file.name == "start").provide(tmp_path / "run")


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stand_in(tmp_path)

    def run(script, *arguments, program="./spk"):
        (tmp_path / "in.decay").write_text(script)
        status = main(["init", "--from", "in.decay", "--program", program, *arguments])
        printed = "".join(capsys.readouterr())
        assert (tmp_path / "decay.yaml").exists() == (status == 0)
        return (None if status else yaml.safe_load(Path("decay.yaml").read_text())), printed

    return run


def test_init_writes_a_study_that_check_shows(init, capsys):
    script = "app_style decay\nsweep raster\nsector yes nstop 2\nrate $r\nrun 40"
    study, printed = init(script, "--var", "r", "0.10", "--ranks", "1,4", "--launcher", LAUNCHER)
    assert study["sweep"] == {"ranks": [1, 4], "nstop": [2, 8, 20], "seed": [1, 2]}
    assert (
        study["model"]["diagnostics"] == ["energy", "cluster"] and "prints only Naccept" in printed
    )
    assert (study["run"]["sample_every"], study["report"]["current_step"]) == (4, 2)
    assert sorted(os.listdir()) == ["decay.yaml", "in.decay", "spk"]  # noqa: PTH208
    assert main(["check", "decay.yaml"]) == 0
    assert re.search(r"env RANKS=4 \S+spk -in in.decay -var r 0.10\n", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("more", "arguments", "cause"),
    [
        ("read_sites absent", (), "line 5: 'read_sites absent': there is no file"),
        ("rate $r", (), "'r' is not set; give it with --var"),
        ("fault chemistry", (), "takes no `sector` command"),
        ("fault huge", (), "ERROR: Per-processor system is too big"),
        ("", ("--ranks", "4"), "its box is not one block"),
        ("", ("--ranks", "4", "--whole"), "--launcher: 4 ranks need one"),
        ("", ("--core-minutes", "0"), "--core-minutes: 0 is no amount"),
        ("", ("--launcher", "absent -np {ranks}"), "--launcher: there is no program"),
    ],
)
def test_init_names_what_is_wrong_at_once(init, more, arguments, cause):
    assert cause in init(DECAY.replace("{more}", more), *arguments)[1]


def test_init_needs_a_program_and_finds_a_box_too_large_for_one_rank(init):
    script = DECAY.replace("{more}", "fault huge")
    assert "--program: there is no program" in init(script, program="bin/spk")[1]
    study, _ = init(script, "--ranks", "4", "--launcher", LAUNCHER)
    assert study["model"]["reference"] == "small_step"


def test_off_the_lattice_only_the_scripts_step_is_studied(init):
    study, _ = init("app_style relax\nsweep random\nsector yes\ndiag_style energy\nrun 40")
    assert study["sweep"]["nstop"] == [1]
    plan = plan_study("decay.yaml")
    assert plan.first_stage.points[0].reference[0].splitting.step == 0, "a plain `sector no`"


def test_a_refusal_of_our_own_reading_ends_with_the_command_that_serves(init, capsys):
    Path("my script").write_text("app_style potts/pin 10\nrun 1")
    assert main(["init", "--from", "my script", "--ranks", "8", "--var", "T", "1"]) == 1
    assert capsys.readouterr().err.splitlines()[-1] == (
        "kmc-epr init --from 'my script' --program path/to/spparks --ranks 8 "
        "--launcher 'mpirun -np {ranks}' --var T 1"
    )


def ring(**model):
    study = yaml.safe_load((ROOT / "config" / "own_code.yaml").read_text())
    code = f"python -IS {ROOT / 'config' / 'models' / 'ring.py'} --seed {{seed}}"
    words = {"command": f"{code} --dt {{dt}}", "reference": code, "files": None}
    return study | {"model": study["model"] | words | model, "run": {"chains": 24}}


def test_the_examples_code_has_its_known_bias():
    summary, q = kmc_epr.sweep(ring() | {"sweep": {"dt": 2}}), exp(-2)
    flory, bias = exp(-2 * (1 - q)), value(summary, "bias", "coverage")
    assert agrees(value(summary, "serial", "coverage"), flory)
    assert agrees(bias, q * (1 - q * (1 - q)) - flory) and not agrees(bias, -0.045)


@pytest.mark.workflow
def test_a_command_without_a_reference_is_held_against_a_smaller_step():
    summary = kmc_epr.sweep(ring(reference=None) | {"sweep": {"dt": [0.25, 2]}})
    assert agrees(value(summary, "serial", "coverage", dt=2), exp(-2 * (1 - exp(-2))))
    assert "The reference is not unsplit but Δt = 0.025" in str(kmc_epr.advise(summary))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": {"command": "python x.py {dt}"}}, r"it needs \{seed\}"),
        ({"model": {"command": "python x.py {seed}"}}, r"it needs \{dt\}"),
        ({"model": {"command": "python x.py {dt} {seed} | tail"}}, "no shell runs it"),
        ({"model": {"command": "absent {dt} {seed}"}}, "none on the PATH"),
        ({"model": {"files": ["absent.py"]}}, "model.files: there is no"),
        ({"model": {"comand": "x"}}, "did you mean 'command'"),
        ({"sweep": {"ranks": [1, 2]}}, r"it needs \{ranks\}"),
        ({"sweep": {"scheme": "lie"}}, "your own program has no such key"),
        ({"methods": ["expansion"]}, "methods"),
    ],
)
def test_a_faulty_study_of_a_command_names_its_key(changes, cause):
    with pytest.raises(KmcEprError, match=cause):
        plan_study(ring(), changes)


@pytest.mark.workflow
def test_the_workflow_gives_the_numbers_of_a_sweep_and_keeps_names_as_text(tmp_path):
    code = "import random,sys; random.seed(sys.argv[2]); print('t,=<b>$x$/..', '0,1', sep='\\n')\n"
    code += "print(1, 1 + float(sys.argv[1]) + random.gauss(0, 0.02), sep=',')"
    (tmp_path / "my code.py").write_text(code)
    model = {"kind": "command", "command": "python 'my code.py' {dt} {seed}", "seconds": 0.1}
    model["reference"] = "python 'my code.py' 0 {seed}"
    settings = {
        "model": model,
        "sweep": {"dt": [0.001, 0.1]},
        "run": {"chains": 8, "max_chains": 256},
    }
    save(settings, tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    assert "Use Δt = 0.001 with the program." in printed
    results = tmp_path / "results" / "s"
    xr.testing.assert_equal(kmc_epr.open_store(results), kmc_epr.sweep(tmp_path / "s.yaml"))
    assert "'=<b>$x$/.." in (results / "summary.csv").read_text()
    assert "=<b>" not in (results / "report.html").read_text()
    assert "to run" not in command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    shutil.copy(results / "study.yaml", tmp_path / "resolved.yaml")
    assert "is valid" in command("kmc-epr", "check", "resolved.yaml", cwd=tmp_path)


@pytest.mark.workflow
@pytest.mark.parametrize(
    "start",
    [
        ["kmc-epr", "run", "s.yaml"],
        ["snakemake", "-c2", "-s", ROOT / "Snakefile", "--configfile", "s.yaml"],
    ],
)
def test_ctrl_c_ends_every_rank(tmp_path, start):
    (pids := tmp_path / "pids").mkdir()
    save(decay(tmp_path, "fault hang"), tmp_path / "s.yaml")
    process = started(*start, cwd=tmp_path, PIDS=str(pids))
    wait_until(lambda: len(list(pids.iterdir())) == 2)
    ranks = [psutil.Process(int(pid.name)) for pid in pids.iterdir()]
    os.killpg(process.pid, signal.SIGINT)
    process.communicate()
    wait_until(lambda: not any(r.is_running() and r.status() != "zombie" for r in ranks), 60)


def test_an_error_for_some_seeds_is_no_refusal(tmp_path):
    # Each job has one run, so each unlucky seed stops a job at its first.
    settings = decay(tmp_path, "fault unlucky", model={"seconds": 30}, run={"chains": 8}, nstop=1)
    with pytest.raises(
        KmcEprError, match="with some seeds, but stops with others: ERROR: Bad luck"
    ):
        kmc_epr.sweep(settings)


def test_runs_in_which_nothing_happens_vouch_for_no_step(tmp_path):
    lines = lines_of(kmc_epr.sweep(decay(tmp_path, "rate 0", run={"chains": 4}, nstop=1)))
    assert lines[0].startswith("Undecided") and lines[-1].startswith("Nothing happens")
