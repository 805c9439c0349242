"""Which methods can serve a sweep point, decided before anything runs."""

from math import comb, lgamma, log, prod

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.models.loading import ModelFile, load_model
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job, Point, even_shares

HUGE = 10**18


def _keeps_every_count(model: ModelFile) -> bool:
    return all(sorted(move.before) == sorted(move.after) for move in model.moves)


def state_count(point: Point, start: Array | None = None) -> int:
    """An upper bound on the states that a start leads to; at most HUGE."""
    model, sites, particles = load_model(point.kind, point.file), prod(point.shape), point.particles
    q = len(model.states)
    if particles is None:
        return min(q ** min(sites, 64), HUGE)
    if lgamma(sites + 1) - lgamma(particles + 1) - lgamma(sites - particles + 1) > log(HUGE):
        return HUGE
    if not _keeps_every_count(model):
        return min(comb(sites, particles) * (q - 1) ** min(particles, 64), HUGE)
    counts = even_shares(particles, q - 1)
    if start is not None:
        counts = np.bincount(start.ravel())[1:].tolist()
    if sum(counts) - max(counts, default=0) > 64:
        return HUGE
    ways = prod(comb(sum(counts[: i + 1]), count) for i, count in enumerate(counts))
    return min(comb(sites, particles) * ways, HUGE)


def _exact(job: Job, system: System) -> str | None:
    point, start = job.point, job.starts[0]
    given = point.start_states(start, np.random.SeedSequence(0)) if start.file else None
    states = state_count(point, given)
    if states <= limits.EXACT_STATES:
        few_sites = system.lattice.sites <= limits.EXACT_SITES
        return None if few_sites else f"the lattice is past the limit of {limits.EXACT_SITES} sites"
    size = f"over {HUGE:.0e}" if states == HUGE else f"{states:,}"
    return (
        f"the lattice has {size} states, past the limit of {limits.EXACT_STATES:,} "
        "(13 two-state sites)"
    )


def _printed(job: Job, system: System) -> str | None:
    if system.scheme.shuffled:
        return "the paper has formulas for lie and strang only"
    if not (system.tables.splits_into_clusters and job.point.reversible):
        return "it needs single-site moves in detailed balance, none with a rate of 0"
    return None


def _direct(job: Job, system: System) -> str | None:
    tables, cell = system.tables, prod(system.lattice.cell_shape)
    if system.scheme.name != "lie":
        return "it needs the scheme lie"
    if tables.has_pair_moves or not job.point.reversible:
        return "it needs single-site moves in detailed balance"
    if len(tables.states) ** min(cell, 64) > limits.DIRECT_CELL_STATES:
        return (
            f"a cell of {cell} sites is past the limit of {limits.DIRECT_CELL_STATES:,} states "
            "(12 two-state sites)"
        )
    if (
        cell * len(tables.channels.axis) * tables.largest_rate * system.dt
        > limits.DIRECT_CELL_EVENTS
    ):
        return f"a cell could make over {limits.DIRECT_CELL_EVENTS} moves in one step"
    if job.steps > limits.DIRECT_STEPS:
        return f"it visits every step, and there are over {limits.DIRECT_STEPS:,}"
    return None


def out_of_reach(job: Job, system: System) -> dict[str, str]:
    """The reason for each of the job's methods that cannot serve its point."""
    checks = {"exact": _exact, "printed": _printed, "direct": _direct}
    reasons = {method: checks[method](job, system) for method in job.methods if method in checks}
    return {method: reason for method, reason in reasons.items() if reason}
