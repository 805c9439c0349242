"""The `energy` and `propensity` that SPPARKS would dump for a model, and the model that fits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import exp, log
from typing import Any, Self

import numpy as np
from scipy import optimize

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.applications import mistakable_models, site_energies
from kmc_epr.formats.spparks import ENERGY, PROPENSITY
from kmc_epr.formats.stated_geometry import look_alikes, settings_of
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition
from kmc_epr.models.loading import load_model
from kmc_epr.models.model_file import ModelFile
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.rates import Rates
from kmc_epr.snapshots.ranks import ranks_explaining

AGREEMENT = 1e-3  # it forgives a temperature that was typed with fewer digits
TEMPERATURES = (1e-2, 1e3)  # between which one that fits is sought


def _unlike_neighbours(states: Array, lattice: Lattice) -> Array:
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
    """Marks the sites whose values differ. A NaN states nothing."""
    return np.abs(stated - expected) > AGREEMENT * expected + np.finfo(float).tiny


def common_factor(stated: Array, expected: Array) -> float | None:
    """Returns the ratio of the two at a typical site."""
    moving = (stated > 0) & (expected > 0)
    return float(np.median(stated[moving] / expected[moving])) if moving.any() else None


@dataclass(frozen=True)
class Hypothesis:
    """It holds that this model, on this lattice, made one column of a dump."""

    column: str
    kind: str
    model: ModelFile
    parameters: dict[str, Any]
    lattice: Lattice
    factor: float = 1.0  # on all rates

    @cached_property
    def rates(self) -> Rates:
        return self.model.rates(tuple(self.parameters.items()), self.lattice, "origin")

    @property
    def temperature(self) -> float | None:
        """No energy depends on it, and a user's parameter of that name may mean anything."""
        is_known = self.column == PROPENSITY and self.kind != "custom"
        return self.parameters.get("temperature") if is_known else None

    @property
    def reach(self) -> int:
        """A site's value depends on sites up to so many bonds away."""
        return 2 if self.column == PROPENSITY and self.rates.pair_reads_neighbours else 1

    def with_parameters(self, **values: Any) -> Self:
        return replace(self, parameters=self.parameters | values)

    def expected(self, states: Array) -> Array:
        """Works out the column's value at each site."""
        if self.column == ENERGY:
            unlike = _unlike_neighbours(states, self.lattice)
            return site_energies(self.kind, states.ravel(), unlike)
        grid, sites = _grid_and_sites(self.lattice, self.model.has_labels)
        return self.factor * self.rates.dynamics(grid).propensities(grid.pack(states), sites)

    def _fitting_temperature(self, states: Array, stated: Array) -> float:
        """Finds the one at which the commonest wrong value is right, or else gives 0."""
        wrong = np.flatnonzero(differs(stated, expected := self.expected(states)))
        pairs = np.column_stack([stated, expected])[wrong]
        _, firsts, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
        site = wrong[firsts[counts.argmax()]]

        def excess(logarithm: float) -> float:
            other = self.with_parameters(temperature=exp(logarithm))
            return other.expected(states)[site] - stated[site]

        low, high = map(log, TEMPERATURES)
        if not excess(low) < 0 < excess(high):
            return 0.0
        return float(f"{exp(optimize.brentq(excess, low, high, xtol=1e-6)):.5g}")

    def _alternatives(self, states: Array, stated: Array) -> Iterator[tuple[str, Self]]:
        if self.column == PROPENSITY and (factor := common_factor(stated, self.expected(states))):
            words = f"rates {factor:.4g} times the model's, as with another unit of time"
            yield words, replace(self, factor=factor)
        if self.temperature is not None:
            found = self._fitting_temperature(states, stated)
            yield f"model.temperature: {found:g}", self.with_parameters(temperature=found)
        for other in look_alikes(self.lattice):
            yield settings_of(other, self.lattice), replace(self, lattice=other)
        for words, kind, values in mistakable_models(self.kind, self.rates.state_count):
            model = load_model(kind)
            kept = {name: self.parameters.get(name, x) for name, x in model.defaults.items()}
            yield words, replace(self, kind=kind, model=model, parameters=kept | values)

    def what_fits(self, states: Array, stated: Array) -> str | None:
        """Names the single change that fits every site, or else all but some at ranks' edges."""
        fewest, best = differs(stated, self.expected(states)).sum() / 2, None
        for words, other in self._alternatives(states, stated):
            try:
                wrong = np.flatnonzero(differs(stated, other.expected(states)))
            except KmcEprError:  # a user's model need not work on another lattice
                continue
            if not len(wrong):
                return words
            if len(wrong) < fewest and ranks_explaining(self.lattice, wrong, self.reach):
                fewest, best = len(wrong), words
        return best
