"""Lattices with and without seams, and their dumps."""

import numpy as np
from scipy.ndimage import gaussian_filter

from kmc_epr.formats.dumps import Header
from kmc_epr.formats.layers import Layers
from kmc_epr.snapshots.seams import Seams
from kmc_epr.verdict.seams import judge_seams


def domains(shape, seed=0, size=1.0, states=12, mode="wrap"):
    """Each site has the state whose smooth random field is highest there."""
    noise = np.random.default_rng(seed).normal(size=(states, *shape))
    return 1 + gaussian_filter(noise, (0, *[size] * len(shape)), mode=mode).argmax(axis=0)


def dump_of(values, step=1, constant=1.0, origin=0.0, layers=1, columns="id type x y z", rows=None):
    """One frame. A value of 0 is no site, and a unit cell has so many layers along each axis."""
    grid = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    z, y, x = np.nonzero(grid.T)
    table = {"id": 1 + np.arange(len(x)), "type": grid[x, y, z], "i2": grid[x, y, z], "d1": x / 7}
    box = [(origin, origin + constant * side / layers) for side in values.shape] + [(-0.5, 0.5)]
    for axis, (name, index) in enumerate(zip("xyz", (x, y, z), strict=True)):
        table[name] = origin * (axis < values.ndim) + constant * index / layers
    chosen = np.column_stack([table[name] for name in columns.split()])
    chosen = chosen if rows is None else chosen[rows]
    return (
        f"ITEM: TIMESTEP\n{step} {10 * step}\nITEM: NUMBER OF ATOMS\n{len(chosen)}\n"
        "ITEM: BOX BOUNDS\n"
        + "".join(f"{low:g} {high:g}\n" for low, high in box[:3])
        + f"ITEM: ATOMS {columns}\n"
        + "".join(" ".join(f"{number:g}" for number in row) + " \n" for row in chosen.tolist())
    )


def judged(lattices, ranks):
    """The verdict on square or cubic lattices of states from 1, without their files."""

    def as_layers(values):
        header = Header("", "", box={axis: (0, side) for axis, side in enumerate(values.shape)})
        coordinates = [np.arange(side) for side in values.shape]
        return Layers(header, 1, np.ascontiguousarray(values), 1, coordinates, (1,) * values.ndim)

    first, *others = map(as_layers, lattices)
    seams = Seams(first, str(ranks), "yes")
    for other in others:
        seams.add(other)
    return judge_seams(seams.patches(), seams.states, True)
