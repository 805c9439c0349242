#!/usr/bin/env python3
"""Submits a Snakemake job script, and prints the job's id."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from memory import lsf_memory, sge_memory
from schedulers import SUCCEEDED, ask, require, scheduler

LOGS = SUCCEEDED.with_name("cluster-logs")
ID_VARIABLE = {"pbs": "PBS_JOBID", "torque": "PBS_JOBID", "sge": "JOB_ID", "lsf": "LSB_JOBID"}

# Sites print banners before and after the id. The surest pattern comes first.
PBS_IDS = [r"^\s*(\d+\.[A-Za-z][\w.@-]*)\s*$", r"^\s*(\d+(?:\.[\w.@-]+)?)\s*$"]
ID_PATTERNS = {
    "pbs": PBS_IDS,
    "torque": PBS_IDS,
    "sge": [r"Your job (\d+) .*has been submitted", r"^\s*(\d+)\s*$"],  # the latter with -terse
    "lsf": [r"Job <(\d+)> is submitted"],
}


def is_torque() -> bool:
    """PBS Pro answers `pbs_version = …`."""
    return bool(re.search(r"(?im)^version:", ask("qstat", "--version")))


def submit_command(name: str, cores: int, mb: int, minutes: int) -> "list[str]":
    clock = f"{minutes // 60}:{minutes % 60:02d}"
    if name == "lsf":
        resources = ["-n", str(cores), "-W", clock, "-R", f"span[hosts=1] {lsf_memory(mb, cores)}"]
        return ["bsub", "-o", f"{LOGS}/%J.log", *resources]
    if name == "sge":
        resources = ["-l", f"{sge_memory(mb, cores)},h_rt={clock}:00"]
        if cores > 1:
            resources += ["-pe", os.environ.get("KMC_EPR_SGE_PE", "smp"), str(cores)]
        # Without -S, a queue may hand the script to csh.
        return ["qsub", "-S", "/bin/sh", "-V", "-j", "y", "-o", str(LOGS), *resources]
    if name == "torque" or is_torque():
        size = f"nodes=1:ppn={cores},mem={mb}mb"
    else:
        size = f"select=1:ncpus={cores}:mem={mb}mb"
    return ["qsub", "-V", "-j", "oe", "-o", str(LOGS), "-l", size, "-l", f"walltime={clock}:00"]


def wrapper(name: str, script: Path) -> str:
    folder, job, marks = (shlex.quote(str(path)) for path in (Path.cwd(), script, SUCCEEDED))
    # Each thread reserves a stack and a heap, and BLAS starts one for each of the node's cores:
    # too much where address space is limited. Snakemake gives BLAS each rule's own threads.
    # The mark is the bare number, since a PBS server can have several names.
    return f"""#!/bin/sh
ulimit -S -s 8192 2>/dev/null
export OPENBLAS_NUM_THREADS=1 MALLOC_ARENA_MAX=1
cd {folder} && sh {job} && touch {marks}/"${{{ID_VARIABLE[name]}%%.*}}"
"""


def submit(script: Path) -> str:
    name = scheduler()
    properties = re.search(rb"(?m)^# properties = (.*)", script.read_bytes())
    if not properties:
        sys.exit(f"{script} is not a job script of Snakemake's")
    job = json.loads(properties[1])
    mb, minutes = (int(job["resources"][key]) for key in ("mem_mb", "runtime"))
    cores = job["threads"] * int(job["resources"].get("tasks", 1))  # MPI's ranks, on one node
    command = submit_command(name, cores, mb, minutes)
    try:
        command += shlex.split(
            os.environ.get("KMC_EPR_SUBMIT_OPTIONS", "").replace("{mb}", str(mb))
        )
    except ValueError as error:
        sys.exit(f"KMC_EPR_SUBMIT_OPTIONS cannot be read: {error}")
    require(command[0])
    for folder in (SUCCEEDED, LOGS):
        folder.mkdir(parents=True, exist_ok=True)
    done = subprocess.run(
        command, input=os.fsencode(wrapper(name, script)), stdout=subprocess.PIPE, check=False
    )
    answer = done.stdout.decode(errors="replace")
    if done.returncode:
        sys.exit(f"{command[0]} refused the job: {answer}")
    for pattern in ID_PATTERNS[name]:
        ids = re.findall(pattern, answer, re.MULTILINE)
        if ids:
            return ids[-1]
    sys.exit(f"{command[0]} gave no job id: {answer}")


if __name__ == "__main__":
    try:
        # Opened first, so that no job is submitted which could not be recorded.
        with Path(os.environ.get("KMC_EPR_SUBMITTED") or os.devnull).open("a") as record:
            job_id = submit(Path(sys.argv[-1]).absolute())
            print(job_id, file=record)
    except OSError as error:
        sys.exit(str(error))
    print(job_id)
