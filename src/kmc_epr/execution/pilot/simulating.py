"""The time that a chain takes to simulate, from its first stretch on a small lattice."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.execution.pilot.clock import Clock
from kmc_epr.execution.pilot.extrapolating import Stretch, extrapolated
from kmc_epr.execution.pilot.shrinking import shrunk
from kmc_epr.kernels.grid import grid_for
from kmc_epr.simulator.chain import Bookmark, Chain
from kmc_epr.simulator.timed import timed_chain
from kmc_epr.simulator.tuning import least_cost, seconds_per_time
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job

STEP_SECONDS = 2e-3  # the most for one of the pilot's steps
LONGEST_NSTOP = 4.0
FEWEST_EVENTS = 1000  # that tell a pace
LARGE_BONDS, LARGE_SECONDS = 2**22, 0.03  # of a lattice that outgrows the processor's caches
WORTH_SECONDS = 0.3  # a shorter chain is not worth trying one


def with_short_steps(system: System, dt: float) -> System:
    """With steps of `dt`, unless a single one could outlast the pilot."""
    longest = STEP_SECONDS / least_cost(replace(system, dt=0), system.rates.most_site_rate)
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


def _slowdown(job: Job, small: System, stretch: Stretch, clock: Clock) -> float:
    """From memory's delays: a moment of a large lattice that repeats the small one's state."""
    large = shrunk(replace(job, methods=()), LARGE_BONDS).point.system()
    if large.slots < 8 * small.slots:
        return 1.0
    states = grid_for(small).unpack(stretch.frame)
    for axis, side in enumerate(large.lattice.shape):
        states = states.take(np.arange(side), axis, mode="wrap")
    bookmark = Bookmark(grid_for(large).pack(states))
    engine, mean_rate = Chain(large, [0], bookmark, 1, Executor()).begin_engine()
    length = min(LARGE_SECONDS / least_cost(large, max(mean_rate, stretch.mean_rate)), job.duration)
    out, began = bookmark.frame.copy(), clock.now()
    colours = range(large.partition.colour_count)
    events = sum(engine.run_window(colour, length, out).events for colour in colours)
    moment = Stretch(0, length, clock.now() - began, max(events, 1) / large.slots / length, out)
    return max(moment.pace(large) / stretch.pace(small), 1.0) if events > FEWEST_EVENTS else 1.0


def simulating_seconds(job: Job, part: Job, clock: Clock, budget: float) -> tuple[float, Array]:
    """Those of one of the job's chains, and a frame of its small part that is typical of it."""
    full, small = job.point.system(), part.point.system()
    # As many moves in a step as the full lattice has, so that a step's own cost counts as there.
    alike = min(full.dt * full.slots / small.slots, 1 / full.rates.largest_rate)
    small = with_short_steps(small, min(max(full.dt, alike), job.duration))
    _stretches(part, small, clock, 0.0)  # what is done only once in a process must not count
    stretches = _stretches(part, small, clock, budget)
    typical = ([own for own in stretches if own.end <= job.duration / 2] or stretches)[-1]
    seconds = extrapolated(stretches, small, full, job.duration)
    if seconds > WORTH_SECONDS:
        seconds *= _slowdown(job, small, max(stretches, key=lambda own: own.seconds), clock)
    # The engine that suits the start makes a whole step, even if the lattice freezes at once.
    first = seconds_per_time(full, stretches[0].mean_rate)
    if first.get("thinning") == min(first.values()) and not full.is_serial:
        seconds = max(seconds, first["thinning"] * full.dt)
    return seconds, typical.frame
