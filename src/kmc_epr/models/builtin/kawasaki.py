"""Metropolis hops of particles that attract each other, as in SPPARKS's linear diffusion."""

from math import exp
from typing import Any

from kmc_epr.models.definition import Model

model = Model(
    states=["empty", "occupied"], parameters={"temperature": 2.0}, non_negative=["temperature"]
)


@model.pair_move(("occupied", "empty"), ("empty", "occupied"))
def hop(origin: Any, target: Any, p: Any) -> float:
    # After the hop, the origin is one more empty neighbour of the target.
    rise = target.count("empty") + 1 - origin.count("empty")
    if rise <= 0:
        return 1.0
    return exp(-2 * rise / p.temperature) if p.temperature > 0 else 0.0
