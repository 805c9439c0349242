"""`make test-cluster`: a real Slurm, and a disk that really fills. Both need root."""

import tempfile

import pytest
import xarray as xr
from support import ROOT, command, save, study

import kmc_epr

pytestmark = pytest.mark.cluster

BESIDE_SLURM = [
    *("unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc"),
    ROOT / "tests" / "slurm_node.sh",
]


def test_slurm_gives_the_summary_of_a_local_run(tmp_path):
    run = {"time": 200, "start": ["full", "random"], "threads": 2}
    settings = study(
        "ising", [8], ["expansion", "exact"], run, scheme=["lie", "strang"], seed=[1, 2]
    )
    path = save(settings, tmp_path / "s.yaml")
    for name in ("local", "cluster"):
        (tmp_path / name).mkdir()
    command("kmc-epr", "run", path, "--cores", 2, cwd=tmp_path / "local")
    with tempfile.TemporaryDirectory() as state:  # a socket's path must be short
        command(
            *BESIDE_SLURM, state,
            "kmc-epr", "run", path, "--cores", 2, "--", "--profile", "slurm",
            "--slurm-status-command", "squeue", "--seconds-between-status-checks", 2,
            "--slurm-init-seconds-before-status-checks", 2,
            cwd=tmp_path / "cluster", NUMBA_CACHE_DIR=str(tmp_path / "cold"),
        )  # fmt: skip
        submissions = command("cat", f"{state}/completed.log", cwd=tmp_path).splitlines()
    assert len(submissions) == 3, "the six short jobs, the summary, and the figures with the report"
    assert all("JobState=COMPLETED" in line for line in submissions)
    local, cluster = (tmp_path / name / "results" / "test" for name in ("local", "cluster"))
    assert (cluster / "summary.csv").read_text() == (local / "summary.csv").read_text()
    xr.testing.assert_identical(*(kmc_epr.open_store(f / "summary.zarr") for f in (local, cluster)))


def test_no_mishap_on_slurm_loses_work():
    with tempfile.TemporaryDirectory() as state:
        tests = ["pytest", "-p", "no:cacheprovider", "tests/beside_slurm.py"]
        assert "4 passed" in command(*BESIDE_SLURM, state, *tests, cwd=ROOT, SLURM_STATE=state)


def test_a_full_disk_is_named_and_spoils_nothing(tmp_path):
    save(study("ising"), tmp_path / "one.yaml")
    save(study("ising", seed=[1, 2]), tmp_path / "two.yaml")
    script = """
        set -e
        mkdir results && mount -t tmpfs -o size=20m tmpfs results
        kmc-epr run one.yaml && cp results/test/summary.csv before.csv
        cat /dev/zero > results/ballast || truncate --size=-60K results/ballast
        if kmc-epr run two.yaml > refused.log 2>&1; then exit 1; fi
        if kmc-epr run two.yaml --force > full.log 2>&1; then exit 1; fi
        cmp results/test/summary.csv before.csv
        rm results/ballast && kmc-epr run two.yaml > freed.log 2>&1
    """
    command("unshare", "--mount", "bash", "-c", script, cwd=tmp_path)
    assert "MB of disk, and 0 MB is free" in (tmp_path / "refused.log").read_text()
    assert "the disk is full" in (tmp_path / "full.log").read_text()
    assert "Traceback" not in (tmp_path / "full.log").read_text()
    assert (tmp_path / "freed.log").read_text().count("1 of 2 to run") == 1
