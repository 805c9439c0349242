"""Runs that are too large are stopped before they start."""

import pickle

import pytest
from support import plan, save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.base import machine
from kmc_epr.cli import main
from kmc_epr.study.cost import cores_that_fit, refuse_excess

YEARS = study({"kind": "adsorption", "c1": 1e17, "c2": 1e17}, [16, 16])
STIFF = study({"kind": "adsorption", "c1": 1e12}, [16, 16])
HUGE = study("ising", [16384, 16384], decomposition="blocks", scheme="strang", width=1)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["check", "run"])
@pytest.mark.parametrize(
    ("settings", "memory", "disk", "complaint"),
    [
        (YEARS, 1e6, 1e6, " or more on "),
        (HUGE, 10_000, 1e6, "GB of memory, and this machine has 10 GB"),
        (study(run={"time": 1e6, "sample_every": 0.1}), 1e6, 100, "of disk, and 100 MB is free"),
    ],
)
def test_a_run_that_is_too_large_does_not_start(
    here, monkeypatch, capsys, name, settings, memory, disk, complaint
):
    monkeypatch.setattr(machine, "memory_mb", lambda: memory)
    monkeypatch.setattr(machine, "free_disk_mb", lambda _: disk)
    path = str(save(settings, here / "s.yaml"))
    assert main([name, path, *(["--cores", "1"] if name == "run" else [])]) == 1
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert "add --force" in printed.err
    assert "is valid" not in printed.out
    assert not (here / "results").exists()
    if name == "check":
        assert main([name, path, "--force"]) == 0


def test_python_refuses_too_unless_the_user_insists(monkeypatch):
    for function in (kmc_epr.simulate, kmc_epr.sweep):
        with pytest.raises(KmcEprError, match=r"(?s)years.* or more on .*force=True"):
            function(YEARS)
    monkeypatch.setattr(machine, "memory_mb", lambda: 1)
    with pytest.raises(KmcEprError, match="of memory"):
        kmc_epr.simulate(study())
    assert kmc_epr.simulate(study(), force=True).attrs["events"]


def test_a_stiff_model_that_comes_to_rest_is_let_through(here, capsys):
    assert kmc_epr.simulate(STIFF)["coverage"].min() == 1
    assert main(["check", str(save(STIFF, here / "s.yaml"))]) == 0
    assert "on one core, by how fast the model moves" in capsys.readouterr().out


def costs_of(settings):
    return [job.cost for job in plan(settings).first_stage.jobs]


def test_a_cluster_is_not_held_to_this_machines_memory(monkeypatch):
    monkeypatch.setattr(machine, "memory_mb", lambda: 10_000)
    refuse_excess(costs := costs_of(HUGE), None, None, "")
    with pytest.raises(KmcEprError, match="of memory"):
        refuse_excess(costs, 2, None, "")


def test_no_more_jobs_run_at_once_than_fit(monkeypatch):
    costs = costs_of(study(seed=list(range(6))))
    monkeypatch.setattr(machine, "memory_mb", lambda: 3.5 * costs[0].memory_mb)
    assert [cores_that_fit(costs, cores) for cores in (2, 3, 8)] == [2, 3, 3]


def test_a_containers_limit_counts_as_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "CONTAINERS_LIMIT", limit := tmp_path / "memory.max")
    limit.write_text("123000000\n")
    assert machine.memory_mb() == 123
    limit.write_text("max\n")
    assert machine.memory_mb() > 123


def test_a_plan_is_the_same_in_a_worker():
    jobs = plan(study("kawasaki", [8, 8])).first_stage.jobs
    copies = pickle.loads(pickle.dumps(jobs))
    assert copies == jobs and {copies[0].point.rates()} == {jobs[0].point.rates()}


def test_a_request_stays_within_what_queues_allow_and_grows_with_each_attempt():
    (cost,) = costs_of(STIFF)
    assert [cost.minutes_to_request(attempt) for attempt in (1, 2, 3)] == [720, 1440, 2880]
