"""Poisson variates of one fixed mean, by table inversion (Chen and Asau's guide table)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, u64
from kmc_epr.simulator.kernels.random import Stream, uniform

GUIDE_SIZE = 1024


class PoissonTable(NamedTuple):
    lowest: int
    cumulative: Array
    guide: Array


@lru_cache(maxsize=64)
def poisson_table(mean: float) -> PoissonTable:
    spread = 10 * mean**0.5 + 30  # the tails beyond weigh less than one 53-bit step
    lowest = int(max(mean - spread, 0))
    ratios = mean / np.arange(lowest + 1, int(mean + spread))
    log_weights = np.append(0.0, np.log(ratios).cumsum())
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    cumulative /= cumulative[-1]
    guide = np.searchsorted(cumulative, np.arange(GUIDE_SIZE) / GUIDE_SIZE, side="right")
    return PoissonTable(lowest, cumulative, guide.astype(np.int32))


@helper
def poisson(table: PoissonTable, stream: Stream) -> tuple[int, Stream]:
    u, stream = uniform(stream)
    index = i64(table.guide[u64(i64(u * GUIDE_SIZE))])
    while table.cumulative[u64(index)] <= u:
        index += 1
    return table.lowest + index, stream
