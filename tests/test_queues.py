"""A run finds and cancels its Slurm jobs, against a stand-in for a site with two clusters."""

import json
import os
import sys
from types import SimpleNamespace

import pytest

from kmc_epr.cli.run import queues
from kmc_epr.cli.run.arguments import read_request

# As Slurm's own do, both commands take an id for a job on each cluster that they ask.
STAND_IN = """
import json, os, pathlib, sys
file = pathlib.Path(sys.argv[0]).with_name("jobs.json")
jobs = json.loads(file.read_text())
options = dict(word.partition("=")[::2] for word in sys.argv[1:])
if "--clusters" in options and os.environ.get("NO_DATABASE"):
    sys.exit("There is a problem talking to the database")
clusters = ["here", "there"] if options.get("--clusters") == "all" else ["here"]
if sys.argv[0].endswith("scancel"):
    hit = [job for job in jobs if job[1] in options or job[2] == options.get("--name")]
    file.write_text(json.dumps([job for job in jobs if not (job in hit and job[0] in clusters)]))
elif "SQUEUE_PARTITION" not in os.environ:
    for cluster in clusters:
        print(f"CLUSTER: {cluster}" if len(clusters) > 1 else "")
        for _, number, name in (job for job in jobs if job[0] == cluster):
            print(options["--format"].replace("%i", number).replace("%j", name))
"""
OTHERS = [["here", "7", "the user's other job"], ["there", "8", "another"]]


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    for name in ("squeue", "scancel"):
        (tmp_path / name).write_text(f"#!{sys.executable} -S\n{STAND_IN}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return tmp_path / "jobs.json"


def submit(jobs, cluster, number, *words):
    request = read_request(None, False, ["--profile", "slurm", *words])
    tracked = queues.Submissions(jobs.parent / "queue").track(request)
    prefix = tracked.arguments[tracked.arguments.index("--slurm-jobname-prefix") + 1]
    jobs.write_text(json.dumps([*OTHERS, [cluster, number, f"{prefix}_run"]]))


def assert_found_and_cancelled(jobs, monkeypatch):
    """A later run waits for the job, until Ctrl-C cancels that one alone."""

    def ctrl_c(_):
        raise KeyboardInterrupt

    later = queues.Submissions(jobs.parent / "queue")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(queues, "time", SimpleNamespace(sleep=ctrl_c))
        later.wait_for_earlier(is_forced=False)
    later.cancel()
    assert json.loads(jobs.read_text()) == OTHERS


@pytest.mark.parametrize(
    "words",
    [
        ["--default-resources", "clusters=there"],
        ["--default-resources=slurm_cluster=there"],
        ["--set-resources", "simulate:cluster=there"],
    ],
)
def test_a_resource_sends_jobs_to_another_cluster(jobs, monkeypatch, words):
    submit(jobs, "there", "7", *words)
    assert_found_and_cancelled(jobs, monkeypatch)


def test_a_variable_sends_jobs_to_another_cluster(jobs, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("SBATCH_CLUSTERS", "there")
        submit(jobs, "there", "7")
    assert_found_and_cancelled(jobs, monkeypatch)


def test_one_cluster_needs_no_database_and_the_users_filters_hide_no_job(jobs, monkeypatch):
    monkeypatch.setenv("NO_DATABASE", "1")
    monkeypatch.setenv("SQUEUE_PARTITION", "debug")
    submit(jobs, "here", "8")
    assert_found_and_cancelled(jobs, monkeypatch)
