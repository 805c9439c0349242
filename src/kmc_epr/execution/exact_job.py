"""A workflow job that solves one point exactly."""

from pathlib import Path

import numpy as np
import zarr

from kmc_epr.methods.exact.solver import solve_point
from kmc_epr.methods.exact.state_space import NoStationaryLaw
from kmc_epr.results import layout
from kmc_epr.results.store import add_values, new_store
from kmc_epr.study.jobs import Job


def run_exact_job(job: Job, path: Path, cores: int) -> None:
    """BLAS uses the cores, as far as the environment allows it."""
    attributes = layout.attributes(job, events=0)
    try:
        results = solve_point(job.point, job.starts[0])
    except NoStationaryLaw as error:
        results, attributes["out_of_reach"] = {}, str(error)
    with new_store(path, attributes) as staged:
        group = zarr.create_group(staged, zarr_format=2)
        for name, value in results.items():
            add_values(group, name, (), np.array(value))
