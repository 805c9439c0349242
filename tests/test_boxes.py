"""`boxes` against the other methods and the reference, and what it says where it cannot tell."""

import json
from itertools import product

import numpy as np
import pytest
from support import (
    REACTION,
    estimates,
    job_of,
    lattice,
    near,
    potts,
    reference,
    save,
    solution,
    study,
    summarise,
    surveyed,
)

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.methods.boxes.box import Layers
from kmc_epr.methods.boxes.step import EPR, RER
from kmc_epr.methods.boxes.stratum import BoxWeights, Placements, Stratum
from kmc_epr.methods.boxes.survey import Term, batch_error, remainder
from kmc_epr.simulator.frames import Ends, draw_frames
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.snapshots.measuring import FrameSample
from kmc_epr.summary.tables import convergence_warnings, estimates_table

BOND = {"kind": "exclusion", "density": 0.5, "hop_owner": "bond"}


def boxes(model, shape, budget=1, accuracy=0.05, **sweep):
    run = {"start": "random", "budget": budget, "accuracy": accuracy}
    return study(model, shape, ["boxes"], run, **{"dt": 1} | sweep)


def reference_cases():
    """The rows of boxes.csv by study."""
    cases = {}
    for row in reference("boxes.csv"):
        keys = ("model", "dimension", "decomposition", "width", "dt", "scheme")
        cases.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [pytest.param(rows, id=" ".join(map(str, key))) for key, rows in cases.items()]


def study_of(row, **more):
    kind, *parameters = row["model"].split()
    model = {"kind": kind} | dict(parameter.split("=") for parameter in parameters)
    sweep = {key: row[key] for key in ("decomposition", "width", "dt", "scheme")}
    return boxes(model, [100, 100] if row["dimension"] == 2 else [24] * 3, **sweep, **more)


@pytest.mark.verify
@pytest.mark.parametrize("rows", reference_cases())
def test_each_box_of_the_reference_is_the_sum_of_the_shapes_inside_it(rows):
    settings = study_of(rows[0])
    system, states = job_of(settings).point.system(), kmc_epr.simulate(settings | {"methods": []})
    frames = draw_frames(system, Ends(states["final_state"].to_numpy(), 100), 10, [1])
    layers, random, means = Layers(system.lattice), np.random.default_rng(1), {}
    weights = BoxWeights(system, with_entropy=not system.tables.has_pair_moves)
    for row in rows:
        inside = list(product(*(range(1, int(side) + 1) for side in row["box"].split("x"))))
        for shape in inside:
            places = Placements(layers, system.partition, shape)
            if shape not in means and places.count:
                stratum = Stratum(weights, frames, layers.parts(shape), places, random)
                while not stratum.drawn or stratum.work < 0.15:
                    stratum.draw(stratum.drawn + 1, 100)
                means[shape] = stratum.batch_means / system.lattice.sites
        batches = sum(means.get(shape, 0) for shape in inside)[
            :, EPR if row["quantity"] == "epr" else RER
        ]
        # The reference's errors leave out about 0.5% from its frames.
        error = np.linalg.norm(
            [batch_error(batches).standard_error, row["standard_error"], 0.005 * row["per_site"]]
        )
        print(row["box"], row["quantity"], f"{batches.mean():.4g} ± {error:.2g}", row["per_site"])
        assert abs(batches.mean() - row["per_site"]) < 4 * error < 0.5 * row["per_site"]


@pytest.mark.verify
@pytest.mark.parametrize("rows", reference_cases())
def test_the_estimate_agrees_with_the_largest_box_of_the_reference(rows):
    settings = study_of(rows[0], budget=7, accuracy=0.025)
    found, sites = surveyed(settings), job_of(settings).point.lattice.sites
    for row in (row for row in rows if row["box"] == rows[-1]["box"]):
        estimate = found[row["quantity"]].estimate.times(1 / sites)
        half_width = estimate.ci_high - estimate.value
        print(f"{row['quantity']}: {estimate.value:.4g} ± {half_width:.2g}, {row['per_site']:.4g}")
        # With hops the reference's 4x3 is itself up to 8% above the limit; see docs/method.md.
        truncation = 0.08 * row["per_site"] if "exclusion" in row["model"] else 0
        allowed = half_width + 3 * row["standard_error"] + truncation
        assert abs(estimate.value - row["per_site"]) < allowed < 0.45 * row["per_site"]


