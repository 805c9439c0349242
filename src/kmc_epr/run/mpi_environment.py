"""The environment in which an MPI program starts as it would from a batch script of its own."""

import os
from contextlib import suppress
from functools import cache

import psutil

# Snakemake runs a job without MPI as a step of Slurm's. A binary that saw that would take itself
# for a rank that srun has started, and fail.
OF_A_STEP = ("SLURM_STEP", "SLURM_PROCID", "PMI_", "PMIX_")
# From a job with MPI it takes these away, and without them mpirun cannot find its nodes.
OF_THE_JOB = ("NODELIST", "JOB_NODELIST", "NNODES", "TASKS_PER_NODE", "JOB_CPUS_PER_NODE")


@cache
def _allocation() -> dict[str, str]:
    names = [f"SLURM_{name}" for name in OF_THE_JOB]
    for process in psutil.Process().parents():
        with suppress(psutil.Error):
            if names[0] in (theirs := process.environ()):
                return {name: theirs[name] for name in names if name in theirs}
    return {}


def environment() -> dict[str, str] | None:
    """None stands for our own."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    is_step = "SLURM_STEP_ID" in os.environ
    kept = {k: v for k, v in os.environ.items() if not (is_step and k.startswith(OF_A_STEP))}
    return _allocation() | kept
