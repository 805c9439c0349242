"""Studies of the real SPPARKS. They run if SPPARKS and SPPARKS_MPI name its two builds."""

import json
import os
from math import exp

import numpy as np
import pandas as pd
import pytest
import yaml
from program_support import agrees, value
from support import DATA, ROOT, command, verdict

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.study.loading import overlay

SERIAL, PARALLEL = (os.environ.get(name) for name in ("SPPARKS", "SPPARKS_MPI"))
# For Open MPI, with more ranks than cores.
LAUNCHER = os.environ.get(
    "SPPARKS_LAUNCHER",
    "mpirun --allow-run-as-root --oversubscribe --mca btl self,vader "
    "--mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1 -np {ranks}",
)
SCRIPTS = DATA / "own_program"

pytestmark = [
    pytest.mark.verify,
    pytest.mark.skipif(not (SERIAL and PARALLEL), reason="SPPARKS and SPPARKS_MPI are not set"),
]


def measured(script, ranks, nstop, chains, **more):
    is_serial = ranks == 1 or "box" in more
    program = SERIAL if is_serial else PARALLEL
    model = {"kind": "spparks", "script": script, "program": program, "launcher": LAUNCHER}
    sweep, run = {"ranks": ranks, "nstop": nstop}, {"chains": chains}
    study = {"model": model | more, "sweep": sweep, "run": run, "report": {"within": "50%"}}
    return kmc_epr.sweep(study, cores=None if is_serial else 1)


@pytest.mark.parametrize("script", ["in.cooling", "in.pinned", "in.raster"])
@pytest.mark.parametrize(("ranks", "steps", "chains"), [(1, [1, 4], 600), (4, [4], 50)])
def test_the_last_rows_are_those_of_plain_runs(script, ranks, steps, chains):
    summary = measured(SCRIPTS / script, ranks, steps, chains)
    plain = pd.read_csv(SCRIPTS / "programs.csv").query("script == @script and ranks == @ranks")
    for row in plain.itertuples():
        method = "serial" if row.sector == "no" else "simulation"
        step = steps[0] if row.sector == "no" else float(row.sector.split()[-1])
        found = value(summary, method, row.column, nstop=step)
        print(script, ranks, row.sector, row.column, row.mean, row.standard_error, found)
        assert summary["run.end"].sel(nstop=step).item() == pytest.approx(row.time, rel=1e-4)
        assert agrees(found, row.mean, row.standard_error)
        assert not agrees(found, 1.08 * row.mean, row.standard_error)


def test_it_agrees_with_our_own_simulator(tmp_path):
    script, study = ROOT / "config" / "in.grains", tmp_path / "s.yaml"
    assert main(["init", "--from", str(script), "--ranks", "8", "--output", str(study)]) == 0
    changes = {"sweep": {"nstop": 1}, "run": {"chains": 48, "max_chains": None}}
    ours = kmc_epr.sweep(overlay(yaml.safe_load(study.read_text()), changes))
    theirs = measured(script, 8, 1, 32, diagnostics=["cluster"])
    columns = {"Energy": "unlike_neighbours", "<N>": "grain_size", "<R>": "grain_radius"}
    for column, name in columns.items():
        scale = 32**3 if column == "Energy" else 1
        for method in ("simulation", "serial", "bias"):
            mean, half_width = (scale * x for x in value(ours, method, name))
            print(column, method, mean, half_width, value(theirs, method, column))
            assert agrees(value(theirs, method, column), mean, half_width / 2)
    assert not agrees(value(theirs, "bias", "<N>"), 0)


ISING = """app_style ising\ndimension 2\nlattice sq/4n 1\nregion all block 0 20 0 20 -0.5 0.5
create_box all\ncreate_sites box\nsolve_style tree\ndiag_style energy\n"""


def of_ising(folder, script, dt, chains):
    (folder / "in").write_text(ISING + script)
    model = {"kind": "spparks", "script": folder / "in", "program": SERIAL}
    return kmc_epr.sweep({"model": model, "sweep": {"dt": dt}, "run": {"chains": chains}})


def test_a_cold_magnet_has_no_bias(tmp_path):
    summary = of_ising(tmp_path, "set site value 1\ntemperature 0.5\nrun 50", 0.125, 600)
    course = summary["course.value"].sel({"course.observable": "Energy", "curve.part": "serial"})
    mean, _, high = course.squeeze().to_numpy()[:, 2:]
    # Each of 400 spins is flipped with the chance exp(-8), and then adds 8 to the energy.
    assert (abs(mean - 3200 * exp(-8)) < 2 * (high - mean)).all() and (high < 2).all()


def test_overshoots_that_add_up_are_judged_by_the_clock(tmp_path):
    stages = "".join(f"temperature {6 - stage / 2}\nrun 1\n" for stage in range(10))
    summary = of_ising(tmp_path, f"set site range 1 2\n{stages}", 0.9, 32)
    (step,) = verdict(summary, within="5%")[1]["steps"]
    assert summary["run.end"].item() == pytest.approx(18) and not step["not_judged"]
    assert step["judgement"] == "beyond" and "events" in step["alarms"]


GRAINS = """app_style potts/neighonly 1000000\n{box}\ncreate_box all\ncreate_sites box
set site unique\nsweep random\ntemperature 0.5\n"""
PLANE = "dimension 2\nlattice sq/8n 1\nregion all block 0 128 0 128 -0.5 0.5"
CUBE = "lattice sc/26n 1\nregion all block 0 24 0 24 0 24"
HOPS = """app_style diffusion linear hop\nlattice sc/6n 1\nregion all block 0 16 0 16 0 16
create_box all\ncreate_sites box\nset site value 1\nset site value 2 fraction 0.3
solve_style tree\ntemperature 0.6\ndiag_style energy\nrun 4"""


@pytest.mark.parametrize(
    ("text", "column", "ranks"),
    [(GRAINS.format(box=CUBE) + "run 0.6", "<N>", 4), (HOPS, "Energy", 8)],
    ids=["potts", "diffusion"],
)
def test_one_subdomain_has_the_bias_of_the_real_ranks(tmp_path, text, column, ranks):
    (script := tmp_path / "in").write_text(text)

    def relative_bias(**more):
        summary = measured(script, ranks, 8, **more)
        return np.divide(value(summary, "bias", column), value(summary, "serial", column)[0])

    real, stand_in = relative_bias(chains=32), relative_bias(chains=128, box="subdomain")
    print(real, stand_in)
    assert agrees(real, stand_in[0], stand_in[1] / 2) and not agrees(real, 0)


def test_the_seams_of_four_ranks_are_those_of_the_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = GRAINS.format(box=PLANE) + "sector yes nstop 10"
    dump = "dump 1 text 10 run$s.%.dump id site x y z"
    (tmp_path / "in").write_text(f"seed $s\n{script}\n{dump}\nrun 10")
    for seed in range(1, 61):
        launcher = LAUNCHER.format(ranks=4).split()
        command(*launcher, PARALLEL, "-in", "in", "-var", "s", seed, cwd=tmp_path)
    assert main(["seams", *map(str, tmp_path.glob("*.dump")), "--ranks", "4", "--json"]) == 0
    print(found := json.loads(capsys.readouterr().out))
    assert (found["runs"], found["judgement"]) == (60, "beyond")
    assert agrees((found["excess"], found["ci_high"] - found["excess"]), 0.217, 0.013)
