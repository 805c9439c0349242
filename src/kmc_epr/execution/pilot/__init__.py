"""Measures what a study's chains cost, by running a little of them on a part of their lattice."""

from collections import Counter
from dataclasses import replace
from statistics import fmean

import numpy as np

from kmc_epr.execution.pilot.clock import Clock
from kmc_epr.execution.pilot.observing import observing_seconds
from kmc_epr.execution.pilot.shrinking import shrunk, task_of
from kmc_epr.execution.pilot.simulating import simulating_seconds
from kmc_epr.study.cost import START_UP_SECONDS, Cost, python_seconds, set_up_seconds
from kmc_epr.study.jobs import Job

# For the whole pilot, besides compiling: a share of what the formulas predict, within limits.
SHARE_OF_WORK, LEAST_SECONDS, MOST_SECONDS = 0.05, 0.6, 3.0
SHORTEST, LONGEST = 0.06, 0.6  # for one kind of job
MOST_STARTS = 3
SECONDS_PER_SITE, SECONDS_PER_STORED_MB = 2e-8, 0.01  # to start a chain; to write


def _chain_seconds(job: Job, clock: Clock, budget: float) -> float:
    small, full = shrunk(job), task_of(job)
    starts = list({start.file or start.label: start for start in small.starts}.values())
    starts, seconds = starts[:MOST_STARTS], []
    for start in starts:
        own, share, began = replace(small, starts=(start,)), budget / len(starts), clock.now()
        simulating, frame = simulating_seconds(job, own, clock, share / 2)
        left = max(share - (clock.now() - began), share / 2)
        seconds.append(simulating + observing_seconds(own, full, frame, clock, left))
    return fmean(seconds) + python_seconds(job) + SECONDS_PER_SITE * job.point.lattice.sites


def _likeness(job: Job, other: Job) -> tuple[bool, ...]:
    a, b = job.point, other.point
    traits = ("content", "scheme", "partition", "dt")
    return (job.methods == other.methods, *(getattr(a, t) == getattr(b, t) for t in traits))


def _in_order_of_need(kinds: list[Job]) -> list[Job]:
    """One of each model and scheme before a second, so that a pilot cut short has seen most."""
    seen: Counter[tuple[str, str]] = Counter()
    turns = []
    for number in np.random.default_rng(0).permutation(len(kinds)).tolist():
        seen[key := (kinds[number].point.content, kinds[number].point.scheme)] += 1
        turns.append((seen[key], kinds[number]))
    return [job for _, job in sorted(turns, key=lambda turn: turn[0])]


def piloted(costs: list[tuple[Job, Cost]]) -> list[tuple[Job, Cost]]:
    """The same jobs, with measured times for those that run chains.

    Where there is no time to try each kind, the formula is corrected as for the most similar one.
    """
    kinds = {replace(job, seed=0): cost for job, cost in costs if job.runs_chains}
    work = sum(cost.work_seconds for job, cost in costs if job.runs_chains)
    all_seconds = np.clip(SHARE_OF_WORK * work, LEAST_SECONDS, MOST_SECONDS)
    budget = float(np.clip(all_seconds / max(len(kinds), 1), SHORTEST, LONGEST))
    factors: dict[Job, float] = {}
    with Clock() as clock:
        for job in _in_order_of_need(list(kinds)):
            if factors and clock.now() > all_seconds:
                break
            seconds = job.chain_count * _chain_seconds(job, clock, budget)
            seconds += SECONDS_PER_STORED_MB * kinds[job].disk_mb + set_up_seconds(
                job, task_of(job)
            )
            factors[job] = seconds / kinds[job].work_seconds
    for job, cost in kinds.items():
        factor = factors.get(job) or factors[max(factors, key=lambda own: _likeness(job, own))]
        kinds[job] = replace(cost, seconds=START_UP_SECONDS + factor * cost.work_seconds)
    return [(job, kinds[replace(job, seed=0)] if job.runs_chains else cost) for job, cost in costs]
