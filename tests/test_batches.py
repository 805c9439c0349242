"""Short jobs run together, and each keeps its own store. No Snakemake is started here."""

import multiprocessing
import os
import shutil
import signal
from dataclasses import replace

import pytest
import xarray as xr
from support import plan, run_jobs, study

import kmc_epr
from kmc_epr import run_job
from kmc_epr.cli import frozen_study
from kmc_epr.cli.frozen_study import MARKER, FrozenStudy
from kmc_epr.cli.run.failures import failure
from kmc_epr.cli.workflow import freeze_study
from kmc_epr.run.run_folder import RUN_VARIABLE
from kmc_epr.run.status import STATUS_FOLDER
from kmc_epr.study.cost import Cost, batch_cost

SMALL = study("ising", methods=["expansion", "exact"], width=4, seed=[1, 2])


def sizes(settings):
    return [len(batch.stores) for batch in FrozenStudy.of(plan(settings)).batches.values()]


def test_only_short_jobs_on_one_thread_go_together(monkeypatch):
    assert sizes(SMALL) == [3]
    assert sizes(SMALL | {"run": {"time": 1e10, "sample_every": 1e8}}) == [1, 1, 1]
    assert sizes(SMALL | {"run": {"time": 1e8, "sample_every": 1e6, "threads": 2}}) == [1, 1, 1]
    monkeypatch.setattr(frozen_study, "BATCH_SECONDS", 0.7)
    assert sizes(study(seed=list(range(7)))) == [3, 3, 1]


def test_surveys_wait_for_the_batch_with_their_chains():
    batches = FrozenStudy.of(plan(study("ising", [16, 16], ["boxes"], dt=[0.1, 1]))).batches
    (name, chains), (_, surveys) = batches.items()
    assert (chains.sources, surveys.sources) == ([], [name])
    assert [store.split("/")[0] for store in surveys.stores] == ["boxes", "boxes"]


def test_a_pilot_changes_the_requests_but_not_the_batches():
    planned = plan(SMALL)
    slow = [(job, replace(cost, seconds=1000)) for job, cost in planned.jobs()]
    batches = FrozenStudy.of(planned, slow).batches
    assert batches.keys() == FrozenStudy.of(planned).batches.keys()
    assert [cost.seconds for batch in batches.values() for cost in batch.costs] == [1000] * 3


def test_a_batch_asks_for_what_its_workers_need_at_once():
    costs = [Cost(seconds, mb, 1) for seconds, mb in [(50, 100), (10, 400), (30, 300)]]
    assert batch_cost(costs, threads=1) == Cost(90, 400, 3)
    assert batch_cost(costs, threads=2) == Cost(70, 700, 3)
    assert batch_cost(costs[:1], threads=8) == costs[0]


def test_a_marker_stands_just_while_all_its_stores_do(tmp_path):
    frozen = FrozenStudy.of(plan(SMALL))
    ((name, batch),) = frozen.batches.items()
    marker = tmp_path / MARKER.format(batch=name)
    for store in batch.stores:
        frozen.update_markers(tmp_path)
        assert not marker.exists()
        (tmp_path / store).mkdir(parents=True)
    frozen.update_markers(tmp_path)
    assert marker.exists()
    (tmp_path / batch.stores[1]).rmdir()
    frozen.update_markers(tmp_path)
    assert not marker.exists()


@pytest.fixture(scope="module")
def one_by_one(tmp_path_factory):
    return run_jobs(plan(SMALL), tmp_path_factory.mktemp("one by one"))


@pytest.fixture
def run(tmp_path, monkeypatch, one_by_one):
    """Runs SMALL's batch into `tmp_path`, in a fork with its kernels. Returns the exit status."""
    frozen = FrozenStudy.of(planned := plan(SMALL))
    (name,) = frozen.batches
    freeze_study(tmp_path / "run", frozen, planned)
    monkeypatch.setenv(RUN_VARIABLE, str(tmp_path / "run"))
    (tmp_path / "run" / STATUS_FOLDER).mkdir()
    (tmp_path / "logs").mkdir()

    def run(cores):
        arguments = (name, tmp_path / "logs" / "batch.log", cores)
        process = multiprocessing.get_context("fork").Process(target=run_job.main, args=arguments)
        process.start()
        process.join()
        return process.exitcode

    return run


def stores_in(folder):
    return sorted(folder.glob("*/*.zarr"))


def test_a_batch_makes_just_the_stores_that_are_missing_or_damaged(run, tmp_path, one_by_one):
    assert run(cores=2) == 0
    deleted, damaged, sound = stores_in(tmp_path)
    shutil.rmtree(deleted)
    (damaged / "time" / "0").write_bytes(b"rubbish")
    written = (sound / ".zattrs").stat().st_mtime_ns
    assert run(cores=1) == 0
    assert (sound / ".zattrs").stat().st_mtime_ns == written
    for store in (deleted, damaged, sound):
        alone = kmc_epr.open_store(one_by_one[store.stem])
        xr.testing.assert_identical(kmc_epr.open_store(store), alone)


def test_a_job_that_fails_is_named_and_stops_no_other(run, tmp_path):
    name = plan(SMALL).points[0].chains.name
    (tmp_path / ".partial").mkdir()
    (tmp_path / ".partial" / f"{name}.zarr.unfinished").touch()
    assert run(cores=1) == 1
    assert len(stores_in(tmp_path)) == 2
    assert (tmp_path / "logs" / "batch.log").read_text() == f"a job failed; see {name}.log\n"
    cause, log, _ = str(failure(tmp_path / "run", tmp_path, None, "")).split("\n")
    assert cause.startswith(f"the job {name} failed: Not a directory")
    assert "Not a directory" in (tmp_path / log.removeprefix("Its log is ")).read_text()


def test_a_killed_worker_fails_its_batch(run, tmp_path, monkeypatch):
    monkeypatch.setattr(run_job, "run_any_job", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    assert run(cores=2) == 1
    assert "failed: it ended without a word" in str(failure(tmp_path / "run", tmp_path, None, ""))
