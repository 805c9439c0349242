"""The three-state Potts model: Metropolis moves, with one unit of energy per unlike bond."""

from itertools import permutations
from math import exp

from kmc_epr import Model

COLOURS = ["red", "green", "blue"]

model = Model(states=COLOURS, parameters={"temperature": 2.0}, non_negative=["temperature"])


def recolour(site, p):
    rise = site.count(site.state) - site.count(site.becomes)
    if rise <= 0:
        return 1
    return exp(-rise / p.temperature) if p.temperature > 0 else 0


for old, new in permutations(COLOURS, 2):
    model.move(old, new)(recolour)
