"""One trajectory, run in legs.

Each leg chooses its engine and draws fresh random streams. Waiting times have no memory, so this
is exact, and a `Bookmark` between two legs is all that a checkpoint needs.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.engine import Counts, Engine, Simulation
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.selection import Selection
from kmc_epr.simulator.system import System
from kmc_epr.simulator.thinning import Thinning
from kmc_epr.simulator.tuning import least_cost

ENGINES: dict[str, type[Engine]] = {"thinning": Thinning, "rejection_free": Selection}
BATCH_BYTES = 2**20
LEG_SECONDS = 0.5
LEG_SECONDS_PER_SLOT = 100e-9  # ten times the cost of listing the moves
FIRST_LEG_ATTEMPTS = 4.0  # per slot
LEG_GROWTH = 30  # a leg may last so many times as long as all before it


@dataclass
class Bookmark:
    """How far a chain has come."""

    frame: Array
    leg: int = 0
    step: int = 0  # for a chain of timed.py, the sample
    events: int = 0
    moves: list[int] = field(default_factory=list)  # the events of each declared move, if counted
    # For a chain of timed.py:
    time: float = 0.0
    step_length: float = 0.0  # of the next step, under SPPARKS's rule
    steps_taken: float = 0.0

    def add(self, counts: Counts) -> Array:
        """Add an engine's counts. Returns the moves so far, as [frame, declared move]."""
        self.events += counts.events
        if not counts.by_move.size:
            return counts.by_move
        so_far = counts.by_move.cumsum(axis=0) + np.array(self.moves or 0)
        self.moves = so_far[-1].tolist()
        return so_far


class Batch(NamedTuple):
    """Some samples of a chain, whose frames the next batch overwrites."""

    frames: Array
    moves: Array  # [frame, declared move]: since time 0; no columns unless they are counted
    steps: Array | None = None  # [frame, (step_length, steps_taken)], under SPPARKS's rule


class Chain:
    """A chain of equal steps. `follow` turns it to another trajectory of its system."""

    def __init__(
        self,
        system: System,
        entropy: list[int],
        bookmark: Bookmark,
        threads: int,
        pool: Executor,
        counts_moves: bool = False,
    ) -> None:
        self._system, grid = system, grid_for(system)
        self._simulation = Simulation(system, grid, threads, pool, counts_moves)
        self._dynamics = system.rates.dynamics(grid)
        batch = max(BATCH_BYTES // grid.frame_bytes, min(threads, 8))
        self._frames = np.empty((batch, grid.size), grid.dtype)
        self.follow(entropy, bookmark)

    def follow(self, entropy: list[int], bookmark: Bookmark) -> None:
        self._entropy, self.bookmark = entropy, bookmark

    def _seed_of_leg(self, purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(self.bookmark.leg, purpose))

    def begin_engine(self) -> tuple[Engine, float]:
        """The engine for this leg, ready to run, and the mean rate per slot that it meets."""
        system, frame, seed = self._system, self.bookmark.frame, self._seed_of_leg(0)
        if (mean_rate := self._dynamics.mean_rate(frame)) is None:
            selection = self._simulation.begin(Selection, frame, seed)
            return selection, selection.draw_rate / system.slots
        costs = system.rates.engine_costs(system.lattice, system.dt, mean_rate)
        cheapest = ENGINES[min(costs, key=costs.__getitem__)]
        return self._simulation.begin(cheapest, frame, seed), mean_rate

    def _begin_leg(self, elapsed: float) -> tuple[Engine, float]:
        """The engine, and the time after which to choose again."""
        system = self._system
        engine, mean_rate = self.begin_engine()
        cost = least_cost(system, mean_rate)
        # Early legs are short, since the rates change most while the start relaxes.
        duration = max(FIRST_LEG_ATTEMPTS / system.rates.largest_rate, LEG_GROWTH * elapsed)
        budget = max(LEG_SECONDS, LEG_SECONDS_PER_SLOT * system.slots)
        return engine, budget / cost if cost * duration > budget else duration

    def run_leg(self, last_step: int, stride: int) -> Iterator[Batch]:
        """Run one leg, to `last_step` at most. Yields the frames at multiples of `stride`."""
        bookmark, dt = self.bookmark, self._system.dt
        engine, duration = self._begin_leg(bookmark.step * dt)
        end = min(bookmark.step + max(1, int(min(duration / dt, 2.0**62))), last_step)
        while bookmark.step < end:
            steps = min(stride - bookmark.step % stride, end - bookmark.step)
            frames = self._frames[: (end - bookmark.step) // stride if steps == stride else 1]
            moves = bookmark.add(engine.advance(frames, steps))
            bookmark.step += steps * len(frames)
            if bookmark.step % stride == 0:
                yield Batch(frames, moves)
        bookmark.leg += 1
