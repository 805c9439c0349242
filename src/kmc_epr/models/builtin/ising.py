"""Metropolis spin flips with one unit of energy per unlike bond, as in SPPARKS."""

from math import exp
from typing import Any

from kmc_epr.models.definition import Model

model = Model(states=["down", "up"], parameters={"temperature": 2.0}, non_negative=["temperature"])


@model.move("down", "up")
@model.move("up", "down")
def flip(site: Any, p: Any) -> float:
    rise = site.coordination - 2 * site.count(site.becomes)
    if rise <= 0:
        return 1.0
    return exp(-rise / p.temperature) if p.temperature > 0 else 0.0
