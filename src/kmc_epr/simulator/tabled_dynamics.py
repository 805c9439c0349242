"""The tables as the chain and the engines see them."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.bits import HALO
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, Grid
from kmc_epr.simulator.kernels.jit import kernel
from kmc_epr.simulator.kernels.moves import partner_of, rate_index
from kmc_epr.simulator.kernels.sites import Geometry
from kmc_epr.simulator.lists import TICKET
from kmc_epr.simulator.propensity import propensities
from kmc_epr.simulator.rate_tables import Channels, RateTables
from kmc_epr.simulator.rates import Dynamics
from kmc_epr.simulator.tabled import TabledMoves

PROBED_SITES = 4099  # a prime, so that the probes do not line up with the lattice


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


class TabledDynamics(Dynamics):
    ticket = TICKET

    def __init__(self, tables: RateTables, grid: Grid) -> None:
        self._tables, self._grid, self.listed_rates = tables, grid, tables.channels.rates

    def listed_moves(self, lanes: int) -> TabledMoves:
        tables = self._tables
        # Saved tables lack it, and their moves are never counted.
        declared = np.empty((0, 0, 0), np.int32) if tables.declared is None else tables.declared
        pair_reach = tables.reads_neighbours if tables.has_pair_moves else None
        return TabledMoves(self._grid.geometry, tables.channels, declared, pair_reach)

    def propensities(self, frame: Array, sites: Array) -> Array:
        return propensities(self.listed_moves(1), frame, sites)

    def mean_rate(self, frame: Array) -> float:
        return probe_mean_rate(frame, self._grid.geometry, self._tables.channels)
