"""A job's process serves the next jobs of its run, and no job depends on that."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from support import wait_until

from kmc_epr.execution.run_folder import RUN_VARIABLE

JOB = """
import os, sys, time
from kmc_epr import run_job
from kmc_epr.execution import handover

def run(description, store, log, cores):
    print(os.getpid(), flush=True)
    handover.IDLE_SECONDS = 30 if description == "first" else 0.01
    if description == "wait" and os.getpid() != first:
        time.sleep(600)
    return int(description == "fail")

first, run_job.run = os.getpid(), run
sys.exit(run_job.main(*sys.argv[1:]))
"""


@pytest.fixture
def start(tmp_path):
    def start(description, cores=1, **options):
        return subprocess.Popen(
            [sys.executable, "-c", JOB, description, "store", "log", str(cores)],
            cwd=tmp_path,
            env=os.environ | {RUN_VARIABLE: str(tmp_path)},
            stdout=subprocess.PIPE,
            **options,
        )

    with start("first") as first:
        assert worker_of(first) == first.pid
    wait_until(lambda: list(tmp_path.glob("idle-*")))
    return start


def worker_of(job):
    return int(job.stdout.readline())


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(("description", "status"), [("next", 0), ("fail", 1)])
def test_the_next_job_is_served_and_then_the_process_ends(start, description, status):
    with start(description) as job:
        worker = worker_of(job)
    assert worker != job.pid
    assert job.returncode == status
    wait_until(lambda: has_ended(worker))


@pytest.mark.parametrize("options", [{"cores": 2}, {"start_new_session": True}])
def test_a_job_with_other_limits_does_its_own_work(start, options):
    with start("next", **options) as job:
        assert worker_of(job) == job.pid


def test_a_job_does_its_own_work_if_its_worker_dies(start):
    with start("wait") as job:
        os.kill(worker_of(job), signal.SIGKILL)
        assert worker_of(job) == job.pid
    assert job.returncode == 0


def test_killing_a_job_ends_its_worker(start):
    with start("wait") as job:
        worker = worker_of(job)
        job.kill()
    wait_until(lambda: has_ended(worker))
