"""A workflow job in which a solver solves one point."""

from pathlib import Path

from kmc_epr.methods.protocol import OutOfReach
from kmc_epr.run import layout
from kmc_epr.run.store import write_store
from kmc_epr.study.jobs import Job
from kmc_epr.study.starts import mixed_law


def solve_point(job: Job) -> dict[str, float]:
    assert job.solver
    if job.is_transient:
        return job.solver.follow(job.point.system(), *mixed_law(job.starts, job.point), job.steps)
    return job.solver.solve(job.point.system(), job.starts[0].states(job.point), job.observes)


def run_solving_job(job: Job, path: Path, cores: int) -> None:
    attributes = layout.attributes(job, events=0)
    try:
        results = solve_point(job)
    except OutOfReach as error:
        results, attributes["out_of_reach"] = {}, str(error)
    write_store(path, results, attributes)
