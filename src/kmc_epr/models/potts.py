"""The Potts model with any number of states, as in SPPARKS.

A site's energy is its number of unlike neighbours, and a move has the rate min(1, exp(−ΔE/T)). The
states are interchangeable, so a rate depends on two counts alone: the site's neighbours in the new
state, and those in the old one.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.models.rates import Rates

POTTS = "potts"
MOVES = ("neighbour", "any")
DEFAULTS: dict[str, float | str | None] = {"states": 100, "temperature": 0.0, "moves": "neighbour"}


@dataclass(frozen=True)
class PottsRates(Rates):
    count: int  # of the states
    temperature: float
    moves: str  # to each distinct state among a site's neighbours, or to any other state
    coordination: int  # the most neighbours that a site has

    states = ()
    hop_owner = "origin"
    sites_interact = True
    has_pair_moves = False
    move_groups = (("rate_flip", (0,)),)
    conflict_bonds = 1

    @cached_property
    def by_counts(self) -> Array:
        """[neighbours in the new state, neighbours in the old one]"""
        new, old = np.indices((self.coordination + 1,) * 2)
        rise = np.maximum(old - new, 0)
        rates = np.exp(-rise / self.temperature) if self.temperature else np.where(rise, 0.0, 1.0)
        if self.moves == "neighbour":
            rates[0] = 0.0
        return rates

    @property
    def state_count(self) -> int:
        return self.count

    @property
    def moves_in_any_order(self) -> bool:
        return bool(self.by_counts.all())

    @property
    def violation(self) -> str | None:
        """How it breaks detailed balance, if it does."""
        if self.moves == "neighbour":
            return "a site cannot go back to a state that none of its neighbours has"
        return None if self.moves_in_any_order else "a move that lowers the energy is never undone"

    @property
    def most_site_rate(self) -> float:
        others = self.count - 1
        return float(min(others, self.coordination) if self.moves == "neighbour" else others)

    @property
    def largest_rate(self) -> float:
        """All of a site's moves count as one, since they differ in the label alone."""
        return self.most_site_rate

    @property
    def smallest_rate(self) -> float:
        return float(self.by_counts[self.by_counts > 0].min())

    @cached_property
    def fingerprint(self) -> str:
        process = (POTTS, self.count, float(self.temperature), self.moves, self.coordination)
        return hashlib.sha256(repr(process).encode()).hexdigest()
