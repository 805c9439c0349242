"""The states from which chains start."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.reading import last_frame
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.study.point import Point, changed_since_planning, digest

NAMED_STARTS = ("full", "empty", "random")
SHUFFLED_BLOCK = 2**15


def _shuffled(counts: tuple[int, ...], random: np.random.Generator) -> Array:
    """A uniformly random order of so many of each state, dealt in blocks that fit the cache."""
    left, states = np.array(counts), np.empty(sum(counts), np.uint8)
    for first in range(0, len(states), SHUFFLED_BLOCK):
        dealt = random.multivariate_hypergeometric(left, min(SHUFFLED_BLOCK, left.sum()))
        left -= dealt
        block = random.permutation(np.repeat(np.arange(len(counts)), dealt))
        states[first : first + len(block)] = block
    return states


def named_counts(label: str, sites: int, states: int, particles: int | None) -> tuple[int, ...]:
    """The sites in each state, for one of NAMED_STARTS."""
    if label != "random":
        only = 1 if label == "full" else 0
        return tuple(sites if state == only else 0 for state in range(states))
    # Even shares, so that all chains agree on whatever the moves conserve.
    filled = sites - sites // states if particles is None else particles
    return (sites - filled, *(len(range(n, filled, states - 1)) for n in range(states - 1)))


def count_states(states: Array, count: int) -> tuple[int, ...]:
    return tuple(int(np.count_nonzero(states == state)) for state in range(count))


def random_states(
    lattice: Lattice, count: int, particles: int | None, entropy: int | list[int]
) -> Array:
    counts = named_counts("random", lattice.sites, count, particles)
    return _shuffled(counts, np.random.default_rng(entropy)).reshape(lattice.state_shape)


@dataclass(frozen=True)
class Start:
    label: str  # one of NAMED_STARTS, or the file as the study names it
    file: str | None = None
    values: tuple[int, ...] | None = None  # the file's value for each state
    content: str | None = None  # a digest of the file's states

    def states(self, point: Point, entropy: int | list[int] = 0) -> Array:
        """The lattice's states. `entropy` seeds a random start."""
        lattice, count = point.lattice, len(point.model().states)
        if self.file:
            states = last_frame(Path(self.file), lattice, count, self.values)
            if digest(states.tobytes()) != self.content:
                raise changed_since_planning(self.file)
            return states
        if self.label == "random":
            return random_states(lattice, count, point.particles, entropy)
        counts = named_counts(self.label, lattice.sites, count, point.particles)
        return np.full(lattice.state_shape, np.argmax(counts), np.uint8)
