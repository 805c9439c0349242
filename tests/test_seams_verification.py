"""`make verify`: the intervals of seams cover, and the excess is that of SPPARKS."""

import numpy as np
import pytest
from seams_support import domains, judged
from support import lattice, reference, study

import kmc_epr

pytestmark = pytest.mark.verify

REPEATS, UNSPLIT = 300, {"scheme": "serial", "cells": 2}
GRAINS = {"kind": "potts", "states": 10**6, "moves": "distinct", "temperature": 0.5}


def last_lattices(model, shape, time, start, chains, **sweep):
    run = {"regime": "transient", "time": time, "sample_every": time}
    run |= {"start": start, "chains": chains}
    settings = study(model, shape, [], run, decomposition="sectors", **sweep)
    return 1 + kmc_epr.simulate(settings)["final_state"].to_numpy()


def grain_growth():
    return last_lattices(GRAINS, lattice("sq/8n", [128, 128]), 3, "unique", REPEATS, **UNSPLIT)


def diffusion():
    model = {"kind": "kawasaki", "density": 0.3, "temperature": 0.8}
    return last_lattices(model, lattice("sc/6n", [32] * 3, False), 3, "random", REPEATS, **UNSPLIT)


def in_bands():
    """Fine and coarse domains lie in bands of random widths, as the layers of a built part do."""
    for seed in range(REPEATS):
        is_fine = domains((128,), seed, size=3, states=2) == 1
        yield np.where(is_fine, domains((128, 128), seed), domains((128, 128), seed, size=3))


@pytest.mark.parametrize(
    ("lattices", "ranks", "planted"),
    [(grain_growth, 16, 0.2), (diffusion, 8, 0.08), (in_bands, 16, 0.3)],
)
def test_the_intervals_cover_where_there_are_no_seams(lattices, ranks, planted):
    found = [judged([values], ranks) for values in lattices()]
    covered, of_planted = (np.mean([v.ci_low < x < v.ci_high for v in found]) for x in (0, planted))
    all_covered = np.mean([abs(v.worst.excess) < v.worst.half_width for v in found])
    print(
        f"covered: {covered:.1%}; all planes at once: {all_covered:.1%}; planted: {of_planted:.1%}"
    )
    assert of_planted < 0.5 and 0.9 <= covered <= 0.99 and all_covered >= 0.92
    assert not any(verdict.judgement == "beyond" for verdict in found)


@pytest.mark.parametrize(
    "row", reference("spparks_sheet.csv"), ids=lambda row: f"{row['side']}-{row['nstop']}"
)
def test_the_excess_is_that_of_spparks(row):
    side, step = row["side"], {"cells": 2, "scheme": "lie", "dt": row["nstop"] / 8}
    sheet, runs = lattice("sq/8n", [side] * 2), 4 * 2**18 // side**2
    lattices = last_lattices(GRAINS, sheet, 10, "unique", runs, **step if row["nstop"] else UNSPLIT)
    found = judged(lattices, 1)
    error = np.hypot((found.ci_high - found.excess) / 1.96, row["seams_error"])
    print(f"{found.excess:.3f} against {row['seams']}, ± {error:.3f}")
    assert abs(found.excess - row["seams"]) < 3 * error < 0.1
