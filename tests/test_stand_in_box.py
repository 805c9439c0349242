"""A production script is studied in one rank's subdomain, and its verdict says what that covers."""

from math import inf
from pathlib import Path

import pytest
import yaml
from program_support import decay, stand_in
from support import verdict

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main, sizing
from kmc_epr.formats.script.box import Box, Layout
from kmc_epr.formats.script.stepping import Stepping
from kmc_epr.formats.script.walk import Script
from kmc_epr.study.planning import plan_study

BIG = """seed 5
app_style decay
variable L index 500
boundary p p p
lattice sc/26n 1.0
region box block 0 $L 0 $L 0 $L
create_box box
create_sites box
sector yes
diag_style energy
{more}
run 1000
"""
GRAINS = BIG.replace("decay", "potts/neighonly 1000").replace(
    "{more}", "set site range 1 1000\nsweep random"
)


def in_subdomain(folder, more="", script=BIG, model=None, **keys):
    model = {"box": "subdomain"} | (model or {})
    return decay(folder, more, script, model, **{"ranks": 512, "nstop": 1} | keys)


def lines_run(settings):
    job = plan_study(settings).points[0].jobs[0]
    assert job.ranks == 1
    return job.program.scripts(job.launch(0))["in.decay"].splitlines()


@pytest.mark.parametrize(
    ("sides", "model", "ranks", "box", "boundary"),
    [
        ("p p p", {}, 512, "0 62 0 62 0 62", "p p p"),
        ("p p p", {"width": 16}, 512, "0 32 0 32 0 32", "p p p"),
        ("p p p", {}, [2, 512], "0 62 0 62 0 62", "p p p"),
        ("n n n", {"width": 16}, 4, "0 500 0 32 0 32", "n p p"),
    ],
)
def test_only_the_box_changes(tmp_path, sides, model, ranks, box, boundary):
    script = BIG.replace("p p p", sides)
    own = lines_run(decay(tmp_path, script=script, nstop=1))
    smaller = lines_run(in_subdomain(tmp_path, script=script, model=model, ranks=ranks))
    changed = {line for before, line in zip(own, smaller, strict=True) if line != before}
    assert changed | {f"boundary {boundary}"} == {f"region box block {box}", f"boundary {boundary}"}
    assert f"boundary {boundary}" in smaller


def test_a_shorter_run_ends_within_the_scripts_stages(tmp_path):
    lines = lines_run(in_subdomain(tmp_path, "run 2\nrate 3\nrun 5\nrate 4", run={"time": 3}))
    assert [line for line in lines if line.startswith(("run", "rate"))] == [
        "run 2",
        "rate 3",
        "run 1",
    ]


@pytest.mark.parametrize(
    ("more", "keys", "cause"),
    [
        ("region core sphere 0 0 0 5", {}, "line 11: 'region core.*depends on the place"),
        ("set site value 2 if z < 3", {}, "depends on the place"),
        ("deposition batch 0.1 0 0 -1 5 1 4", {}, "on the box's size"),
        ("diag_style array d1 mean d1 min", {}, "on the box's size"),
        ("app_style potts/weld 10", {}, "depends on the place"),
        ("app_style am/ellipsoid 10", {}, "depends on the place"),
        ("app_style potts/grad 10", {}, "depends on the place"),
        ("", {"model": {"variables": {"L": 20}}}, "two ranks can work on one site"),
        ("run 1\nreset_time 0", {"run": {"time": 3}}, "run.time: it can only shorten"),
        ("", {"run": {"time": 2000}}, "run.time: it can only shorten"),
        ("", {"model": {"box": "whole", "width": 16}}, "model.width: it needs"),
        ("", {"model": {"variables": {"L": [400, 500]}}}, "they change the box"),
        ("", {"report": {"within": 3}}, "give a percentage"),
    ],
)
def test_what_a_smaller_box_or_a_shorter_run_would_change_is_refused(tmp_path, more, keys, cause):
    with pytest.raises(KmcEprError, match=cause):
        plan_study(in_subdomain(tmp_path, more, **keys))


def test_the_verdict_says_what_it_covers_and_what_it_assumes(tmp_path):
    script, report = BIG.replace("p p p", "p p n"), {"current_step": 16, "within": "12%"}
    keys = {"model": {"width": 16}, "run": {"time": 2, "chains": 32}, "nstop": [0.1, 16]}
    summary = kmc_epr.sweep(in_subdomain(tmp_path, script=script, report=report, **keys))
    (system,) = kmc_epr.advise(summary).systems
    first, second, *rest = system["recommendation"].splitlines()
    assert first.startswith(
        "Use nstop 0.1 on your 512 ranks, as far as time 2: your present step is not shown to be"
    )
    assert second.startswith("This covers sectors of 16 (yours are 31), to time 2 (of 1,000),")
    assert "Later times are not judged" in second and "too long" not in first
    for said in ("`decay` treats all places alike", "open along z", "leaves out the network"):
        assert said in " ".join(rest)
    assert (system["covers"]["width"], system["covers"]["time"]) == (16, 2)
    assert all(0 < step["seconds"] < inf for step in system["options"][0]["steps"])


