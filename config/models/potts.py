"""The three-state Potts model: Metropolis moves, with one unit of energy per unlike bond."""

from itertools import permutations
from math import exp

from kmc_epr import Model

COLOURS = ["red", "green", "blue"]

model = Model(states=COLOURS, parameters={"temperature": 2.0}, positive=["temperature"])


def recolour(site, p):
    rise = site.count(site.state) - site.count(site.becomes)
    return exp(-max(rise, 0) / p.temperature)


for old, new in permutations(COLOURS, 2):
    model.move(old, new)(recolour)
