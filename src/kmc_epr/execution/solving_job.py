"""A workflow job in which a solver solves one point."""

from pathlib import Path

import numpy as np
import zarr

from kmc_epr.methods.protocol import OutOfReach
from kmc_epr.results import layout
from kmc_epr.results.store import add_values, new_store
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
    with new_store(path, attributes) as staged:
        group = zarr.create_group(staged, zarr_format=2)
        for name, value in results.items():
            add_values(group, name, (), np.array(value))
