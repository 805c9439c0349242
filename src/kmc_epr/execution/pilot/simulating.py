"""The time that a chain takes to simulate, from its first stretch on a small lattice."""

from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.execution.pilot.clock import Clock
from kmc_epr.kernels.grid import grid_for
from kmc_epr.simulator.chain import Bookmark
from kmc_epr.simulator.timed import timed_chain
from kmc_epr.simulator.tuning import seconds_per_time
from kmc_epr.splitting.system import System
from kmc_epr.study.cost import potts_attempts
from kmc_epr.study.jobs import Job

STEP_SECONDS = 2e-3  # the most for one of the pilot's steps
LONGEST_NSTOP = 4.0
# Activity that falls as a lower power of time is taken to have settled; coarsening has the higher.
SETTLED, COARSENING = 0.15, 0.5


class Stretch(NamedTuple):
    begin: float
    end: float
    seconds: float
    mean_rate: float  # of events, per slot
    frame: Array  # at its end

    @property
    def middle(self) -> float:
        return (self.begin + self.end) / 2


def _least_cost(system: System, mean_rate: float) -> float:
    return min(seconds_per_time(system, mean_rate).values())


def with_short_steps(system: System, dt: float) -> System:
    """With steps of `dt`, unless a single one could outlast the pilot."""
    longest = STEP_SECONDS / _least_cost(replace(system, dt=0), system.rates.most_site_rate)
    nstop = system.nstop and min(system.nstop, LONGEST_NSTOP)
    return replace(system, dt=min(dt, longest), nstop=nstop)


def _stretches(job: Job, system: System, clock: Clock, budget: float) -> list[Stretch]:
    """Ever longer ones, to the end of the run or of the budget."""
    end = min(job.duration, system.dt * limits.STEPS_PER_CHAIN)
    bookmark = Bookmark(grid_for(system).pack(job.starts[0].states(job.point)))
    chain = timed_chain(system, np.empty(0), False, bookmark, 1, Executor())
    chain.follow([0], bookmark)
    stretches, length, stop = list[Stretch](), system.dt, clock.now() + budget
    while bookmark.time < end - system.dt / 2 or not stretches:
        begin, events, began = bookmark.time, bookmark.events, clock.now()
        chain.times, bookmark.step = np.array([begin, min(begin + length, end), end]), 0
        while not bookmark.step:
            list(chain.run_leg(1))
        seconds = clock.now() - began
        mean_rate = max(bookmark.events - events, 1) / system.slots / (bookmark.time - begin)
        stretches.append(Stretch(begin, bookmark.time, seconds, mean_rate, bookmark.frame.copy()))
        if clock.now() + seconds > stop and len(stretches) > 1:
            break
        length = bookmark.time * (1 if seconds > budget / 50 else 7)
    return stretches


def _decay(before: Stretch, last: Stretch) -> float:
    power = log(before.mean_rate / last.mean_rate) / log(last.middle / before.middle)
    return min(power, COARSENING) if power > SETTLED else 0.0


def _rest(stretches: list[Stretch], small: System, full: System, end: float) -> float:
    """The full lattice's seconds from where the pilot stopped."""
    last = stretches[-1]
    if len(stretches) == 1 or last.end >= end:
        return 0.0
    times = list(pairwise(np.geomspace(last.end, end, 32).tolist()))
    if (potts := full.potts) and last.end < 1:  # grains are still forming, in a burst that will end

        def attempt_rate(begin: float, end: float) -> float:
            return (potts_attempts(potts, end) - potts_attempts(potts, begin)) / (end - begin)

        shares = [attempt_rate(*own) / attempt_rate(last.begin, last.end) for own in times]
    else:
        shares = [(sqrt(a * b) / last.middle) ** -_decay(*stretches[-2:]) for a, b in times]
    by_formula = sum(
        (b - a) * _least_cost(full, share * last.mean_rate)
        for (a, b), share in zip(times, shares, strict=True)
    )
    return by_formula * last.seconds / (last.end - last.begin) / _least_cost(small, last.mean_rate)


def simulating_seconds(job: Job, full: System, clock: Clock, budget: float) -> tuple[float, Array]:
    """Those of a chain of the full system, and a frame of the small job that is typical of it."""
    small = job.point.system()
    # As many moves in a step as the full lattice has, so that a step's own cost counts as there.
    alike = min(full.dt * full.slots / small.slots, 1 / full.rates.largest_rate)
    small = with_short_steps(small, min(max(full.dt, alike), job.duration))
    _stretches(job, small, clock, 0.0)  # what is done only once in a process must not count
    stretches = _stretches(job, small, clock, budget)
    seconds = _rest(stretches, small, full, job.duration) + sum(
        own.seconds * _least_cost(full, own.mean_rate) / _least_cost(small, own.mean_rate)
        for own in stretches
    )
    # The engine that suits the start makes a whole step, even if the lattice freezes at once.
    first = seconds_per_time(full, stretches[0].mean_rate)
    if first.get("thinning") == min(first.values()) and not full.is_serial:
        seconds = max(seconds, first["thinning"] * full.dt)
    typical = [own for own in stretches if own.end <= job.duration / 2] or stretches
    return seconds, typical[-1].frame
