"""Measures what a study's chains cost, by running their beginning on a part of their lattice.

The formulas of study/cost.py then only say how the measured time grows with the size and length.
"""

import time
from dataclasses import replace
from itertools import chain
from math import ceil, log
from typing import NamedTuple

from kmc_epr.base import limits
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition
from kmc_epr.methods.observables.own import ObservableFault, OwnFunctions
from kmc_epr.methods.protocol import Effort, Task
from kmc_epr.run.sampling import sample_in_memory
from kmc_epr.simulator.extras import Extras
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.rates import Conserved
from kmc_epr.simulator.tuning import least_cost
from kmc_epr.study.cost import START_UP_SECONDS, Cost, chain_seconds, measuring_effort
from kmc_epr.study.jobs import Job
from kmc_epr.study.starts import Start
from kmc_epr.study.timing import SampleTimes

MOST_KINDS, MOST_STARTS = 8, 3  # that are tried
# The last runs of all kinds of job take a share of the work, and each between so many seconds.
SHARE_OF_WORK, SHORTEST, LONGEST = 0.01, 0.02, 0.2
GROWTH = 16  # a run is at most so many times as long as the one before
MOST_BONDS = 2**16  # of the part of the lattice
MOST_SITES_OF_FUNCTIONS = 2**24  # the user's are tried on the whole lattice, or not at all
NARROWEST = 4  # so that the part has every kind of site
QUICK_SAMPLE, SLOWEST_SAMPLE = 0.01, 1.0  # in seconds: to shrink to, and to try at all
STEP_SECONDS, LONGEST_NSTOP = 0.01, 4.0  # so that no single step outlasts the pilot
CACHED_SLOTS, SLOWDOWN = 2**19, 2.5  # of an event, on a lattice that outgrows the processor's cache
# Activity falls as a power of time. Below the first it has settled; coarsening has the second.
SETTLED, COARSENING = 0.15, 0.5


class PilotRun(NamedTuple):
    job: Job
    seconds: float  # for one chain
    mean_rate: float  # of events, per slot


def _effort(job: Job) -> Effort:
    """What the methods that watch one chain cost together, by their formulas."""
    task = Task(job.point.system(), Conserved(False, False), (), job.steps, job.samples)
    return measuring_effort(job, task)


def _formula(job: Job, mean_rate: float) -> float:
    """The seconds of one chain with its methods, by their formulas."""
    return chain_seconds(job, job.point.system(), mean_rate) + _effort(job).seconds


