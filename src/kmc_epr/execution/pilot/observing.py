"""The time that a chain's methods take, from a few samples on a small lattice."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.execution.pilot.clock import Clock
from kmc_epr.execution.pilot.shrinking import task_of
from kmc_epr.execution.pilot.simulating import with_short_steps
from kmc_epr.methods.protocol import Sampler, Task
from kmc_epr.methods.registry import watchers
from kmc_epr.simulator.chain import BATCH_BYTES, Bookmark, Chain
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job

SLOWEST_SAMPLE = 2.0  # seconds, by its formula, of one that is still tried


def _batches(system: System, frame: Array) -> Iterator[Array]:
    """The frames of the steps that follow, twice as many each time."""
    chain, count = Chain(system, [0], bookmark := Bookmark(frame.copy()), 1, Executor()), 1
    while bookmark.step < limits.STEPS_PER_CHAIN:
        frames, last = [], bookmark.step + count
        while bookmark.step < last:
            frames += [batch.frames.copy() for batch in chain.run_leg(last, 1)]
        yield np.concatenate(frames)
        count = min(2 * count, max(BATCH_BYTES // frame.nbytes, 1))


def _method_seconds(method: Sampler, job: Job, frame: Array, clock: Clock, budget: float) -> float:
    """On the small lattice. Methods remember what they have met, so later samples cost less."""
    system = job.point.system()
    left = job.steps if method.sees_every_step else job.samples
    apart = system.dt if method.sees_every_step else job.duration / job.samples
    batches = _batches(with_short_steps(replace(system, nstop=None), apart), frame)
    observe = method.observer(system)
    observe(frame[None])
    seconds, stop = 0.0, clock.now() + budget
    while True:
        frames, began = next(batches)[:left], clock.now()
        observe(frames)
        spent, left = clock.now() - began, left - len(frames)
        seconds += spent
        if not left or clock.now() + spent > stop:
            return seconds + left * spent / len(frames)


def observing_seconds(job: Job, full: Task, frame: Array, clock: Clock, budget: float) -> float:
    """Those of the full task. Each method's formula says how its cost grows with the lattice."""
    methods, seconds = watchers(job.methods, job.point.rates()), 0.0
    for method in methods:
        on_small, on_full = method.cost(task_of(job)), method.cost(full)
        if max(on_small.seconds / job.samples, on_small.set_up_seconds) > SLOWEST_SAMPLE:
            seconds += on_full.seconds
            continue
        growth = full.system.slots / job.point.system().slots
        if on_small.seconds:
            growth = on_full.seconds / on_small.seconds
        seconds += growth * _method_seconds(method, job, frame, clock, budget / len(methods))
    return seconds
