"""`make verify`: the intervals of `boxes` cover the truth, and the advised Δt keeps its promise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from random_models import random_model
from scipy import optimize
from support import (
    REACTION,
    estimates,
    job_of,
    lattice,
    ranked,
    solution,
    study,
    surveyed,
    write_results,
)

from kmc_epr.methods.exact.solver import solve
from kmc_epr.run.ends import load_ends

pytestmark = pytest.mark.verify

REPEATS = 100
SYSTEMS = 224
PLANTED_BIAS = 0.15  # as a share of the true rate
# The lattice, decomposition, cells, states, and the number of particles if only swaps are allowed.
SMALL = [
    ([8], "stripes", 2, 2, None),
    ([8], "stripes", 4, 2, None),
    ([5], "stripes", 2, 3, None),
    ([11], "stripes", 2, 2, 3),
    (lattice("line/2n", [8], False), "stripes", 3, 2, None),
    ([4, 2], "sectors", 2, 2, None),
    ([4, 3], "stripes", 2, 2, 3),
    (lattice("sq/8n", [4, 2], False), "sectors", "2x2", 2, None),
    (lattice("tri", [2, 2], False), "blocks", "2x2", 2, None),
    (lattice("honeycomb", [2, 1]), "stripes", 2, 2, None),
    ([2, 2, 2], "blocks", 2, 2, None),
]


def check_coverage(settings, quantity, truth):
    run = {"start": "random", "budget": 0.2, "accuracy": 0.05}
    repeats = (
        settings | {"run": run, "sweep": settings["sweep"] | {"seed": n}} for n in range(REPEATS)
    )
    found = [surveyed(own)[quantity].estimate for own in repeats]
    low, high = np.array([[own.ci_low, own.ci_high] for own in found if own.ci_high < np.inf]).T
    covered, width = np.mean((low <= truth) & (truth <= high)), np.median(high - low)
    centre = np.mean(low + high) / 2 / truth
    print(f"covered {covered:.0%} of {len(low)}, ±{width / 2 / truth:.1%}, centre {centre:.3f}")
    assert len(low) >= 0.9 * REPEATS and covered >= 0.9
    assert np.mean((1 + PLANTED_BIAS) * truth <= high) < 0.5, "a planted bias must be noticed"


def advise_random_system(folder, seed):
    """The true error at the advised Δt over the tolerance, and that Δt over the best."""
    random = np.random.default_rng([seed, 1])
    shape, decomposition, cells, q, particles = SMALL[seed % len(SMALL)]
    sweep = {"decomposition": decomposition, "cells": cells}
    box = job_of(study("ising", shape, **sweep)).point.lattice
    scheme = str(random.choice(["lie", "strang", "random_lie"], p=[0.45, 0.45, 0.1]))
    run = {"start": "random", "time": 50, "sample_every": 0.25, "budget": 0.5}
    settings = study(
        random_model(folder, seed, box, q, particles),
        shape,
        run=run,
        scheme=scheme,
        dt=0.01,
        **sweep,
    )
    summary, system = write_results(settings, folder), job_of(settings).point.system()
    # Moves such as aa ↔ bb conserve more than counts, so another random start may lead elsewhere.
    reached = load_ends([*folder.glob("traces/*.zarr")]).states[0]
    errors = cache(lambda dt: solve(replace(system, dt=dt), reached))
    aim = 10 ** random.uniform(-1.7, 0.2) / system.tables.largest_rate
    quantity = (
        "epr"
        if scheme == "lie" and not system.tables.has_pair_moves and errors(aim)["epr"] < np.inf
        else "rer"
    )
    limit = errors(aim)[quantity]
    if limit < 1e-14:  # nothing moves, or nothing interacts
        return None
    option = ranked(summary, limit / box.sites, quantity, folder)[0].options[0]
    if option.dt is None:  # safe, and of no use
        return 0.0, 0.0
    quantity, steps = option.quantity, aim * np.geomspace(1 / 8, 16, 8)
    beyond = next((dt for dt in steps if errors(dt)[quantity] > limit * (1 + 1e-9)), aim)
    best = beyond
    if errors(beyond / 2)[quantity] < limit < errors(beyond)[quantity]:
        best = optimize.brentq(
            lambda dt: errors(dt)[quantity] - limit, beyond / 2, beyond, rtol=0.01
        )
    elif errors(beyond)[quantity] > limit:
        best = beyond / 2
    return errors(option.dt)[quantity] / limit, option.dt / best


def check_advice(tmp_path, monkeypatch, caplog, half):
    caplog.set_level("ERROR")  # the studies are too short for their leading terms
    # These lattices would be solved whole. They go the way of large ones instead.
    monkeypatch.setattr("kmc_epr.verdict.search.SOLVING_SECONDS", 0)
    monkeypatch.setattr("kmc_epr.methods.boxes.survey.WHOLE_STATES", 0)
    found = []
    for seed in range(half, SYSTEMS, 2):
        (folder := tmp_path / str(seed)).mkdir()
        found.append(advise_random_system(folder, seed))
    errors, steps = np.array([own for own in found if own]).T
    print(f"{len(errors)} systems, {np.mean(errors <= 1):.1%} safe, worst {errors.max():.3f}")
    print(f"Δt over the best: median {np.median(steps):.3f}, {np.mean(steps > 0.8):.0%} above 0.8")
    assert len(errors) >= 100 and np.mean(errors <= 1) >= 0.95 and np.median(steps) > 0.8
    assert np.mean(1.15 * errors <= 1) < 0.95, "a planted bias must be noticed"


# The two halves take minutes. They stand apart, so that two workers get one each.
def test_the_advised_step_is_safe_and_nearly_the_best(tmp_path, monkeypatch, caplog):
    check_advice(tmp_path, monkeypatch, caplog, half=0)


@pytest.mark.parametrize(
    ("model", "shape", "sweep", "quantity"),
    [
        ("ising", [11], {"dt": 1}, "epr"),
        ("ising", [11], {"dt": 5, "scheme": "strang"}, "rer"),
        ("adsorption", [11], {"dt": 0.3, "scheme": "strang"}, "rer"),
        ({"kind": "exclusion", "particles": 3}, [6, 3], {"dt": 0.5}, "rer"),
        ({"kind": "kawasaki", "particles": 4}, [14], {"dt": 1, "scheme": "strang"}, "rer"),
        (REACTION, [7], {"dt": 0.3}, "rer"),
    ],
)
def test_boxes_cover_exact(model, shape, sweep, quantity):
    settings = study(model, shape, ["boxes"], {"start": "random"}, cells=2, **sweep)
    check_coverage(settings, quantity, solution(job_of(settings))[quantity])


def test_boxes_cover_direct_in_two_dimensions():
    sweep = {"decomposition": "blocks", "width": 2, "dt": 1}
    truth = estimates(study("ising", [24, 24], ["direct"], {"time": 2e5}, **sweep))["direct", "epr"]
    assert truth.ci_high < 1.005 * truth.value
    check_coverage(study("ising", [24, 24], ["boxes"], **sweep), "epr", truth.value)


def test_the_advised_step_is_so_on_other_systems_too(tmp_path, monkeypatch, caplog):
    check_advice(tmp_path, monkeypatch, caplog, half=1)
