"""The rates of the Potts model: min(1, exp(−ΔE/T)), with one unit of energy per unlike bond."""

import hashlib
from collections.abc import Iterator
from math import exp, log

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.simulator.rates import Balance, Rates, Transitions


class PottsRates(Rates):
    """`moves` go to each state that a `neighbour` has, or to `any` other state.

    `distinct` has the moves of `neighbour`, but a site's z attempts in unit time are shared among
    the k states of its unlike neighbours, so each rate is z/k times that in `by_counts`.
    """

    states, hop_owner, move_groups = (), "origin", (("rate_flip", (0,)),)
    state_type, stored_bytes = np.uint32, 2
    has_labels = sites_interact = True
    has_pair_moves = pair_reads_neighbours = False
    conflict_bonds = slots_per_site = 1

    def __init__(self, state_count: int, temperature: float, moves: str, coordination: int) -> None:
        self.state_count, self.temperature, self.moves = state_count, temperature, moves
        self.coordination = coordination  # the most neighbours that a site has
        new, old = np.indices((coordination + 1,) * 2)
        rise = np.maximum(old - new, 0)
        # [neighbours in the new state, neighbours in the old one]
        self.by_counts = np.exp(-rise / temperature) if temperature else np.where(rise, 0.0, 1.0)
        targets = state_count - 1
        if moves != "any":
            self.by_counts[0], targets = 0.0, min(targets, coordination)
        self.shared_attempts = coordination if moves == "distinct" else 0
        self.fastest_move = float(self.shared_attempts or 1)
        # All of a site's moves count as one, since they differ in the label alone.
        self.largest_rate = self.most_site_rate = max(float(targets), self.fastest_move)
        self.smallest_rate = float(self.by_counts[self.by_counts > 0].min())
        self.moves_in_any_order = bool(self.by_counts.all())
        process = ("potts", state_count, float(temperature), moves, coordination)
        self.fingerprint = hashlib.sha256(repr(process).encode()).hexdigest()

    def balance(self, lattice: Lattice, is_custom: bool) -> Balance:
        if self.moves != "any":
            return Balance(
                False, "a site cannot go back to a state that none of its neighbours has"
            )
        if not self.moves_in_any_order:
            return Balance(False, "a move that lowers the energy is never undone")
        return Balance(False, None)

    def engine_costs(self, lattice: Lattice, dt: float, mean_rate: float) -> dict[str, float]:
        directions = len(lattice.unit_cell.offsets)
        event = 35e-9 + 1e-9 * directions
        event *= 1 + self.shared_attempts / 4  # more attempts fail, and each counts the states
        return {"rejection_free": lattice.sites * mean_rate * event}

    def expected_rate(self, duration: float) -> float:
        """From a random start there is a burst while grains form; then their boundaries move."""
        z, temperature = self.coordination, self.temperature
        foreign = self.state_count - 1 if self.moves == "any" else 0
        if foreign and temperature > z / 4 / log(1 + self.state_count**0.5):  # too hot for grains
            return 1.5 * foreign
        heat = exp(-z / 6 / temperature) if temperature else 0.0
        burst = (6 + 3 * foreign / z) * z / (2 + z * duration)  # it fades as lone sites join
        return burst + (1.5 + z * heat) / duration**0.5 + (foreign + 0.7 * z) * heat**3

    def transitions(self, lattice: Lattice, configurations: Array) -> Iterator[Transitions]:
        for site, others in enumerate(lattice.neighbour_table()):
            around, old = configurations[:, others[others != MISSING]], configurations[:, site]
            alike = (around == old[:, None]).sum(axis=1)
            scale = 1.0
            if self.shared_attempts:
                present = sum((around == x).any(axis=1) for x in range(self.state_count))
                scale = self.shared_attempts / np.maximum(present - (alike > 0), 1)
            for new in range(self.state_count):
                rates = scale * self.by_counts[(around == new).sum(axis=1), alike]
                rows = np.flatnonzero((rates > 0) & (old != new))
                targets, zeros = configurations[rows], np.zeros_like(rows)
                targets[:, site] = new
                yield Transitions(rows, rates[rows], targets, site, site, zeros, zeros)
