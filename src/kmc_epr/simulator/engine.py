"""What a chain asks of an engine."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.splitting.system import System


class Counts(NamedTuple):
    events: int
    by_move: Array  # [frame, declared move]: since the frame before; no columns unless asked for


def new_tallies(system: System, counts_moves: bool, threads: int, frames: int) -> Array:
    """[thread, frame, declared move]"""
    return np.zeros((threads, frames, system.rates.move_count if counts_moves else 0), np.int64)


class Engine(ABC):
    @abstractmethod
    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        """Take over a frame, with fresh random streams."""

    @abstractmethod
    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        """Make whole steps of the system's Δt, and copy the frame into each row in turn."""

    @abstractmethod
    def run_window(self, colour: int, duration: float, out: Array) -> Counts:
        """Run one colour for any time, and copy the frame."""


class Dynamics(ABC):
    """A model's moves on one grid."""

    @abstractmethod
    def propensities(self, frame: Array, sites: Array) -> Array:
        """The total rate of the moves that start at each of these positions."""
