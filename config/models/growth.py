"""Submonolayer growth: atoms land, and hop until they touch another. With one own observable."""

import numpy as np

import kmc_epr

model = kmc_epr.Model(
    states=["empty", "atom"],
    parameters={"flux": 1.0, "hop": 1000.0},
    non_negative=["flux", "hop"],
)


@model.move("empty", "atom")
def deposit(site, p):
    return p.flux


@model.pair_move(("atom", "empty"), ("empty", "atom"))
def hop(origin, target, p):
    return 0 if origin.count("atom") else p.hop


@kmc_epr.observable
def monomers(states):
    """Atoms with no neighbour, per site."""
    neighbours = sum(np.roll(states, shift, axis) for shift in (-1, 1) for axis in (0, 1))
    return np.mean((states == 1) & (neighbours == 0))