@pytest.mark.parametrize(
    ("model", "shape", "sweep"),
    [
        ("adsorption", [11], {"cells": 2, "scheme": "lie"}),
        ("ising", [11], {"cells": 4, "scheme": "strang", "dt": 2}),
        ({"kind": "exclusion", "particles": 4}, [14], {"cells": 2, "scheme": "strang"}),
        ({"kind": "exclusion", "particles": 4}, [14], {"cells": 2, "scheme": "random_lie"}),
        (REACTION, [7], {"cells": 2, "dt": 0.3}),
        ("ising", lattice("tri", [2, 2]), {"decomposition": "sectors", "cells": 2}),
    ],
    ids=["adsorption", "ising", "hops", "shuffled", "driven", "one box"],
)
@pytest.mark.verify
def test_it_agrees_with_exact(model, shape, sweep):
    settings = boxes(model, shape, **sweep)
    found, exact = surveyed(settings), solution(job_of(settings))
    assert near(found["rer"].estimate, exact["rer"])
    assert not near(found["rer"].estimate, 1.15 * exact["rer"]), "a planted bias"
    if model in ("adsorption", "ising") and exact["epr"] > 1e-12:
        assert near(found["epr"].estimate, exact["epr"])
    is_one_box = isinstance(shape, dict) or sweep.get("scheme") == "random_lie"
    assert (found["rer"].note == "one box holds the lattice") == is_one_box


@pytest.mark.verify
def test_it_agrees_with_direct_on_blocks_of_three_by_three():
    sweep = {"decomposition": "blocks", "width": 3, "dt": 1}
    direct = estimates(study("ising", [12, 12], ["direct"], {"time": 1500}, **sweep))[
        "direct", "epr"
    ]
    found = surveyed(boxes("ising", [12, 12], **sweep))["epr"].estimate
    assert near(found, direct.value, (direct.ci_high - direct.value) / 2)
    assert near(found, 0.01225 * 144, 0.00009 * 144)
    assert not near(found, 1.2 * 0.01225 * 144, 0.00009 * 144), "a planted bias"


@pytest.mark.parametrize(
    ("model", "shape", "scheme"),
    [
        ("ising", [20, 20], "lie"),
        ("ising", lattice("honeycomb", [8, 4]), "strang"),
        ({"kind": "ising", "temperature": 6}, lattice("fcc", [4, 4, 4], False), "lie"),
        (BOND, lattice("tri", [8, 4]), "lie"),
        ({"kind": "kawasaki"}, [24], "strang"),
    ],
)
def test_it_meets_the_expansion_as_the_step_falls(model, shape, scheme):
    settings = boxes(model, shape, cells=2, scheme=scheme, dt=1e-3)
    run = {"start": "random", "time": 2000, "sample_every": 2}
    leading = estimates(settings | {"methods": ["expansion"], "run": run})["expansion", "rer"]
    found = surveyed(settings)["rer"].estimate
    error = (leading.ci_high - leading.value) / 2
    assert near(found, leading.value, error)
    assert not near(found, 1.4 * leading.value, error), "a planted bias"


def test_where_it_cannot_tell_it_says_why_and_gives_no_interval(tmp_path):
    model = BOND | {"hop_owner": ["bond", "origin"]}
    summary = summarise(boxes(model, [20, 20], budget=0.3, dt=[0.1, 20]), tmp_path)
    table = estimates_table(summary)
    rows = table[table["method"] == "boxes"].set_index(["hop_owner", "dt", "quantity"]).sort_index()
    assert rows.loc[("bond", 0.1, "rer")][["status", "flag"]].tolist() == ["finite", ""]
    assert rows.loc[("bond", 20, "rer")][["flag", "ci_low", "ci_high"]].tolist() == [
        "not converged",
        0,
        np.inf,
    ]
    assert set(rows.xs("epr", level="quantity")["status"]) == {"undefined"}
    assert "no reverse within a box" in rows.loc[("bond", 0.1, "epr")]["note"]
    assert "one owner" in rows.loc[("origin", 0.1, "epr")]["note"]
    assert "raise run.budget" in " ".join(convergence_warnings(summary, table))


def test_no_box_fits_a_step_with_too_many_moves():
    estimate, note = surveyed(boxes({"kind": "adsorption", "c1": 1e6}, [12], 0.1, width=3))["rer"]
    assert estimate.status == "undefined" and "no box" in note


