"""How the simulator runs a model with rate tables."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.kernels.jit import kernel
from kmc_epr.kernels.machine import i64, item
from kmc_epr.kernels.moves import entry_of, partner_of, rate_index
from kmc_epr.kernels.sites import Geometry, backwards, neighbour
from kmc_epr.rates.tables import ON_SITE, Channels, RateTables
from kmc_epr.simulator.engine import Dynamics


@kernel
def tabled_propensities(
    frame: Array, geometry: Geometry, channels: Channels, sites: Array, out: Array
) -> None:
    for number in range(len(sites)):
        site, total = i64(sites[number]), 0.0
        for channel in range(len(channels.axis)):
            axis = channels.axis[channel]
            for end in range(1 if axis == ON_SITE else 2):
                anchor = neighbour(frame, geometry, site, backwards(axis)) if end else site
                partner = partner_of(frame, geometry, channels, channel, anchor)
                origin = item(channels.origin, entry_of(frame, channel, anchor, partner))
                if origin == end and not (end and anchor == site):
                    total += channels.rates[
                        rate_index(frame, geometry, channels, channel, anchor, partner)
                    ]
        out[number] = total


class TabledDynamics(Dynamics):
    def __init__(self, tables: RateTables, grid: Grid) -> None:
        self._tables, self._grid = tables, grid

    def propensities(self, frame: Array, sites: Array) -> Array:
        each = np.empty(len(sites))
        tabled_propensities(frame, self._grid.geometry, self._tables.channels, sites, each)
        return each
