"""Rejection-free selection: the engine for the Potts model, and for any other when it is cold."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.random import hazards_from, new_streams
from kmc_epr.models.potts.batches import new_batches
from kmc_epr.models.potts.engine import POTTS_FIELDS, potts_model
from kmc_epr.simulator.engine import Counts, Engine, new_tallies
from kmc_epr.simulator.lists import FIELDS, empty_lists, new_lists
from kmc_epr.simulator.selection_loops import Clocks, advance_lanes, advance_one_lane, list_lanes
from kmc_epr.simulator.slabs import new_slabs
from kmc_epr.simulator.tabled import tabled_model
from kmc_epr.simulator.team import SPACING, run_team
from kmc_epr.simulator.tuning import slab_count
from kmc_epr.simulator.windows import Windows, one_window, windows_of
from kmc_epr.splitting.system import System

POTTS_PACE = 1 + 1 / 16  # what is beyond 1 pays for the spare room of potts_batches.py


class Selection(Engine):
    def __init__(
        self, system: System, grid: Grid, threads: int, pool: Executor, counts_moves: bool = False
    ) -> None:
        self._system, self._grid, self._pool = system, grid, pool
        self._most_threads, self._counts_moves = threads, counts_moves
        self._models: tuple[Any, Any]
        if system.rates.has_labels:
            potts = potts_model(system.rates, grid)
            self._models, self._rates = (None, potts), potts.bounds
            fields, self._pace = POTTS_FIELDS, POTTS_PACE
        else:
            self._models = (tabled_model(system.tables, grid, counts_moves), None)
            fields, self._pace, self._rates = FIELDS, 1.0, system.tables.channels.rates
        self._tickets_per_site = system.rates.slots_per_site * (
            2 if system.rates.has_pair_moves else 1
        )
        self._tickets = np.empty(grid.size * self._tickets_per_site, fields)
        self._divide(lanes=1)

    @property
    def draw_rate(self) -> float:
        """Of the whole lattice, as it is listed now."""
        sizes, bounds = self._lists.sizes.sum(axis=(0, 1)), self._lists.bounds
        return float(sizes[: len(bounds)] @ bounds)

    def _divide(self, lanes: int) -> None:
        self._slabs, most_sites = new_slabs(self._system, self._grid, lanes)
        colours, longest = self._system.partition.colour_count, most_sites * self._tickets_per_site
        self._lists = new_lists(self._rates, self._pace, lanes, colours, self._tickets, longest)
        self._lanes, self._threads = lanes, min(self._most_threads, lanes)

    def _list_all(self) -> None:
        empty_lists(self._lists)
        fixed = (self._frame, *self._models, self._lists, self._slabs)
        run_team(self._pool, self._threads, lambda *team: list_lanes(*fixed, *team))

    def begin(self, frame: Array, seed: np.random.SeedSequence) -> None:
        self._frame = frame
        self._list_all()
        if (lanes := slab_count(self._system, self.draw_rate)) != self._lanes:
            self._divide(lanes)
            self._list_all()
        streams = new_streams(seed, 1 + 2 * lanes)
        own = streams[1::2], hazards_from(streams[2::2])
        self._clocks = Clocks(*(np.concatenate([part] * SPACING, axis=1) for part in own))
        self._batches = new_batches(lanes) if self._system.rates.has_labels else None
        self._windows = [windows_of(self._system) for _ in range(self._threads)]
        self._order_streams = [streams[0].copy() for _ in range(self._threads)]

    def _run(self, windows: list[Windows], frames: Array, steps_per_frame: int) -> Counts:
        tallies = new_tallies(self._system, self._counts_moves, self._threads, len(frames))
        state = (self._frame, *self._models, self._lists, self._slabs, self._batches, self._clocks)
        output = (frames, steps_per_frame, tallies)
        if self._lanes == 1:
            return Counts(advance_one_lane(*state, windows[0], *output), tallies[0])

        def run(board: Array, thread: int, threads: int) -> int:
            order = self._order_streams[thread]
            return advance_lanes(*state, windows[thread], order, *output, board, thread, threads)

        return Counts(sum(run_team(self._pool, self._threads, run)), tallies.sum(axis=0))

    def advance(self, frames: Array, steps_per_frame: int) -> Counts:
        return self._run(self._windows, frames, steps_per_frame)

    def run_window(self, colour: int, duration: float, out: Array) -> Counts:
        return self._run([one_window(colour, duration)] * self._threads, out[None], 1)