def test_one_level_of_boxes_shows_no_convergence(tmp_path):
    crowded = boxes(potts(tmp_path, 6), lattice("sq/8n", [8, 8]), 0.3, cells=2, dt=0.01)
    estimate = surveyed(crowded)["rer"].estimate
    assert (estimate.flag, estimate.ci_high) == ("not converged", np.inf)


@pytest.mark.parametrize(("cells", "dt"), [(2, 0.1), (8, 2)])
def test_a_random_order_ties_distant_cuts_together(cells, dt):
    hops = {"kind": "exclusion", "particles": 2}
    settings = boxes(hops, [32], cells=cells, scheme="random_lie", dt=dt)
    (estimate, note), exact = surveyed(settings)["rer"], solution(job_of(settings))["rer"]
    assert "bounds" in note and estimate.ci_low < exact < estimate.ci_high < 2 * exact


def test_on_a_large_lattice_a_random_order_is_hardly_better_than_a_fixed_one():
    found = surveyed(boxes("ising", [200, 200], width=10, scheme="random_lie"))["rer"].estimate
    expected = 0.000565 * 200**2 - np.log(2)
    assert near(found, expected)
    assert not near(found, 1.25 * expected), "a planted bias"


def test_one_way_steps_of_the_whole_lattice_are_infinite():
    assert surveyed(boxes(BOND, [8], width=4))["epr"].estimate.value == np.inf


def test_frames_in_which_the_rare_states_never_show_give_no_value():
    settings = boxes({"kind": "ising", "temperature": 0.35}, [16, 16], dt=0.1)
    settings["run"]["start"] = "full"
    assert surveyed(settings)["epr"].estimate.status == "unobserved"


def test_the_remainder_of_a_series_covers_geometric_ones():
    for ratio, length in product((-0.9, -0.5, -0.1, 0.1, 0.5, 0.7), (2, 3, 5)):
        terms = [Term(ratio**n, abs(ratio) ** n, 0.0) for n in range(length)]
        estimate, half_width = remainder(terms, 1.0)
        assert abs(estimate - ratio**length / (1 - ratio)) <= half_width * (1 + 1e-9)
        assert half_width < 3 * terms[-2].size
    by_chance = [Term(value, abs(value), 0.0) for value in (1, -0.2, 0)]
    assert remainder(by_chance, 1.0)[1] == pytest.approx(0.2 / 3)


def test_a_seed_gives_the_same_rates_in_memory_and_in_a_study(tmp_path):
    settings = boxes("ising", [12, 12], budget=0.2)
    trace, summary = kmc_epr.simulate(settings), summarise(settings, tmp_path)
    stored = summary.sel({"method": "boxes", "quantity": "epr"}).squeeze()
    assert [trace[f"boxes_epr{end}"] for end in ("", "_high")] == [
        stored["value"],
        stored["ci_high"],
    ]
    chains = job_of(settings)
    assert chains.name == job_of(settings | {"methods": []}).name, "its traces are reused"


def test_analyze_gives_true_rates_at_each_step_of_the_study(tmp_path, capsys):
    settings = boxes("ising", [40, 40], width=10, dt=[0.01, 1])
    single = settings | {"methods": [], "sweep": settings["sweep"] | {"dt": 1}}
    system, ends = job_of(single).point.system(), kmc_epr.simulate(single)["final_state"].to_numpy()
    frames = draw_frames(system, Ends(ends, 100), 1, [1])[:400]
    np.save(tmp_path / "f.npy", [grid_for(system).unpack(frame) for frame in frames])
    arguments = ["analyze", str(save(settings, tmp_path / "s.yaml")), str(tmp_path / "f.npy")]
    assert main([*arguments, "--values", "0,1", "--json"]) == 0
    rows = {(r["quantity"], r.get("dt")): r for r in json.loads(capsys.readouterr().out)["rows"]}
    assert rows["epr", 1]["ci_low"] < 0.00183 * 1600 < rows["epr", 1]["ci_high"]
    assert rows["epr", 0.01]["value"] == pytest.approx(0.01 * rows["E", None]["value"], rel=0.08)
    assert main([*arguments, "--values", "0,1"]) == 0
    assert "boxes of up to" in capsys.readouterr().out


def test_a_long_stream_of_frames_is_thinned_evenly():
    sample = FrameSample(most_bytes=20)
    for number in range(100):
        sample.add(np.full(2, number, np.uint8))
    assert [states[0] for states in sample.by_number.values()] == [*range(0, 100, 16), 99]
