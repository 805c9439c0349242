"""One trajectory, run in legs.

Each leg chooses its engine and draws fresh random streams. Waiting times have no memory, so this
is exact, and a `Bookmark` between two legs is all that a checkpoint needs.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO
from kmc_epr.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.kernels.jit import kernel
from kmc_epr.kernels.moves import partner_of, rate_index
from kmc_epr.kernels.sites import Geometry
from kmc_epr.models.tables import Channels
from kmc_epr.simulator.rejection_free import RejectionFree
from kmc_epr.simulator.thinning import Thinning
from kmc_epr.simulator.tuning import seconds_per_time
from kmc_epr.splitting.system import System

BATCH_BYTES = 2**19
PROBED_SITES = 4099  # a prime, so that the probes do not line up with the lattice
LEG_SECONDS = 0.5
LEG_SECONDS_PER_SLOT = 100e-9  # ten times the cost of listing the moves
FIRST_LEG_ATTEMPTS = 4.0  # per slot


@dataclass
class Bookmark:
    """How far a chain has come."""

    frame: Array
    leg: int = 0
    step: int = 0
    events: int = 0


@kernel
def probe_mean_rate(frame: Array, geometry: Geometry, channels: Channels) -> float:
    size = len(frame) - SPARE_BYTES
    probes, total, slots = min(size, PROBED_SITES), 0.0, 0
    for probe in range(probes):
        anchor = probe * size // probes
        if not frame[anchor] & HALO:
            for channel in range(len(channels.axis)):
                partner = partner_of(frame, geometry, channels, channel, anchor)
                index = rate_index(frame, geometry, channels, channel, anchor, partner)
                total += channels.rates[index]
                slots += 1
    return total / max(slots, 1)


class Chain:
    def __init__(
        self, system: System, entropy: list[int], bookmark: Bookmark, threads: int, pool: Executor
    ) -> None:
        self.bookmark = bookmark
        self._system, self._entropy, self._threads, self._pool = system, entropy, threads, pool
        self._grid = grid_for(system)
        batch = max(BATCH_BYTES // self._grid.size, min(threads, 8))
        self._frames = np.empty((batch, self._grid.size), np.uint8)

    @cached_property
    def thinning(self) -> Thinning:
        return Thinning(self._system, self._grid, self._threads, self._pool)

    @cached_property
    def rejection_free(self) -> RejectionFree:
        return RejectionFree(self._system, self._grid)

    def _begin_leg(self) -> tuple[Thinning | RejectionFree, int]:
        """The engine, ready to run, and the number of steps after which to choose again."""
        system, bookmark = self._system, self.bookmark
        mean_rate = probe_mean_rate(bookmark.frame, self._grid.geometry, system.tables.channels)
        costs = seconds_per_time(system, mean_rate)
        name = min(costs, key=costs.__getitem__)
        engine = getattr(self, name)
        legs_seed = np.random.SeedSequence(self._entropy, spawn_key=(bookmark.leg,))
        seed, hazard_seed = legs_seed.spawn(2)
        engine.begin(bookmark.frame, seed, np.random.default_rng(hazard_seed).exponential())

        # Early legs are short, since the rates change most while the start relaxes.
        duration = max(
            FIRST_LEG_ATTEMPTS / system.tables.largest_rate, 8 * bookmark.step * system.dt
        )
        budget = max(LEG_SECONDS, LEG_SECONDS_PER_SLOT * system.slots)
        if costs[name] * duration > budget:
            duration = budget / costs[name]
        return engine, max(1, int(min(duration / system.dt, 2.0**62)))

    def run_leg(self, last_step: int, stride: int) -> Iterator[Array]:
        """Run one leg, to `last_step` at most. Yields batches of the frames at multiples of
        `stride`; a batch is valid until the next one."""
        bookmark = self.bookmark
        engine, steps = self._begin_leg()
        end = min(bookmark.step + steps, last_step)
        while bookmark.step < end:
            steps = min(stride - bookmark.step % stride, end - bookmark.step)
            frames = self._frames[: (end - bookmark.step) // stride if steps == stride else 1]
            bookmark.events += engine.advance(frames, steps)
            bookmark.step += steps * len(frames)
            if bookmark.step % stride == 0:
                yield frames
        bookmark.leg += 1
