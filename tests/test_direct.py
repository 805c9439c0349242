"""The Gallavotti–Cohen estimate against the exact solver."""

from functools import cache

import numpy as np
import pytest
from support import (
    POTTS,
    estimates,
    frames_of,
    job_of,
    lattice,
    near,
    plan,
    reference,
    solution,
    study,
    whole_space,
)

import kmc_epr
from kmc_epr.methods.direct.entropy import DirectEstimator
from kmc_epr.methods.exact.matrices import stationary_law
from kmc_epr.methods.exact.solver import splitting_step


@pytest.mark.parametrize("row", reference("exact.csv")[:2], ids=["dt=1", "dt=0.1"])
def test_it_agrees_with_exact_on_the_ring(row):
    run = {"time": 600_000, "sample_every": 100}
    found = estimates(study(methods=["direct"], run=run, width=4, dt=row["dt"]))["direct", "epr"]
    assert near(found, row["epr"])
    assert not near(found, 1.25 * row["epr"])


def test_it_tends_to_the_expansion():
    @cache
    def ratio(dt):
        run, methods = {"time": 2000, "start": "random"}, ["expansion", "direct"]
        found = estimates(study("ising", [240], methods, run, width=3, dt=dt))
        return found["direct", "epr"].times(1 / found["expansion", "epr"].value)

    assert ratio(1).ci_high < ratio(0.2).ci_low < ratio(0.2).ci_high < 1
    assert near(ratio(0.01), 1)
    assert not near(ratio(0.01), 1.4), "a planted bias"


@pytest.mark.parametrize(
    ("model", "shape", "decomposition", "width"),
    [
        ("ising", [2, 3], "stripes", 1),
        ("ising", [2, 2], "sectors", 1),
        (POTTS, [4], "stripes", 2),
        ("ising", lattice("line", [6], False), "stripes", 2),
        ("ising", lattice("sq/8n", [2, 3], [True, False]), "sectors", 1),
        ("ising", lattice("tri", [3, 1], [False, True]), "stripes", 1),
        ("adsorption", lattice("honeycomb", [1, 2], [True, False]), "blocks", 1),
    ],
)
def test_its_mean_over_all_steps_is_the_exact_epr(model, shape, decomposition, width):
    job = job_of(study(model, shape, ["direct"], decomposition=decomposition, width=width, dt=0.8))
    system, states, rates = whole_space(job)
    step, frames = splitting_step(system, rates), frames_of(system, states)
    pairs = np.indices(step.shape).reshape(2, -1).T
    values = DirectEstimator(system)(frames[pairs.ravel()])["direct_epr"][1::2]
    flux = stationary_law(step)[:, None] * step
    assert flux.ravel() @ values == pytest.approx(solution(job)["epr"], rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "sweep", "reason"),
    [
        (lattice("sq/8n", [4, 4]), {"decomposition": "blocks", "width": 2}, "do not touch"),
        ([5], {"cells": 2}, "cells of one shape"),
    ],
)
def test_it_says_which_cells_it_cannot_serve(shape, sweep, reason):
    with pytest.raises(kmc_epr.KmcEprError, match=f"direct can serve no point.*{reason}"):
        plan(study("ising", shape, ["direct"], **sweep))


def test_cells_of_twelve_sites_are_in_reach():
    trace = kmc_epr.simulate(study("ising", [24], ["direct"], {"time": 20}, width=12, dt=1))
    assert 0 < trace["direct_epr"].mean() < np.inf
