"""From the first stretches of a chain on a small lattice, to all of it on the full one."""

from itertools import pairwise
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.rates.protocol import Rates
from kmc_epr.simulator.tuning import least_cost
from kmc_epr.splitting.system import System

# Activity falls as a power of time. Below the first it has settled; coarsening has the second.
SETTLED, COARSENING = 0.15, 0.5
# As domains coarsen, the events per slot keep up with their size. From this share of its side, a
# small lattice begins to tell; by this many times that age, it has no domains left.
CROWDED, EMPTIED = 1 / 16, 16


class Stretch(NamedTuple):
    begin: float
    end: float
    seconds: float
    mean_rate: float  # of events, per slot
    frame: Array  # at its end

    @property
    def middle(self) -> float:
        return (self.begin + self.end) / 2

    def pace(self, system: System) -> float:
        """Its seconds over those of the engines' formulas."""
        return self.seconds / (self.end - self.begin) / least_cost(system, self.mean_rate)


def _decay(before: Stretch, after: Stretch) -> float:
    return log(before.mean_rate / after.mean_rate) / log(after.middle / before.middle)


def _forming_grains(potts: Rates, stretches: list[Stretch], begin: float, end: float) -> float:
    """The activity between these times over that of the last stretch.

    It follows the formula, but falls more slowly if it has so far: heat can melt young grains.
    """
    before, last = stretches[-2:]
    was, is_now, will_be = (
        (b * potts.expected_rate(b) - (a and a * potts.expected_rate(a))) / (b - a)
        for a, b in ((before.begin, before.end), (last.begin, last.end), (begin, end))
    )
    seen_fall, expected_fall = max(log(before.mean_rate / last.mean_rate), 0), log(was / is_now)
    power = seen_fall / expected_fall if seen_fall < expected_fall else 1
    return (will_be / is_now) ** power


def _carried_on(stretches: list[Stretch], small: System, full: System, end: float) -> float:
    seconds = sum(
        own.pace(small) * (own.end - own.begin) * least_cost(full, own.mean_rate)
        for own in stretches
    )
    last = stretches[-1]
    if len(stretches) == 1 or last.end >= end:
        return seconds
    decay = _decay(*stretches[-2:])
    power, is_in_burst = min(decay, COARSENING), last.end < 1 or decay > 2 * COARSENING
    for a, b in pairwise(np.geomspace(last.end, end, 32).tolist()):
        if full.rates.has_labels and is_in_burst:
            share = _forming_grains(full.rates, stretches, a, b)
        else:
            share = (last.middle / sqrt(a * b)) ** power if power > SETTLED else 1.0
        seconds += last.pace(small) * (b - a) * least_cost(full, share * last.mean_rate)
    return seconds


def _until_crowded(stretches: list[Stretch], side: int) -> list[Stretch] | None:
    """None unless domains are still coarsening by then."""
    events = np.cumsum([own.mean_rate * (own.end - own.begin) for own in stretches])
    early = stretches[: int(np.searchsorted(events, CROWDED * side)) + 1]
    powers = [_decay(*pair) for pair in pairwise(early[-3:])]
    is_coarsening = len(powers) == 2 and all(2 * SETTLED < p < 2 * COARSENING for p in powers)
    return early if is_coarsening else None


def extrapolated(stretches: list[Stretch], small: System, full: System, end: float) -> float:
    """The seconds of the full system up to the time `end`."""
    seconds = _carried_on(stretches, small, full, end)
    growth = (full.slots / small.slots) ** (1 / small.lattice.dimension)
    if growth > 1 and (early := _until_crowded(stretches, min(small.lattice.shape))):
        emptied = EMPTIED * early[-1].end * growth**2
        seconds = max(seconds, _carried_on(early, small, full, min(end, emptied)))
    return seconds