def test_the_scatter_is_that_of_the_real_box(tmp_path):
    keys = {"run": {"time": 2, "chains": 4}, "report": {"during": [2, 2]}, "nstop": 1}
    part = verdict(kmc_epr.sweep(in_subdomain(tmp_path, ranks=8, **keys)))[1]["steps"][0]
    whole = verdict(kmc_epr.sweep(decay(tmp_path, script=BIG, **keys)))[1]["steps"][0]
    assert part["scatter"] == pytest.approx(whole["scatter"] / 8**0.5)


def chosen(folder, core_minutes, more="", ranks=512, is_whole=False, grain_size=0):
    """The box's side and the time, if a run takes a microsecond for each site and unit of time.

    Grains grow by `grain_size` sites in unit time.
    """
    (path := folder / "in.big").write_text(BIG.replace("{more}", more))
    stepping, tried = Stepping(script := Script(path, {})), []
    whole = Layout.of(Box.of(script), stepping, [ranks])

    def trial(extent):
        tried.append(seconds := 1e-6 * extent.work)
        time, sites = extent.time or 1000, (extent.box or whole).size
        return sizing.Trial(seconds, 10 * time, sites / (grain_size * time) if grain_size else inf)

    request = sizing.Request([ranks], is_whole, core_minutes)
    extents = sizing.extents_of(script, stepping, whole, request, can_run_whole=True)
    best = sizing.best_affordable(extents, request, trial)
    if best.work * 1e-6 <= request.affordable_seconds:
        assert sum(tried) < 0.05 * 60 * core_minutes, "the trials are a small part of the budget"
    return (best.box or whole).shape[0], best.time or 1000


@pytest.mark.parametrize(
    ("core_minutes", "keys", "side", "time"),
    [
        (2e6, {}, 500, 1000),
        (1e4, {}, 62, 1000),
        (1200, {}, 46, 1000),
        (400, {}, 32, 1000),
        (20, {}, 32, 50),
        (20, {"grain_size": 30}, 62, 5),
        (1e4, {"is_whole": True}, 500, 5),
        (1e4, {"more": "region core sphere 0 0 0 5"}, 500, 5),
        (0.01, {}, 32, 1),
    ],
)
def test_the_box_gives_way_first_then_the_width_and_then_the_time(
    tmp_path, core_minutes, keys, side, time
):
    assert chosen(tmp_path, core_minutes, **keys) == (side, time)


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stand_in(tmp_path)

    def run(script, *arguments):
        Path("in.big").write_text(script)
        status = main(["init", "--from", "in.big", *map(str, arguments)])
        printed = "".join(capsys.readouterr())
        return (None if status else yaml.safe_load(Path("big.yaml").read_text())), printed

    return run


def test_a_serial_build_serves_many_ranks_and_each_set_up_is_timed(init):
    script = BIG.replace("{more}", "").replace("run 1000", "run 40")
    study, printed = init(script, "--program", "./spk", "--ranks", 512, "--core-minutes", 1000)
    model = study["model"]
    assert (model["box"], study["sweep"]["ranks"]) == ("subdomain", [512])
    assert "62x62x62 on one rank." in printed and not {"launcher", "width"} & set(model)
    assert list(model["step_seconds"]) == study["sweep"]["nstop"] and model["reference_seconds"]
    assert 0 < study["run"]["trial_minutes"] < study["run"]["core_minutes"] == 1000


def test_a_trial_that_was_stopped_stays_a_lower_bound(init, monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PIDS", str(tmp_path))
    script = BIG.replace("{more}", "fault hang")
    study, printed = init(script, "--program", "./spk", "--whole", "--core-minutes", 0.5)
    assert study["model"]["lower_bounds"] and "One run takes over" in printed
    assert main(["check", "big.yaml"]) == 1
    printed = "".join(capsys.readouterr())
    assert "time:   over " in printed and "not known to fit in run.core_minutes" in printed


def test_a_trial_is_stopped_before_it_fills_the_memory(init, monkeypatch, tmp_path):
    monkeypatch.setenv("SWOLLEN", str(swollen := tmp_path / "swollen"))
    monkeypatch.setattr("kmc_epr.cli.trials.trial_memory_mb", lambda: 100)
    script = BIG.replace("{more}", "fault swell")
    study, _ = init(script, "--program", "./spk", "--whole")
    assert study["model"]["lower_bounds"] and not swollen.exists()


def test_our_simulator_follows_the_same_rule(init):
    script = GRAINS.replace("p p p", "p p n")
    study, printed = init(script, "--ranks", 512, "--core-minutes", 1)
    assert (study["lattice"]["shape"], study["sweep"]["cells"]) == ([32] * 3, "2x2x2")
    assert study["run"]["time"] < 1000 and study["model"]["moves"] == "distinct"
    real = {"ranks": {512: "2x2x2"}, "sites": 500**3, "width": "31x31x31", "open_axes": "z"}
    assert study["report"]["script"] == real | {"time": 1000, "sweeps": 26}
    assert "narrowed to 16" in printed and "runs end at time" in printed


@pytest.mark.parametrize("program", [(), ("--program", "./spk")])
def test_sectors_that_the_real_ranks_cannot_have_are_refused(init, program):
    study, printed = init(GRAINS, "--ranks", 512, "--var", "L", 20, *program)
    assert not study and "leaves sectors only 1.25 unit cell(s) wide" in printed
