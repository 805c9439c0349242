"""The states from which chains start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.simulator.rates import Rates
from kmc_epr.study.point import Point

INDEPENDENT, UNIQUE = "independent", "unique"
NAMED_STARTS = ("full", "empty", "random", INDEPENDENT, UNIQUE)
SHUFFLED_BLOCK = 2**15


def _shuffled(counts: tuple[int, ...], random: np.random.Generator) -> Array:
    """Deals so many of each state in a uniformly random order, in blocks that fit the cache."""
    left, states = np.array(counts), np.empty(sum(counts), np.uint8)
    for first in range(0, len(states), SHUFFLED_BLOCK):
        dealt = random.multivariate_hypergeometric(left, min(SHUFFLED_BLOCK, left.sum()))
        left -= dealt
        block = random.permutation(np.repeat(np.arange(len(counts)), dealt))
        states[first : first + len(block)] = block
    return states


def named_counts(label: str, sites: int, states: int, particles: int | None) -> tuple[int, ...]:
    """Counts a named start's sites in each state. For an independent start it is a guess."""
    if label in ("full", "empty"):
        only = 1 if label == "full" else 0
        return tuple(sites if state == only else 0 for state in range(states))
    # Even shares, so that all chains agree on whatever the moves conserve.
    filled = sites - sites // states if particles is None else particles
    return (sites - filled, *(len(range(n, filled, states - 1)) for n in range(states - 1)))


def count_states(states: Array, names: Sequence[str]) -> tuple[int, ...]:
    """Counts the sites in each named state."""
    return tuple(int(np.count_nonzero(states == state)) for state in range(len(names)))


def random_states(
    lattice: Lattice, rates: Rates, particles: int | None, entropy: int | list[int]
) -> Array:
    random = np.random.default_rng(entropy)
    if rates.has_labels:
        return random.integers(rates.state_count, size=lattice.state_shape, dtype=np.uint32)
    counts = named_counts("random", lattice.sites, rates.state_count, particles)
    return _shuffled(counts, random).reshape(lattice.state_shape)


def _arrangements(counts: tuple[int, ...]) -> Iterator[Array]:
    """Yields every order of so many of each state."""
    if len(counts) == 1:
        yield np.zeros(counts[0], np.uint8)
        return
    for rest in _arrangements(counts[:-1]):
        for places in combinations(range(sum(counts)), counts[-1]):
            states = np.full(sum(counts), len(counts) - 1, np.uint8)
            states[np.delete(np.arange(len(states)), list(places))] = rest
            yield states


@dataclass(frozen=True)
class Start:
    label: str  # a named start, the file as the study names it, or the name of an array
    file: str | None = None
    values: tuple[int, ...] | None = None  # the file's value for each state
    content: str | None = None  # a digest of the file's states, or of the shares
    shares: tuple[float, ...] | None = None  # of the first states, if INDEPENDENT; else all alike
    given_states: Array | None = field(default=None, compare=False, repr=False)  # of a file

    def states(self, point: Point, entropy: int | list[int] = 0) -> Array:
        """Returns the lattice's states. `entropy` seeds a random start."""
        lattice, rates = point.lattice, point.rates()
        if self.file:
            assert self.given_states is not None
            return self.given_states.copy()
        if self.label == "random":
            return random_states(lattice, rates, point.particles, entropy)
        if self.label == INDEPENDENT:
            count = len(self.shares) if self.shares else rates.state_count
            return np.random.default_rng(entropy).choice(count, lattice.state_shape, p=self.shares)
        if self.label == UNIQUE:
            return np.arange(lattice.sites, dtype=np.uint32).reshape(lattice.state_shape)
        return np.full(lattice.state_shape, self.label == "full", np.uint8)

    def law(self, point: Point) -> tuple[Array, Array]:
        """Lists all that it can give on a small lattice, as [start, site], and their chances."""
        sites, rates = point.lattice.sites, point.rates()
        if self.file or self.label not in ("random", INDEPENDENT):
            return self.states(point).reshape(1, sites), np.ones(1)
        if self.label == "random" and not rates.has_labels:
            counts = named_counts("random", sites, rates.state_count, point.particles)
            every = np.array(list(_arrangements(counts)))
            return every, np.full(len(every), 1 / len(every))
        shares = np.array(self.shares or [1 / rates.state_count] * rates.state_count)
        every = np.indices((len(shares),) * sites).reshape(sites, -1).T
        return every, shares[every].prod(axis=1)


def mixed_law(starts: tuple[Start, ...], point: Point) -> tuple[Array, Array]:
    """Returns the law of an even mixture of starts, with each lattice once."""
    states, chances = map(np.concatenate, zip(*(start.law(point) for start in starts), strict=True))
    distinct, numbers = np.unique(states, axis=0, return_inverse=True)
    return distinct, np.bincount(numbers, chances) / len(starts)
