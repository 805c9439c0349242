"""`make test-cluster`: a real Slurm, and a disk that really fills. Both need root."""

import tempfile

import pytest
from program_support import decay
from support import ROOT, command, save, study

pytestmark = pytest.mark.cluster

BESIDE_SLURM = [
    *("unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc"),
    ROOT / "tests" / "slurm_node.sh",
]


def test_slurm_gives_the_local_results_and_no_mishap_loses_work():
    with tempfile.TemporaryDirectory() as state:  # a socket's path must be short
        tests = ["pytest", "-p", "no:cacheprovider", "tests/beside_slurm.py"]
        assert "7 passed" in command(*BESIDE_SLURM, state, *tests, cwd=ROOT, SLURM_STATE=state)


def test_a_full_disk_is_named_and_spoils_nothing(tmp_path):
    save(study("ising"), tmp_path / "one.yaml")
    save(study("ising", seed=[1, 2]), tmp_path / "two.yaml")
    script = """
        set -e
        mkdir results && mount -t tmpfs -o size=20m tmpfs results
        kmc-epr run one.yaml -- summary && cp results/test/summary.csv before.csv
        cat /dev/zero > results/ballast || truncate --size=-60K results/ballast
        if kmc-epr run two.yaml > refused.log 2>&1; then exit 1; fi
        if kmc-epr run two.yaml --force > full.log 2>&1; then exit 1; fi
        cmp results/test/summary.csv before.csv
        rm results/ballast && kmc-epr run two.yaml -- summary > freed.log 2>&1
    """
    command("unshare", "--mount", "bash", "-c", script, cwd=tmp_path)
    assert "of disk, and " in (tmp_path / "refused.log").read_text()
    assert "the disk is full" in (tmp_path / "full.log").read_text()
    assert "Traceback" not in (tmp_path / "full.log").read_text()
    assert (tmp_path / "freed.log").read_text().count("1 of 2 to run") == 1


def test_a_disk_that_fills_during_a_programs_run_is_named_and_is_no_refusal(tmp_path):
    save(decay(tmp_path, "fault greedy", run={"chains": 4}, nstop=1), tmp_path / "s.yaml")
    script = """
        set -e
        mkdir results && mount -t tmpfs -o size=20m tmpfs results
        if kmc-epr run s.yaml --cores 1 > full.log 2>&1; then exit 1; fi
        MENDED=1 kmc-epr run s.yaml --force -- summary && cp results/decay/summary.csv .
    """
    command("unshare", "--mount", "bash", "-c", script, cwd=tmp_path)
    assert "the disk is full" in (tmp_path / "full.log").read_text()
    assert "refused" not in (tmp_path / "summary.csv").read_text()
