"""Study files as people write them, and the messages for the ones that are wrong."""

import json
import pickle

import numpy as np
import pytest
from support import POTTS, ROOT, job_of, lattice, plan, save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.study.loading import load_study
from kmc_epr.study.planning import plan_study
from kmc_epr.workflow.study import plan_from_config

CLEAN = """\
name: demo
model:
  kind: ising
  temperature: 2.5
lattice:
  shape: [8, 8]
sweep:
  decomposition: [blocks]
  scheme: [lie, strang]
  dt: [0.001, 1]
  seed: [1]
"""
AS_JSON = {
    "name": "demo",
    "model": {"kind": "ising", "temperature": 2.5},
    "lattice": {"shape": [8, 8]},
    "sweep": {"dt": [1e-3, 1]},
}


def job_names(source):
    return sorted(job.name for job in plan_study(source).first_stage.jobs)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("0.001", "1e-3").encode(),
        CLEAN.replace("2.5", "'2.5'").replace("[8, 8]", '["8", "8"]').encode(),
        CLEAN.replace("lie, strang", "Lie, STRANG").replace("[blocks]", "checkerboard").encode(),
        CLEAN.replace("[0.001, 1]", "[1.0, 0.001, 1, 1e0]").replace("[1]", "[1, 1]").encode(),
        CLEAN.replace("[8, 8]", "8x8").replace("[1]", "1").encode(),
        CLEAN.replace("[8, 8]", "[8,8]").replace("[0.001, 1]", "[0.001,1]").encode(),
        CLEAN.replace("kind: ising", "kind:\tising\t# aligned").encode(),
        CLEAN.replace("[8, 8]", "[8, 8]\n  kind: Square\n  periodic: [yes, p]").encode(),
        f"{CLEAN}  width: 4X4".encode(),
        f"{CLEAN}  cells: [[2, 2]]".encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        f"# température à l'étude\n{CLEAN}run:\n".encode("cp1252"),
        CLEAN.replace("  ", "\t").encode(),
        json.dumps(AS_JSON, indent="\t").encode(),
    ],
    ids=lambda content: "",
)
def test_other_spellings_give_the_same_jobs(tmp_path, content):
    (tmp_path / "clean.yaml").write_text(CLEAN)
    (tmp_path / "my study.yaml").write_bytes(content)
    assert job_names(tmp_path / "my study.yaml") == job_names(tmp_path / "clean.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scheme:", "schema:", "sweep.schema: unknown key; did you mean 'scheme'"),
        ("temperature", "temprature", "model.temprature: .* which has temperature"),
        ("  seed: [1]", "seed: [1]", "such a key under 'sweep'"),
        ("strang", "strange", "sweep.scheme: .* did you mean 'strang'"),
        ("ising\n  temperature: 2.5", "adsorption\n  c1: -1", "model.c1: -1 is negative"),
        ("2.5", "-1", "model.temperature: -1 is negative"),
        ("2.5", ".nan", "model.temperature"),
        ("2.5", "", "model.temperature: an empty value"),
        ("2.5", "2,5", "write 2.5 if you meant a decimal comma"),
        ("[0.001, 1]", "[0.1, -1]", "sweep.dt: -1 is not allowed; it must be greater than 0"),
        ("[0.001, 1]", "[0,1]", "line 10: .*write 0.1 if you meant a decimal comma"),
        ("[0.001, 1]", "[0,5, 1,5]", "decimal comma"),
        ("[0.001, 1]", "[]", "sweep.dt: give at least 1"),
        ("[0.001, 1]", "1000", "run.time: it is shorter than one step"),
        ("[0.001, 1]", "1e-300", "steps is past the limit"),
        ("  dt: [0.001, 1]\n", "", "sweep.dt: this key is required"),
        ("  seed: [1]", "  width: 3", "sweep.width: 3 does not tile 8x8 .* use one of 1, 2, 4"),
        ("  seed: [1]", "  width: 8", "even number"),
        ("  seed: [1]", "  dt: 1", r"line 11: the key 'dt' is given twice \(also on line 10\)"),
        ("  seed: [1]", "\tseed: [1]", "line 11: .* not tabs"),
        ("  seed: [1]", "  seed: 1-30000", "120,000 jobs are past the limit"),
        ("  seed: [1]", "run: {time: 1e9, sample_every: 1}", "samples per chain are past"),
        ("  seed: [1]", "run: {burn_in: 100}", "run.burn_in"),
        ("  seed: [1]", "run: {start: ful}", "run.start: .* did you mean 'full'"),
        ("  seed: [1]", "methods: exact", "exact can serve no point.* limit of 8,192"),
        ("  seed: [1]", "#" * 2**20, "past the limit of 1,048,576 bytes"),
        ("[8, 8]", "[100000, 100000]", "sites, past the limit"),
        ("[8, 8]", "[2, 2, 2, 2]", "lattice.shape: give at most 3"),
        ("[8, 8]", "[8, 8", "line 7"),
        ("[8, 8]", "[8, 1]\n  kind: sq/8n", "side of 1 makes each site its own neighbour"),
        ("[8, 8]", "[1, 1]", "side of 1 makes each site its own neighbour"),
        ("[8, 8]", "[8, 8, 1]\n  kind: line", "line/2n has 1 axes, but 8x8x1 has 3"),
        ("kind: ising", "<<: ising", "line 3: << needs keys to merge"),
        ("model:", "model: &loop\n  <<: *loop", "recursive"),
        ("  seed: [1]", "unused: &a {seed: 2}", "unused: unknown key"),
        ("  seed: [1]", "sweep: {seed: 2}", "given twice .*; join the two"),
        ("[8, 8]", "[8, 8]\n  kind: fcc", "fcc has 3 axes, but 8x8 has 2"),
        ("[8, 8]", "[8, 8]\n  kind: sq/6n", "lattice.kind: 'sq/6n' is not known"),
        ("[8, 8]", "[8, 8]\n  periodic: n p p", "one for each of the 2 axes"),
        ("[8, 8]", "[8, 8]\n  periodic: maybe", "lattice.periodic: 'maybe' is not known"),
        ("  seed: [1]", "  cells: 3", "an even number if it is periodic; use one of 2, 4, 8"),
        ("  seed: [1]", "  cells: 10x2", "sweep.cells: 10x2 does not tile"),
        ("  seed: [1]", "  cells: 1x1", "sweep.cells: 1x1 does not tile"),
        ("  seed: [1]", "  width: 2x2x2", "2x2x2 and the shape 8x8 differ in their axes"),
        ("  seed: [1]", "  width: 4x0", "sweep.width: 0 is not allowed"),
        ("ising\n  temperature: 2.5", "exclusion\n  hop_rate: 0", "model.hop_rate: .* above 0"),
        ("[8, 8]", "&loop [*loop]", "recursive"),
        ("demo", "../escape", "name: .* cannot name a folder"),
        ("demo", "a;touch b", "name: .* cannot name a folder"),
        ("ising\n  temperature: 2.5", "exclusion\n  particles: 65", "model.particles: gives 65"),
        ("ising", "ising\n  hop_owner: bond", "model.hop_owner: not a parameter"),
        ("ising", "custom", "model.file"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_study_is_refused_with_its_cause(tmp_path, old, new, message):
    (tmp_path / "study.yaml").write_text(CLEAN.replace(old, new))
    with pytest.raises(KmcEprError, match=message):
        plan(tmp_path / "study.yaml")


def test_a_loaded_file_can_be_sent_to_a_worker():
    loaded = load_study(ROOT / "config" / "islands.yaml")
    assert pickle.loads(pickle.dumps(loaded)) == loaded


def test_the_command_line_reports_mistakes_plainly(tmp_path, capsys):
    assert main(["check", str(tmp_path / "absent.yaml")]) == 1
    assert capsys.readouterr().err.startswith("kmc-epr: No such file")


def test_check_counts_the_jobs_and_names_what_cannot_run_in_parallel(tmp_path, capsys):
    settings = study(
        "exclusion", [8, 8], decomposition=["blocks", "sectors"], width=[1, 2], seed=[1, 2]
    )
    assert main(["check", str(save(settings, tmp_path / "s.yaml"))]) == 0
    printed = capsys.readouterr().out
    assert "jobs:   8," in printed
    assert "blocks of width 2 cannot run in parallel" in printed
    assert "sectors of width 1 cannot run in parallel" in printed
    assert "sectors of width 2 cannot" not in printed


@pytest.mark.parametrize(("model", "checked"), [("ising", False), (POTTS, True)])
def test_check_claims_patches_only_where_it_tried_them(tmp_path, capsys, model, checked):
    assert main(["check", str(save(study(model), tmp_path / "s.yaml"))]) == 0
    assert ("holds on small patches" in capsys.readouterr().out) == checked


@pytest.mark.parametrize(
    ("shape", "sweep", "cells", "width"),
    [
        ([16, 8], {"cells": 4}, (4, 2), 4),
        ([24, 12], {"cells": 2}, (2, 2), "12x6"),
        ([25, 25], {"cells": 2}, (2, 2), "12.5x12.5"),
        ([25, 25], {}, (4, 4), "6.25x6.25"),
        ([32, 32], {"width": "16x8"}, (2, 4), "16x8"),
        ([32, 8], {"width": "16x8"}, (2, 1), "16x8"),
        ([32, 32], {"width": "16x8", "decomposition": "stripes"}, (2, 1), 16),
        (lattice("triangular", [15, 10], [False, True]), {}, (3, 2), 5),
        (lattice("sc/26n", [8, 8, 1], "p p n"), {}, (2, 2, 1), "4x4x1"),
    ],
)
def test_cells_are_read_as_documented(shape, sweep, cells, width):
    job = job_of(study("ising", shape, **{"decomposition": "sectors"} | sweep))
    assert (job.point.partition.cells, job.point.partition.width) == (cells, width)


def test_another_kind_of_lattice_keeps_its_open_sides():
    settings = study("ising", lattice("sq/4n", [8, 8], periodic=False), cells=2)
    planned = plan_study(settings, {"lattice": {"kind": "tri", "shape": [8, 8]}})
    found = planned.points[0].point.lattice
    assert (found.unit_cell.name, found.periodic) == ("tri", (False, False))


def test_overrides_apply_to_the_papers_study_but_another_model_replaces_its_own():
    overrides = {"model": {"kind": "ising"}, "sweep": {"dt": "1e-2"}}
    planned = plan_from_config(overrides, [], overrides)
    assert planned.points[0].point.parameters == (("temperature", 2.0),)
    assert planned.axes["dt"] == [0.01]


def test_only_what_changes_the_numbers_changes_a_jobs_name(tmp_path, monkeypatch):
    np.save(tmp_path / "start.npy", np.arange(8) % 2)
    base = study("ising", run={"start": str(tmp_path / "start.npy")})
    names = job_names(base)
    cosmetic = base | {"figures": {"dpi": 72}, "run": base["run"] | {"threads": 2, "burn_in": 1}}
    assert job_names(cosmetic) == names
    assert set(job_names(base | {"sweep": base["sweep"] | {"dt": [0.1, 0.1000001]}})) > set(names)
    assert job_names(base | {"model": {"kind": "ising", "temperature": 3}}) != names
    with monkeypatch.context() as patch:
        patch.setattr("kmc_epr.study.jobs.NUMERICS_VERSION", -1)
        assert job_names(base) != names
    np.save(tmp_path / "start.npy", np.arange(8) // 4)
    assert job_names(base) != names


def test_simulate_takes_one_point_and_defaults_for_the_rest():
    least = {"model": {"kind": "kawasaki"}, "lattice": {"shape": 8}, "sweep": {"dt": 0.5}}
    assert (kmc_epr.simulate(least | {"methods": []})["coverage"] == 0.5).all()
    with pytest.raises(KmcEprError, match="sweeps dt, seed"):
        kmc_epr.simulate(study(dt=[0.1, 0.2], seed=[1, 2]))


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda p: p.stem)
def test_init_writes_each_example_ready_to_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", path.stem]) == 0
    assert job_names(tmp_path / path.name) == job_names(path)
    (tmp_path / path.name).write_text("mine")
    assert main(["init", path.stem]) == 1
    assert (tmp_path / path.name).read_text() == "mine"