def _halved(partition: Partition) -> Partition | None:
    """Half of a partition: with fewer cells if there are many, and else with narrower ones."""
    shape, cells = list(partition.lattice.shape), list(partition.cells)
    for axis in sorted(range(len(shape)), key=lambda axis: (cells[axis] <= 2, -shape[axis])):
        count, width = cells[axis], partition.narrowest[axis]
        # A little more than half may be needed, for the site types to tile it.
        fewer = ((n, width) for n in range(2 * max(count // 4, 1), count, 2))
        narrower = ((count, w) for w in range(width // 2, width))
        period = partition.lattice.periods[axis]
        tiled = ((n, w) for n, w in chain(fewer, narrower) if n * w % period == 0)
        count, width = next(tiled, (0, 0))
        if count * width >= NARROWEST:
            shape[axis], cells[axis] = count * width, count
            lattice = replace(partition.lattice, shape=tuple(shape))
            return Partition(lattice, partition.decomposition, tuple(cells))
    return None


def _middle_of(start: Start, lattice: Lattice) -> Start:
    if (states := start.given_states) is None:
        return start
    middle = []
    for whole, part, period in zip(states.shape, lattice.shape, lattice.periods, strict=False):
        first = (whole - part) // 2 // period * period  # so that each site keeps its type
        middle.append(slice(first, first + part))
    return replace(start, given_states=states[tuple(middle)])


def shrunk(job: Job) -> Job:
    """The job on a part of its lattice, small enough for a pilot to get far."""
    whole, small = job.point, job
    while (
        small.point.lattice.bonds > MOST_BONDS
        or _effort(small).seconds > QUICK_SAMPLE * job.samples
    ) and (partition := _halved(small.point.partition)):
        share = partition.lattice.sites / whole.lattice.sites
        particles = whole.particles and max(round(whole.particles * share), 1)
        point = replace(whole, partition=partition, particles=particles, views=())
        small = replace(job, point=point)
    starts = tuple(_middle_of(start, small.point.lattice) for start in job.starts)
    return replace(small, starts=starts)


def _beginning(job: Job, dt: float, duration: float) -> Job:
    """The job up to this time, in steps of `dt`, and sampled about as often as it is in full."""
    steps = min(ceil(duration / dt), limits.STEPS_PER_CHAIN)
    stride = max(steps // ceil((job.samples - 1) * duration / job.duration), 1)
    nstop = job.point.nstop and min(job.point.nstop, LONGEST_NSTOP)
    job = replace(job, point=replace(job.point, dt=dt, nstop=nstop), steps=steps)
    if job.times:
        return replace(job, times=(SampleTimes(stride * dt, steps * dt),))
    return replace(job, stride=stride)


def _timed(job: Job, chains: int) -> PilotRun:
    """Runs a job's first chains twice, since the first time may have to compile kernels."""
    sample_in_memory(job, 1, range(chains))
    began = time.thread_time()
    _, events = sample_in_memory(job, 1, range(chains))
    seconds = time.thread_time() - began
    slot_time = chains * job.point.system().slots * job.duration
    return PilotRun(job, seconds / chains, max(events, 1) / slot_time)


def _ever_longer_runs(job: Job, small: Job, budget: float) -> list[PilotRun]:
    """Runs `small`, a part of the job, ever further: to its end, or to that of the budget."""
    full, system = job.point.system(), small.point.system()
    fastest = system.rates.largest_rate
    # A step has as many moves as on the full lattice, so that its own cost counts as it does there.
    dt = max(min(full.dt * full.slots / system.slots, 1 / fastest, job.duration), full.dt)
    dt = min(dt, STEP_SECONDS / least_cost(replace(system, dt=0), fastest))
    chains = min(len(job.starts), MOST_STARTS)
    duration = job.duration * min(budget / GROWTH / _formula(small, fastest), 1)
    runs = [_timed(_beginning(small, dt, duration), chains)]
    while duration < job.duration:
        # The first run's time is not counted, as it is mostly the same for a run of any length.
        spent = max(runs[-1].seconds - runs[0].seconds, budget / GROWTH / chains) * chains
        if spent > budget / 2:
            break
        duration = min(max(duration, dt) * budget / spent, job.duration)
        runs.append(_timed(_beginning(small, dt, duration), chains))
    # Short chains share what it takes to begin.
    if (affordable := min(int(budget / runs[-1].seconds), job.chain_count)) > chains:
        runs[-1] = _timed(runs[-1].job, affordable)
    return runs


def _mean_rate(job: Job, runs: list[PilotRun]) -> float:
    """The mean rate of the whole run: it falls as the model expects, or as it has so far."""
    rates, last = job.point.rates(), runs[-1]
    fall = rates.expected_rate(job.duration) / rates.expected_rate(last.job.duration)
    if len(runs) > 1 and last.job.duration > runs[-2].job.duration:
        before = runs[-2]
        power = log(before.mean_rate / last.mean_rate, last.job.duration / before.job.duration)
        if power > SETTLED:
            fall = min(fall, (last.job.duration / job.duration) ** min(power, COARSENING))
    return fall * last.mean_rate


def _with_extras(job: Job, extras: Extras) -> Job:
    return replace(job, point=replace(job.point, extras=extras))


def _function_seconds(job: Job) -> float:
    """What the user's functions take on the first start, at a second call: they may compile."""
    system = job.point.system()
    observe = OwnFunctions(system.extras).observer(system)
    frames = grid_for(system).pack(job.starts[0].states(job.point))[None]
    try:
        observe(frames)
        began = time.thread_time()
        observe(frames)
    except ObservableFault as fault:
        raise fault.told("at time 0") from None
    return time.thread_time() - began


def measured_seconds(job: Job, budget: float) -> float:
    """The time of all of a job's chains, from runs of up to about `budget` seconds."""
    extras, functions = job.point.extras, 0.0
    if extras.functions and job.point.lattice.sites <= MOST_SITES_OF_FUNCTIONS:
        functions = job.samples * _function_seconds(job)
        job = _with_extras(job, replace(extras, functions=()))
    # The others would not suit a part of the lattice, or of the run.
    tried = _with_extras(job, Extras(islands=extras.islands))
    small = shrunk(tried)
    effort = _effort(small)
    if max(effort.seconds / job.samples, effort.set_up_seconds) > SLOWEST_SAMPLE:
        tried = replace(tried, methods=())
        small = shrunk(tried)
    runs = _ever_longer_runs(tried, small, budget)
    pace = runs[-1].seconds / _formula(runs[-1].job, runs[-1].mean_rate)
    mean_rate = _mean_rate(job, runs)
    if job.point.system().slots > CACHED_SLOTS:
        mean_rate *= SLOWDOWN
    seconds = pace * _formula(tried, mean_rate)
    seconds += _effort(job).seconds - _effort(tried).seconds + functions
    return _effort(job).set_up_seconds + job.chain_count * seconds


def _likeness(job: Job, other: Job) -> tuple[bool, ...]:
    a, b = job.point, other.point
    traits = ("content", "scheme", "partition", "dt")
    return (job.methods == other.methods, *(getattr(a, t) == getattr(b, t) for t in traits))


def _most_unlike(jobs: list[Job]) -> list[Job]:
    """A few of these jobs, each as unlike those before it as can be."""
    found, others = jobs[:1], jobs[1 :: ceil(len(jobs) / 100)]  # a hundred are enough to pick from
    while others and len(found) < MOST_KINDS:
        found.append(min(others, key=lambda job: max(_likeness(job, other) for other in found)))
        others.remove(found[-1])
    return found


def piloted(costs: list[tuple[Job, Cost]]) -> list[tuple[Job, Cost]]:
    """The same jobs, with measured times for those that run chains.

    Kinds of job that are not tried have their formula corrected as for the most similar one.
    """
    kinds = {replace(job, seed=0): cost for job, cost in costs if job.runs_chains}
    tried = _most_unlike(list(kinds))
    work = sum(cost.work_seconds for job, cost in costs if job.runs_chains)
    budget = min(max(SHARE_OF_WORK * work / len(tried), SHORTEST), LONGEST)
    factors = {job: measured_seconds(job, budget) / kinds[job].work_seconds for job in tried}
    for job, cost in kinds.items():
        factor = factors.get(job) or factors[max(tried, key=lambda other: _likeness(job, other))]
        kinds[job] = replace(cost, seconds=START_UP_SECONDS + factor * cost.work_seconds)
    return [(job, kinds[replace(job, seed=0)] if job.runs_chains else cost) for job, cost in costs]
