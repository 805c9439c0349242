"""What a chain asks of an engine, and what the simulator asks of a kind of model."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.simulator.steps import Windows, make_steps
from kmc_epr.simulator.team import Teammate, run_team
from kmc_epr.splitting.system import System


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
        self._colours, self._durations = np.array(colours), np.array(shares) * system.dt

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
            Windows(self._colours, self._durations, shuffled, np.arange(count), turns, stream)
            for stream in streams
        ]

    def _state_for(self, window: Windows) -> Any:
        """The state that runs one window by itself."""
        return self._state

    def _run(self, state: Any, windows: list[Windows], frames: Array, steps: int) -> Counts:
        simulation, threads = self._simulation, len(windows)
        moves = simulation.system.rates.move_count if simulation.counts_moves else 0
        tallies = np.zeros((threads, len(frames), moves), np.int64)

        def run(mate: Teammate) -> int:
            thread = mate.thread
            return make_steps(
                state, self._frame, windows[thread], steps, frames, tallies[thread], mate
            )

        events = run_team(simulation.pool, threads, self._lanes, run)
        return Counts(sum(events), tallies.sum(axis=0))

    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        """Make whole steps of the system's Δt, and copy the frame into each row in turn."""
        return self._run(self._state, self._windows, frames, steps_per_frame)

    def run_window(self, colour: int, duration: float, out: Array) -> Counts:
        """Run one colour for any time, and copy the frame."""
        order, stream = np.zeros(1, np.int64), self._windows[0].stream
        window = Windows(np.array([colour]), np.array([duration], float), False, order, 1, stream)
        return self._run(self._state_for(window), [window] * len(self._windows), out[None], 1)


Kind = TypeVar("Kind", bound=Engine)


class Dynamics(ABC):
    """A model's moves on one grid. Its attributes describe them to rejection-free selection."""

    listed_rates: Array  # [rate index]: the rate at which a ticket is to be drawn, at least
    ticket: np.dtype[Any]  # the record of a ticket: lists.TICKET, with any further fields
    pace = 1.0  # above 1 if some draws are to find nothing

    @abstractmethod
    def listed_moves(self, lanes: int) -> Any:
        """A NamedTuple that serves `list_slot` and `attempt_moves` of selection.py."""

    @abstractmethod
    def begin_engine(
        self, simulation: Simulation, frame: Array, seed: np.random.SeedSequence
    ) -> tuple[Engine, float]:
        """The best engine for the frame, ready to run, and the mean rate per slot that it meets."""

    @abstractmethod
    def propensities(self, frame: Array, sites: Array) -> Array:
        """The total rate of the moves that start at each of these positions."""
