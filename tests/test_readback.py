"""What `check` and `run` say that they have read."""

import re

import pytest
import yaml
from support import lattice, plan, study

from kmc_epr.cli.readback import read_back

LEAST = {"model": {"kind": "ising"}, "lattice": {"shape": [16, 16]}, "sweep": {"dt": 0.1}}


def shown(settings):
    return "\n".join(read_back(plan(settings)))


def hint(text, topic):
    """The setting that a topic's second line offers."""
    found = re.search(rf"{topic}: .*\n {{9}}.*`(.*)`", text)
    return found and yaml.safe_load(found[1])


def test_defaults_are_shown_and_marked():
    assert read_back(plan(LEAST)) == [
        "model:   ising; temperature = 2 (default)",
        "lattice: one 2-D sq/4n lattice of 16x16; periodic; 256 sites",
        "cells:   blocks (default); width 8 (default); 2x2 = 4 cells",
        "schemes: lie, strang (default)",
        "steps:   dt = 0.1; stationary for time 100 (default)",
        "         1,000 steps and 201 samples per chain",
        "seeds:   one seed, numbered 1 (default); `seed: 1-10` gives 10 seeds",
        "starts:  full (default); 1 chain per seed and point",
        "methods: expansion (default)",
    ]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (study(seed=10), "one seed, numbered 10; `seed: 1-10` gives 10 seeds"),
        (study(seed="3-6"), "4 seeds, numbered 3 to 6"),
        (study(seed=[1, 2, 4]), "3 seeds, numbered 1, 2, 4"),
        (study(dt=0.3, run={"time": 1}), "3 steps and 4 samples per chain, for time 0.9\n"),
        (study(dt=0.3, run={"time": 1, "regime": "transient"}), "transient .*\n +4 steps .* 1.2\n"),
        (study("ising", methods=["bias"], dt=None, nstop=1), "nstop = 1; .*\n +at most 100 steps"),
        (study(methods=[], scheme="serial", dt=None), "unsplit; .*\n +201 samples"),
        (study(methods=["exact"]), "dt = 0.1; stationary, solved without chains"),
        (study(run={"start": ["full", "empty"], "chains": 3}), "full, empty; 6 chains"),
        (study("kawasaki"), r"hop_owner = origin \(default\); 4 particles \(default\)"),
        (study({"kind": "potts", "states": 3}), r"states = 3; .*moves = neighbour \(default\)"),
        (study(shape=lattice("tri", [8, 4], "n p")), "8x4 unit cells; axis 0 open, .*; 64 sites"),
    ],
)
def test_each_topic_says_what_is_in_force(settings, words):
    assert re.search(words, shown(settings))


def test_three_sizes_are_one_lattice_and_the_hint_sweeps_them():
    text = shown(LEAST | {"lattice": {"shape": [16, 32, 64]}})
    assert "one 3-D sc/6n lattice of 16x32x64; periodic; 32,768 sites" in text
    swept = shown(LEAST | {"lattice": hint(text, "lattice")})
    assert "2-D sq/4n lattices of 16x16, 32x32, 64x64" in swept


@pytest.mark.parametrize(
    ("shape", "default", "better"),
    [("22x22", 1, "11"), ("44x44", 2, "11"), ("202x202", 1, "9.18"), ("16x22", 1, "8x5.5")],
)
def test_a_narrow_default_stays_but_a_wider_one_is_offered(shape, default, better):
    settings = LEAST | {"lattice": {"shape": shape}}
    text = shown(settings)
    assert f"width {default} (default)" in text
    assert f"width {better}" in shown(settings | {"sweep": {"dt": 0.1} | hint(text, "cells")})


@pytest.mark.parametrize(("shape", "sweep"), [("4x4", {}), ("25x25", {}), ("22x22", {"width": 1})])
def test_no_other_width_is_questioned(shape, sweep):
    settings = LEAST | {"lattice": {"shape": shape}, "sweep": {"dt": 0.1} | sweep}
    assert hint(shown(settings), "cells") is None


def test_a_large_sweep_stays_short():
    model = {"kind": "ising", "temperature": list(range(1, 21))}
    lines = read_back(plan(study(model, dt=[n / 100 for n in range(1, 51)], seed=[5, 1, 9])))
    assert len(lines) <= 10
    assert max(map(len, lines)) <= 100
    assert "temperature = 1, 2, 3, …, 20 (20 values)" in lines[0]


def test_a_point_that_may_separate_thousands_is_pointed_out(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "model: {kind: kawasaki, particles: 10.000, temperature: 2.000}  # time: 5.000\n"
        "lattice: {shape: 16x16}\nsweep: {seed: 1, dt: 1.000}\n"
    )
    assert read_back(plan(tmp_path / "s.yaml"))[-2:] == [
        "methods: expansion (default)",
        "note:    10.000 in particles is read as 10; for thousands, write 10000",
    ]
