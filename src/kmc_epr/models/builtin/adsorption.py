"""Adsorption and Arrhenius desorption; the defaults are those of arXiv:1605.02375."""

from math import exp
from typing import Any

from kmc_epr.models.definition import Model

model = Model(
    states=["empty", "occupied"],
    parameters={"c1": 1.0, "c2": 1.0, "beta": 2.0, "J0": 0.3, "h": 0.9},
    non_negative=["c1", "c2"],
)


@model.move("empty", "occupied")
def adsorb(site: Any, p: Any) -> float:
    return p.c1


@model.move("occupied", "empty")
def desorb(site: Any, p: Any) -> float:
    return p.c2 * exp(-p.beta * (p.J0 * site.count("occupied") + p.h))
