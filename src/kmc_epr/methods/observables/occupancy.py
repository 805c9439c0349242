"""The observables of a model with named states, of which the first counts as empty."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.methods.observables import (
    DENSITY_PROFILE,
    ENERGY,
    SIZE_TRACE,
    bond_ends,
    cluster_sizes,
    profile_traces,
)
from kmc_epr.methods.protocol import Observables, Observer, Quantity, Samples, Trace
from kmc_epr.simulator.system import System


class Occupancy(Observables):
    def __init__(self, states: tuple[str, ...]) -> None:
        self._counted = states if len(states) > 2 else ()  # of two, the coverage tells all

    def quantities(self) -> list[Quantity]:
        plain = [Quantity(name, name) for name in ("coverage", ENERGY, "correlation")]
        numbered = enumerate(self._counted)
        return plain + [Quantity(f"fraction_{state}", f"fraction_{n}") for n, state in numbered]

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), *profile_traces(DENSITY_PROFILE, system)]

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.observables.counting import Counter, ProfileCounter

        count = Counter(system)
        if not system.is_serial:
            return count
        profiles = ProfileCounter(system, DENSITY_PROFILE, of_energy=False)
        return lambda frames: count(frames) | profiles(frames)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        filled, (near, far) = states != 0, bond_ends(lattice)
        coverage, both = filled.mean(axis=1), (filled[:, near] & filled[:, far]).mean(axis=1)
        fractions = {f"fraction_{n}": (states == n).mean(axis=1) for n in range(len(self._counted))}
        return {"coverage": coverage, "correlation": both - coverage**2} | fractions


# ── Islands: the sets of occupied sites that bonds connect. A lone site is one too.


class Islands(Observables):
    """An empty lattice has an `island_size` of 0."""

    def quantities(self) -> list[Quantity]:
        return [Quantity(name, name) for name in ("islands", "island_size")]

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), SIZE_TRACE]

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.observables.counting import IslandCounter

        return IslandCounter(system)

    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        filled = states != 0
        islands = (filled / cluster_sizes(lattice, filled)).sum(axis=1)
        sizes = filled.sum(axis=1) / np.maximum(islands, 1)
        return {"islands": islands / lattice.sites, "island_size": sizes}
