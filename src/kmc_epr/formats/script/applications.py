"""Which of our built-in models each application of SPPARKS is, its clock, and what it dumps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.models.potts import POTTS

Keys = dict[str, Any]  # of a section of a study

KINDS = {  # by app_style
    "ising": "ising",
    "potts": POTTS,
    "potts/neigh": POTTS,
    "potts/neighonly": POTTS,
    "diffusion off hop": "exclusion",
    "diffusion linear hop": "kawasaki",
}
# By app_style. With a solver, all three have the moves `neighbour`.
SWEPT_MOVES = {"potts": "any", "potts/neigh": "neighbour", "potts/neighonly": "distinct"}
TIME_UNITS = {"exclusion": "hop_rate"}  # a kind's only rate, which SPPARKS takes to be 1
WITHOUT_ENERGY = ("exclusion",)  # their `energy` is 0 on any lattice


def model_keys(app_style: str, states: int, temperature: float, is_swept: bool) -> Keys:
    """Translates an application into the keys of a study's `model`."""
    kind = KINDS[app_style]
    if kind in TIME_UNITS:
        return {"kind": kind, TIME_UNITS[kind]: 1}
    if kind == POTTS:
        moves = SWEPT_MOVES[app_style] if is_swept else "neighbour"
        return {"kind": kind, "states": states, "moves": moves, "temperature": temperature}
    return {"kind": kind, "temperature": temperature}


def sweeps_per_time(kind: str, parameters: Mapping[str, Any], coordination: int) -> float | None:
    """SPPARKS makes so many attempts at a site in unit time, unless it cannot sweep the model."""
    if kind == POTTS:
        return parameters["states"] if parameters["moves"] == "any" else coordination
    return {"ising": 2, "kawasaki": coordination}.get(kind)


def site_energies(kind: str, states: Array, unlike_neighbours: Array) -> Array:
    """Gives the `energy` that SPPARKS dumps for each site."""
    if kind in WITHOUT_ENERGY:
        return np.zeros(len(states))
    return np.where(states, unlike_neighbours, 0) if kind == "kawasaki" else unlike_neighbours
