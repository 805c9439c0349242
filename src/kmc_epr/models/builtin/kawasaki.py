"""Metropolis hops of particles that attract each other, as in SPPARKS's linear diffusion."""

from math import exp
from typing import Any

from kmc_epr.models.definition import Model

model = Model(
    states=["empty", "occupied"], parameters={"temperature": 2.0}, positive=["temperature"]
)


@model.pair_move(("occupied", "empty"), ("empty", "occupied"))
def hop(origin: Any, target: Any, p: Any) -> float:
    # After the hop, the origin is one more empty neighbour of the target.
    rise = target.count("empty") + 1 - origin.count("empty")
    return exp(-2 * max(rise, 0) / p.temperature)
