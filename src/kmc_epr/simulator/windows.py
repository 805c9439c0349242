"""The windows of one step, as both engines walk through them."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.jit import helper
from kmc_epr.kernels.machine import copy_items, i64, u64
from kmc_epr.kernels.random import Stream, below
from kmc_epr.splitting.system import System


class Windows(NamedTuple):
    colours: Array
    durations: Array
    shuffled: bool
    order: Array  # scratch: the windows of the current step


def windows_of(system: System) -> Windows:
    colours, shares = zip(*system.scheme.windows(system.partition.colour_count), strict=True)
    durations = np.array(shares) * system.dt
    return Windows(np.array(colours), durations, system.scheme.shuffled, np.arange(len(colours)))


def one_window(colour: int, duration: float) -> Windows:
    return Windows(np.array([colour]), np.array([duration], float), False, np.zeros(1, np.int64))


@helper
def order_step(windows: Windows, stream: Stream) -> Stream:
    if windows.shuffled:
        order = windows.order
        for last in range(len(order) - 1, 0, -1):
            pick, stream = below(stream, last + 1)
            order[u64(last)], order[u64(pick)] = order[u64(pick)], order[u64(last)]
    return stream


@helper
def skip_quiet_steps(hazard_left: float, step_hazard: float, steps: int) -> tuple[float, int]:
    """Pass over whole steps before the next event; returns the hazard and the steps left.

    An event comes when the rates, integrated over the windows, use up an exponential variate.
    """
    if hazard_left >= step_hazard * steps:
        return hazard_left - step_hazard * steps, 0
    quiet = min(i64(hazard_left / step_hazard), steps)
    return max(hazard_left - quiet * step_hazard, 0.0), steps - quiet


@helper
def copy_part(source: Array, frames: Array, row: int, part: int, parts: int) -> None:
    first, last = len(source) * part // parts, len(source) * (part + 1) // parts
    copy_items(frames, row * len(source) + first, source, first, last - first)
