"""What a chain asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.steps import (
    Rule,
    StepClock,
    Teammate,
    Windows,
    make_adaptive_steps,
    make_steps,
    run_team,
)
from kmc_epr.simulator.system import System


class Counts(NamedTuple):
    events: int
    by_move: Array  # [frame, declared move]: since the frame before; no columns unless asked for


@dataclass(frozen=True)
class Simulation:
    """What is to be simulated, and with which means."""

    system: System
    grid: Grid
    threads: int
    pool: Executor
    counts_moves: bool = False
    _engines: dict[type, Any] = field(default_factory=dict, init=False)

    def begin(self, kind: "type[Kind]", frame: Array, seed: np.random.SeedSequence) -> "Kind":
        """An engine of this kind that has taken over the frame. Each kind is built only once."""
        if kind not in self._engines:
            self._engines[kind] = kind(self)
        self._engines[kind].begin(frame, seed)
        return self._engines[kind]


class Engine(ABC):
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, system = simulation, simulation.system
        colours, shares = zip(*system.scheme.windows(system.partition.colour_count), strict=True)
        self._colours, self._shares = np.array(colours), np.array(shares, float)

    @abstractmethod
    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        """Take over a frame, with fresh random streams. It ends by calling `_get_ready`."""

    def _get_ready(self, state: Any, frame: Array, lanes: int, order_stream: Array) -> None:
        """`state` is for the kernel `make_steps`. The first thread uses the stream in place."""
        self._state, self._frame, self._lanes = state, frame, lanes
        threads = min(self._simulation.threads, lanes)
        streams = [order_stream, *(order_stream.copy() for _ in range(1, threads))]
        system, count = self._simulation.system, len(self._colours)
        shuffled = system.scheme.shuffled
        turns = system.scheme.windows_per_step(system.partition.colour_count)
        self._windows = [
            Windows(self._colours, self._shares * system.dt, shuffled, np.arange(count), turns, s)
            for s in streams
        ]

    def _state_for(self, durations: Array) -> Any:
        """The state that runs windows of these lengths."""
        return self._state

    def _new_tallies(self, rows: int) -> Array:
        simulation = self._simulation
        moves = simulation.system.rates.move_count if simulation.counts_moves else 0
        return np.zeros((len(self._windows), rows, moves), np.int64)

    def _in_each_thread(self, run: Callable[[Teammate], Any]) -> list[Any]:
        return run_team(self._simulation.pool, len(self._windows), self._lanes, run)

    def _run(self, state: Any, windows: list[Windows], frames: Array, steps: int) -> Counts:
        tallies = self._new_tallies(len(frames))
        events = self._in_each_thread(
            lambda mate: make_steps(
                state, self._frame, windows[mate.thread], steps, frames, tallies[mate.thread], mate
            )
        )
        return Counts(sum(events), tallies.sum(axis=0))

    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        """Make whole steps of the system's Δt, and copy the frame into each row in turn."""
        return self._run(self._state, self._windows, frames, steps_per_frame)

    def run_step(self, length: float, out: Array) -> Counts:
        """Make one step of any length, and copy the frame."""
        durations = self._shares * length
        windows = [own._replace(durations=durations) for own in self._windows]
        return self._run(self._state_for(durations), windows, out[None], 1)

    def follow_rule(self, rule: Rule, clock: StepClock) -> tuple[Counts, StepClock]:
        """Make one step or more, of the lengths that SPPARKS's rule gives."""
        tallies = self._new_tallies(1)

        def run(mate: Teammate) -> tuple[int, tuple[float, float, float]]:
            windows, tally = self._windows[mate.thread], tallies[mate.thread, 0]
            return make_adaptive_steps(
                self._state, self._frame, windows, self._shares, rule, clock, tally, mate
            )

        events, reached = zip(*self._in_each_thread(run), strict=True)
        return Counts(sum(events), tallies.sum(axis=0)), StepClock(*reached[0])


Kind = TypeVar("Kind", bound=Engine)
