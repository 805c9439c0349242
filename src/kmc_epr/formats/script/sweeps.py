"""The clock of SPPARKS's `sweep random`."""

from collections.abc import Mapping
from typing import Any

from kmc_epr.models.potts import POTTS


def sweeps_per_time(kind: str, parameters: Mapping[str, Any], coordination: int) -> float | None:
    """The attempts that it makes at a site in unit time; None for a model that it lacks."""
    if kind == POTTS:
        return parameters["states"] if parameters["moves"] == "any" else coordination
    return {"ising": 2, "kawasaki": coordination}.get(kind)
