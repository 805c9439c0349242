"""A job on a part of its lattice, small enough for a pilot to get far."""

from dataclasses import replace

from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.protocol import Task
from kmc_epr.methods.registry import samplers
from kmc_epr.rates.protocol import Conserved
from kmc_epr.study.jobs import Job
from kmc_epr.study.starts import Start

MOST_BONDS = 2**15
SAMPLE_SECONDS = 0.01  # by the methods' formulas
NARROWEST = 4  # so that the part has every kind of site


def task_of(job: Job) -> Task:
    """As much of it as the cost of a sampler depends on."""
    return Task(job.point.system(), Conserved(False, False), (), job.steps, job.samples)


def _halved(partition: Partition) -> Partition | None:
    """Fewer cells if there are many, and else narrower ones, along the longest axis that can."""
    shape, cells = list(partition.lattice.shape), list(partition.cells)
    axes = sorted(range(len(shape)), key=lambda axis: (cells[axis] <= 2, -shape[axis]))
    for axis in axes:
        count, width = cells[axis], partition.narrowest[axis]
        count, width = (2 * max(count // 4, 1), width) if count > 2 else (count, width // 2)
        if count * width >= NARROWEST:
            shape[axis], cells[axis] = count * width, count
            lattice = replace(partition.lattice, shape=tuple(shape))
            return Partition(lattice, partition.decomposition, tuple(cells))
    return None


def _middle_of(start: Start, lattice: Lattice) -> Start:
    if (states := start.given_states) is None:
        return start
    sides = zip(states.shape, lattice.shape, strict=False)
    middle = tuple(slice((whole - part) // 2, (whole + part) // 2) for whole, part in sides)
    return replace(start, given_states=states[middle])


def _is_quick_to_sample(job: Job) -> bool:
    task, methods = task_of(job), [own for own in samplers(job.methods) if own.name in job.methods]
    seconds = sum(method.cost(task).seconds for method in methods)
    return seconds <= SAMPLE_SECONDS * job.samples


def shrunk(job: Job, most_bonds: int = MOST_BONDS) -> Job:
    whole, small = job.point, job
    while small.point.lattice.bonds > most_bonds or not _is_quick_to_sample(small):
        if not (partition := _halved(small.point.partition)):
            break
        share = partition.lattice.sites / whole.lattice.sites
        particles = whole.particles and max(round(whole.particles * share), 1)
        small = replace(
            job, point=replace(whole, partition=partition, particles=particles, views=())
        )
    starts = tuple(_middle_of(start, small.point.lattice) for start in job.starts)
    return replace(small, starts=starts)
