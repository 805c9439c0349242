"""A model on a lattice, and the `energy` and `propensity` that SPPARKS would write for it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.listing import ENERGY
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.partition import Partition
from kmc_epr.kernels.grid import Grid
from kmc_epr.models.model_file import ModelFile, Parameters
from kmc_epr.models.potts import POTTS
from kmc_epr.rates.protocol import Rates

KINDS_WITH_ENERGY = ("ising", POTTS, "kawasaki", "exclusion")  # those that SPPARKS has
AGREEMENT = 1e-3  # it forgives a temperature that was typed with fewer digits


def unlike_neighbours(states: Array, lattice: Lattice) -> Array:
    """[site]"""
    states = states.reshape(*lattice.shape, lattice.basis)
    counts, axes = np.zeros(states.shape, np.uint8), tuple(range(lattice.dimension))
    for basis, bonds in enumerate(lattice.unit_cell.bonds):
        for _, shift, target in bonds:
            unlike = states[..., basis] != np.roll(states[..., target], np.negative(shift), axes)
            for axis in axes:
                if shift[axis] and not lattice.periodic[axis]:
                    np.moveaxis(unlike, axis, 0)[0 if shift[axis] < 0 else -1] = False
            counts[..., basis] += unlike
    return counts.ravel()


@lru_cache(maxsize=8)
def _grid_and_sites(lattice: Lattice, has_labels: bool) -> tuple[Grid, Array]:
    grid = Grid(Partition.uncut(lattice), 2, has_labels)
    return grid, grid.positions(np.ones(lattice.shape, bool))


def differs(stated: Array, expected: Array) -> Array:
    """[site]. A NaN states nothing."""
    return np.abs(stated - expected) > AGREEMENT * expected + np.finfo(float).tiny


@dataclass(frozen=True)
class Hypothesis:
    kind: str
    model: ModelFile
    parameters: Parameters
    lattice: Lattice

    @cached_property
    def rates(self) -> Rates:
        return self.model.rates(self.parameters, self.lattice, "origin")

    @property
    def temperature(self) -> float | None:
        """Of a built-in model. A user's parameter of that name may mean anything."""
        return None if self.kind == "custom" else dict(self.parameters).get("temperature")

    def with_parameters(self, **values: Any) -> Self:
        return replace(self, parameters=tuple((dict(self.parameters) | values).items()))

    def reach(self, column: str) -> int:
        """The most bonds from a site to one that its value depends on."""
        return 2 if column != ENERGY and self.rates.pair_reads_neighbours else 1

    def expected(self, column: str, states: Array) -> Array:
        """[site]"""
        return self._energy(states) if column == ENERGY else self._propensity(states)

    def _energy(self, states: Array) -> Array:
        if self.kind == "exclusion":
            return np.zeros(states.size)
        unlike = unlike_neighbours(states, self.lattice)
        return np.where(states.ravel(), unlike, 0) if self.kind == "kawasaki" else unlike

    def _propensity(self, states: Array) -> Array:
        grid, sites = _grid_and_sites(self.lattice, self.model.has_labels)
        return self.rates.dynamics(grid).propensities(grid.pack(states), sites)
