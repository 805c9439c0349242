"""The kernels of `boxes` against plain matrices, and its sums against those of whole lattices."""

import zlib
from dataclasses import replace
from functools import cache, reduce
from itertools import cycle, permutations, product

import numpy as np
import pytest
from random_models import LATTICES, random_model
from scipy import special
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import expm_multiply
from support import REACTION, custom_model, frames_of, job_of, lattice, start_of, study

from kmc_epr.lattice.catalogue import CATALOGUE
from kmc_epr.lattice.schemes import Scheme
from kmc_epr.methods.boxes.box import Layers
from kmc_epr.methods.boxes.stratum import BoxWeights, Placements
from kmc_epr.simulator.rate_tables import transitions
from kmc_epr.simulator.system import Symmetry, symmetries_of

SCHEMES = ["lie", "strang", "random_lie"]
# Hops go one way more often than the other, and one state only ever turns into the next.
DRIVEN = """model = Model(states=["a", "b", "c"])
model.move("b", "c")(lambda site, p: 0.3 + 0.2 * site.count("c"))
model.move("c", "b")(lambda site, p: 0.5)
model.pair_move(("b", "a"), ("a", "b"))(lambda x, y, p: 0.6 if x.offset[0] > 0 else 0.1)
"""


def generators(system, states, active):
    """Each colour's, over the states that these sites can reach. The start is the first."""
    colours, found, edges = system.partition.colours(), {states[active].tobytes(): 0}, []
    frontier = states[None, active]
    while len(frontier):
        first, new = len(found) - len(frontier), []
        wholes = np.tile(states, (len(frontier), 1))
        wholes[:, active] = frontier
        for move in transitions(system.tables, system.lattice, wholes, active):
            ends = colours[move.anchor], colours[move.partner]
            owners = system.tables.channels.owners[move.origins, *ends]
            for owner, row, target, rate in zip(
                owners, move.rows, move.targets, move.rates, strict=True
            ):
                if target.tobytes() not in found:
                    found[target.tobytes()] = len(found)
                    new.append(target)
                edges.append((owner, first + row, found[target.tobytes()], rate))
        frontier = np.array(new, states.dtype)
    matrices = np.zeros((system.partition.colour_count, len(found), len(found)))
    for owner, source, target, rate in edges:
        matrices[owner, source, target] += rate
        matrices[owner, source, source] -= rate
    return matrices


def evolved(row, generator):
    return expm_multiply(csr_array(generator.T), row)


def plain_divergences(system, states, active):
    """What `find_divergences` gives, by SciPy's matrix exponential."""
    matrices, dt = generators(system, states, active), system.dt
    windows = [(c, s) for c, s in system.scheme.windows(len(matrices)) if matrices[c].any()]
    start = np.eye(1, matrices.shape[1])[0]

    @cache
    def row(order):
        if not order:
            return start
        colour, share = order[-1]
        return evolved(row(order[:-1]), share * dt * matrices[colour])

    def rate(a, b):
        return special.kl_div(np.maximum(a, 1e-20), np.maximum(b, 1e-20)).sum() / dt

    exact = evolved(start, dt * matrices.sum(axis=0))
    forwards, backwards = row(tuple(windows)), row(tuple(windows[::-1]))
    if system.scheme.shuffled:
        mixed = np.mean([row(order) for order in permutations(windows)], axis=0)
        return np.array([rate(mixed, exact), (rate(forwards, exact) + rate(backwards, exact)) / 2])
    reach_of = [np.isfinite(csgraph.shortest_path(matrix > 0, "D")) for matrix in matrices]
    reach = [reach_of[colour] for colour, _ in windows]
    there, back = (reduce(np.matmul, order, start) for order in (reach, reach[::-1]))
    is_one_way = ((there > 0) & (back == 0)).any()
    return np.array([rate(forwards, exact), np.inf if is_one_way else rate(forwards, backwards)])


def sites_in(layers, corner, shape):
    places = product(
        *(range(first, first + side) for first, side in zip(corner, shape, strict=True))
    )
    cells, within = np.divmod(np.array(list(places)) % layers.counts, layers.per_cell)
    basis = layers.basis_at[tuple(within.T)]
    numbers = np.ravel_multi_index(tuple(cells.T), layers.lattice.shape) * layers.lattice.basis
    return (numbers + basis)[basis >= 0].tolist()


def assert_same_rates(found, expected, system):
    if Symmetry.SAME_LAW not in symmetries_of(system):
        found, expected = found[:1], expected[:1]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)


def random_system(folder, seed, shape, q, particles, scheme, **sweep):
    box = job_of(study("ising", shape, **sweep)).point.partition
    if box.colour_count == 8 and scheme == "random_lie":
        scheme = "strang"  # the reference would list all 8! orders
    model = random_model(folder, seed, box.lattice, q, particles)
    coordination = box.lattice.unit_cell.coordination
    if coordination == 26:  # the tables of a random model can take many seconds to fill
        model = {"kind": "exclusion", "particles": particles} if particles else "ising"
    elif seed % 4 == 0 and not particles and coordination <= 8:
        model = REACTION if seed % 8 else custom_model(folder, DRIVEN)
    job = job_of(study(model, shape, run={"start": "random"}, scheme=scheme, dt=0.7, **sweep))
    return job.point.system(), job.starts[0].states(job.point, seed)


