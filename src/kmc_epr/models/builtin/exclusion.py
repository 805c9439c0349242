"""Particles that hop to empty neighbours, by default at rate 1/z."""

from typing import Any

from kmc_epr.models.definition import Model

model = Model(states=["empty", "occupied"], parameters={"hop_rate": None}, positive=["hop_rate"])


@model.pair_move(("occupied", "empty"), ("empty", "occupied"))
def hop(origin: Any, target: Any, p: Any) -> float:
    return 1 / origin.coordination if p.hop_rate is None else p.hop_rate
