"""What a chain asks of an engine."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.random import new_streams
from kmc_epr.simulator.lists import Lists, empty_lists
from kmc_epr.simulator.windows import Windows, one_window, windows_of
from kmc_epr.splitting.system import System


class Counts(NamedTuple):
    events: int
    by_move: Array  # [frame, declared move]: since the frame before; no columns unless asked for


def new_tallies(system: System, move_of: Array | None, threads: int, frames: int) -> Array:
    """[thread, frame, declared move]. A `move_of` of None compiles the counting away."""
    return np.zeros((threads, frames, 0 if move_of is None else system.rates.move_count), np.int64)


class Engine(ABC):
    """A `hazard` is an exponential variate of mean 1."""

    @abstractmethod
    def begin(self, frame: Array, seed: np.random.SeedSequence, hazard: float) -> None:
        """Take over a frame, with fresh random streams."""

    @abstractmethod
    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        """Make whole steps of the system's Δt, and copy the frame into each row in turn."""

    @abstractmethod
    def run_window(self, colour: int, duration: float, out: Array, hazard: float) -> Counts:
        """Run one colour for any time, and copy the frame."""


class Selection(Engine):
    """What the engines with lists share. They are driven by one exponential clock."""

    def __init__(self, system: System, lists: Lists) -> None:
        self._system, self._lists = system, lists

    @abstractmethod
    def _list_all(self) -> None: ...

    @abstractmethod
    def _run(self, windows: Windows, dt: float, frames: Array, steps_per_frame: int) -> Counts: ...

    def begin(self, frame: Array, seed: np.random.SeedSequence, hazard: float) -> None:
        self._frame, self._windows = frame, windows_of(self._system)
        self._clock = (new_streams(seed, 1)[0], np.array([hazard]))
        empty_lists(self._lists)
        self._list_all()

    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        return self._run(self._windows, self._system.dt, frames, steps_per_frame)

    def run_window(self, colour: int, duration: float, out: Array, hazard: float) -> Counts:
        # What is left of the last hazard has been weighed against all colours, so it is not reused.
        self._clock[1][0] = hazard
        return self._run(one_window(colour, duration), duration, out[None], 1)