@pytest.mark.parametrize(
    ("cell", "scheme"),
    [pytest.param(cell, scheme, id=cell.name) for cell, scheme in zip(CATALOGUE, cycle(SCHEMES))],
)
def test_a_box_in_frozen_surroundings_equals_its_matrices(tmp_path, cell, scheme):
    seed = zlib.crc32(f"{cell.name} {scheme}".encode())
    q, periodic = 2 + seed // 8 % 3, bool(seed // 24 % 2)
    shape, q = lattice(cell.name, [5] * cell.dimension, periodic), q if cell.coordination < 8 else 2
    sweep = {"decomposition": "sectors", "cells": "x".join("2" * cell.dimension)}
    system, states = random_system(tmp_path, seed, shape, q, None, scheme, **sweep)
    layers, random = Layers(system.lattice), np.random.default_rng(seed)
    most = np.log(260) / np.log(len(system.tables.states))
    shapes = [s for _, level in zip(range(4), layers.levels(), strict=False) for s in level]
    shapes = [shape for shape in shapes if 2 <= layers.most_sites(shape) <= most]
    weights, frames = BoxWeights(system, with_entropy=True), frames_of(system, [states])
    for shape in (shapes[index] for index in random.integers(len(shapes), size=3)):
        places = Placements(layers, system.partition, shape)
        corner = places.corners(random.integers(places.count, size=1))
        parts = layers.parts(shape, box_alone=True)
        found = weights.weigh(frames, parts, np.zeros(1, int), corner, 1e3)
        expected = plain_divergences(system, states.ravel(), sites_in(layers, corner[0], shape))
        assert_same_rates(found.weights[0], expected, system)


def sum_over_all_boxes(system, states):
    layers, total = Layers(system.lattice), np.zeros(2)
    weights, frames = BoxWeights(system, with_entropy=True), frames_of(system, [states])
    for shape in (shape for level in layers.levels() for shape in level):
        if (places := Placements(layers, system.partition, shape)).count:
            corners, numbers = places.corners(np.arange(places.count)), np.zeros(places.count, int)
            weighed = weights.weigh(frames, layers.parts(shape), numbers, corners, 1e3)
            with np.errstate(invalid="ignore"):
                total += weighed.weights.sum(axis=0)
    return total


def fits_one_box(case):
    box = job_of(study("ising", case[0], decomposition=case[1], cells=case[2])).point.lattice
    return box.sites <= 18 and (case[4] or case[3] ** box.sites <= 729)


@pytest.mark.parametrize(
    ("case", "scheme"), list(zip(filter(fits_one_box, LATTICES), cycle(SCHEMES)))[::2], ids=str
)
def test_the_weights_of_all_boxes_add_up_to_the_whole_lattice(tmp_path, case, scheme):
    shape, decomposition, cells, q, particles = case
    seed = zlib.crc32(repr(case).encode())
    sweep = {"decomposition": decomposition, "cells": cells}
    system, states = random_system(tmp_path, 4 * seed + 1, shape, q, particles, scheme, **sweep)
    expected = plain_divergences(system, states.ravel(), list(range(system.lattice.sites)))
    found = sum_over_all_boxes(system, states)
    if not np.isfinite(found[1]):  # a step can be one-way in a box, and not in the lattice
        assert Symmetry.TWO_WAY not in symmetries_of(system)
        found[1] = expected[1]
    assert_same_rates(found, expected, system)


@pytest.mark.parametrize("dt", [1e-3, 1, 300])
def test_any_windows_and_any_step(dt):
    job = job_of(
        study(
            {"kind": "ising", "temperature": 0.8},
            [6],
            run={"start": "random", "time": 300},
            width=3,
        )
    )
    uneven = Scheme("uneven", 2, lambda _: [(0, 0.4), (1, 1.0), (0, 0.6)], 0.1)
    system, states = replace(job.point.system(), scheme=uneven, dt=dt), start_of(job)
    expected = plain_divergences(system, states, list(range(6)))
    np.testing.assert_allclose(sum_over_all_boxes(system, states), expected, rtol=1e-4, atol=1e-15)


@pytest.mark.parametrize("case", LATTICES[::3], ids=lambda case: " ".join(map(str, case)))
def test_placements_are_the_boxes_that_hold_two_cells(case):
    partition = job_of(
        study("ising", case[0], decomposition=case[1], cells=case[2])
    ).point.partition
    layers = Layers(partition.lattice)
    for shape in (shape for level in layers.levels() for shape in level):
        starts, crosses = [], []
        for axis, (side, count) in enumerate(zip(shape, layers.counts, strict=True)):
            wraps = partition.lattice.periodic[axis] and side < count
            starts.append(np.arange(count if wraps else count - side + 1))
            within = (starts[-1][:, None] + np.arange(side)) % count // layers.per_cell[axis]
            crosses.append(np.ptp(partition.cell_index(axis, within), axis=1) > 0)
        expected = [
            c for c in product(*starts) if any(cut[x] for cut, x in zip(crosses, c, strict=True))
        ]
        places = Placements(layers, partition, shape)
        assert list(map(tuple, places.corners(np.arange(places.count)))) == expected
