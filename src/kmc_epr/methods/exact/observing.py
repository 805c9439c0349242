"""The observables of whole laws, in plain NumPy, so that they check the kernels."""

from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.profile import unit_cell_bins
from kmc_epr.methods.exact.matrices import gathered
from kmc_epr.methods.exact.state_space import StateSpace
from kmc_epr.methods.observables import (
    BIAS_PREFIX,
    DENSITY_PROFILE,
    ENERGY,
    ENERGY_PROFILE,
    PROFILES,
    bond_ends,
    edge_values,
)
from kmc_epr.methods.protocol import Samples, measurable
from kmc_epr.methods.registry import extra_observables
from kmc_epr.simulator.system import System


def state_values(system: System, states: Array) -> Samples:
    """Each observable of each of [state, site], by the name of its trace."""
    lattice, partition, (near, far) = system.lattice, system.profiled[0], bond_ends(system.lattice)
    unlike = (states[:, near] != states[:, far]) @ np.eye(lattice.sites)[near]
    in_bin = np.repeat(unit_cell_bins(partition).ravel(), lattice.basis)
    averaging = np.eye(in_bin.max() + 1)[in_bin] / np.bincount(in_bin)
    values = {ENERGY: unlike.mean(axis=1)}
    for observables in (measurable(system.rates).observables(), *extra_observables(system.extras)):
        values |= observables.of_states(lattice, states)
    profiles = {ENERGY_PROFILE: unlike @ averaging}
    if PROFILES[DENSITY_PROFILE] in values:
        profiles[DENSITY_PROFILE] = (states != 0) @ averaging
    return values | edge_values(profiles, partition)


def moves_in_split_step(system: System, space: StateSpace) -> Array:
    """How often each move is expected to happen in a step, as [start state, declared move]."""

    @cache
    def in_windows(left: tuple[int, ...]) -> Array:
        if not left:
            return np.zeros_like(space.move_rates[0])
        choices = []
        for first in left if system.scheme.shuffled else left[:1]:
            colour, share = windows[first]
            rest = () if system.scheme.runs_one else tuple(n for n in left if n != first)
            later = in_windows(rest)
            income = space.move_rates[colour]
            choices.append(gathered(space.rates[colour], share * system.dt, income, later))
        return np.mean(choices, axis=0)

    windows = system.scheme.windows(system.partition.colour_count)
    return in_windows(tuple(range(len(windows))))


def observed(system: System, states: Array, laws: Array, move_rates: Array) -> dict[str, float]:
    """The observables and their biases. Both arrays have a split and then a serial row."""
    both = {name: laws @ values for name, values in state_values(system, states).items()}
    for name, moves in system.rates.move_groups:
        both[name] = move_rates[:, moves].sum(axis=1) / system.lattice.sites
    return with_biases(both)


def with_biases(both: Mapping[str, Iterable[float]]) -> dict[str, float]:
    """From each observable's split and serial value."""
    found = {name: float(split) for name, (split, _) in both.items()}
    return found | {
        BIAS_PREFIX + name: float(split - serial) for name, (split, serial) in both.items()
    }
