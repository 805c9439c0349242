"""The PBS, SGE and LSF scripts, against stand-ins for the schedulers' commands."""

import json
import os

import pytest
from support import ROOT, command

PROFILE = ROOT / "workflow" / "profiles" / "generic"
SCHEDULERS = {
    "pbs": ("qsub", "PBS_JOBID=7.head", "7.head", "qstat", "qstat: 7.head Job has finished"),
    "sge": ("qsub", "JOB_ID=7", "7", "qstat", "Following jobs do not exist: 7"),
    "lsf": ("bsub", "LSB_JOBID=7", "Job <7> is submitted.", "bjobs", "7 me DONE normal"),
}
REQUESTS = {
    "pbs": "select=1:ncpus=2:mem=1000mb -l walltime=1:05:00",
    "sge": "mem_free=500M,h_rt=1:05:00 -pe smp 2",
    "lsf": "-n 2 -W 1:05 -R span[hosts=1] rusage[mem=1000MB]",
}


def stand_in(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(("ending", "status"), [("true", "success"), ("false", "failed")])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_job_is_submitted_and_followed(tmp_path, name, ending, status):
    submit, variable, answer, query, ended = SCHEDULERS[name]
    stand_in(tmp_path / submit, f'echo "$@" > arguments; {variable} sh; echo "{answer}"')
    properties = {"threads": 2, "resources": {"mem_mb": 1000, "runtime": 65}}
    (tmp_path / "a job.sh").write_text(f"# properties = {json.dumps(properties)}\n{ending}\n")
    options = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "KMC_EPR_SCHEDULER": name,
        "cwd": tmp_path,
    }

    job = command(PROFILE / "submit.py", "a job.sh", **options).strip()
    assert REQUESTS[name] in (tmp_path / "arguments").read_text()
    stand_in(tmp_path / query, "echo cannot connect to the server; exit 1")
    assert command(PROFILE / "status.py", job, **options) == "running\n"
    stand_in(tmp_path / query, f'echo "{ended}"')
    assert command(PROFILE / "status.py", job, **options) == f"{status}\n"
