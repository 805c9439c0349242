"""The pilot, and the runs that are stopped before they start. benchmarks/forecast.py times it."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import job_of, lattice, plan, save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.base import machine
from kmc_epr.cli import main
from kmc_epr.methods.protocol import Effort
from kmc_epr.run import pilot
from kmc_epr.run.sampling import sample_in_memory
from kmc_epr.study.cost import ADVICE_SECONDS, START_UP_SECONDS
from kmc_epr.summary.forecast import measured, rough_forecast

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
        (YEARS, 1e6, 1e6, " years on "),
        (HUGE, 24_000, 1e6, "GB of memory, and this machine has 24 GB"),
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
        with pytest.raises(KmcEprError, match=r"(?s)years on .*force=True"):
            function(YEARS)
    monkeypatch.setattr(machine, "memory_mb", lambda: 1)
    with pytest.raises(KmcEprError, match="of memory"):
        kmc_epr.simulate(study())
    assert kmc_epr.simulate(study(), force=True).attrs["events"]


def test_a_stiff_model_that_comes_to_rest_is_let_through():
    with pytest.raises(KmcEprError, match="years"):
        rough_forecast(plan(STIFF)).refuse_excess(1, None, "")
    assert kmc_epr.simulate(STIFF)["coverage"].min() == 1


def test_a_cluster_is_not_held_to_this_machines_memory(monkeypatch):
    monkeypatch.setattr(machine, "memory_mb", lambda: 24_000)
    forecast = rough_forecast(plan(HUGE))
    forecast.refuse_excess(None, None, "")
    with pytest.raises(KmcEprError, match="of memory"):
        forecast.refuse_excess(2, None, "")


def test_no_more_jobs_run_at_once_than_fit(monkeypatch):
    forecast = rough_forecast(plan(study(seed=list(range(6)))))
    monkeypatch.setattr(machine, "memory_mb", lambda: 3.5 * forecast.job_mb)
    assert [forecast.cores_that_fit(cores) for cores in (2, 3, 8)] == [2, 3, 3]


def test_a_containers_limit_counts_as_the_memory(tmp_path, monkeypatch):
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("123000000\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    assert machine.memory_mb.__wrapped__() == 123


@pytest.mark.parametrize(
    ("shape", "sweep"),
    [
        ([4000, 4000], {"cells": "2x2"}),
        ([1000, 1000], {"width": 10}),
        (lattice("bcc", [75, 50, 41], [False, True, False]), {"cells": "3x6x5"}),
    ],
)
def test_the_pilots_lattice_is_small_and_of_the_same_kind(shape, sweep):
    job = job_of(study("kawasaki", shape, [], decomposition="sectors", **sweep))
    whole, part = job.point, pilot.shrunk(job).point
    assert pilot.MOST_BONDS / 8 < part.lattice.bonds <= pilot.MOST_BONDS
    assert part.lattice.miniature == whole.lattice.miniature
    assert part.partition.colour_count == whole.partition.colour_count
    assert part.particles == pytest.approx(part.lattice.sites / 2, abs=1)


@pytest.mark.parametrize(
    ("model", "side", "run"),
    [
        ({"kind": "potts"}, 256, {"time": 300, "regime": "transient"}),
        ({"kind": "potts", "states": 1000, "moves": "any"}, 256, {"regime": "transient"}),
        ({"kind": "ising", "temperature": 0.7}, 384, {"time": 3000, "start": "full"}),
        ({"kind": "ising", "temperature": 0.5}, 384, {"time": 1000, "start": "random"}),
    ],
    ids=["grains", "a burst", "settled", "quenched"],
)
def test_the_pilot_extrapolates_in_time_and_size(monkeypatch, model, side, run):
    """The clock counts events, whose number falls as grains grow, or else has settled."""
    job = job_of(study(model, [side, side], [], run | {"sample_every": 100}, width=32))
    truth, counts = sample_in_memory(job, 1, range(1))[1], []

    def counted(*arguments):
        samples, events = sample_in_memory(*arguments)
        counts.append(events)
        return samples, events

    def formula(job, mean_rate):
        return mean_rate * job.point.system().slots * job.duration

    monkeypatch.setattr(pilot, "sample_in_memory", counted)
    monkeypatch.setattr(pilot, "time", SimpleNamespace(thread_time=lambda: sum(counts)))
    monkeypatch.setattr(pilot, "_formula", formula)
    monkeypatch.setattr(pilot, "MOST_BONDS", 2**13)
    predicted = pilot.measured_seconds(job, budget=truth / 100)
    assert max(counts) < truth / 10
    assert 1 / 3 < predicted / truth < 3


def test_a_method_too_slow_to_try_keeps_its_formula(monkeypatch):
    tried = []

    def recorded(job, *arguments):
        tried.append(job.methods)
        return sample_in_memory(job, *arguments)

    monkeypatch.setattr(pilot, "sample_in_memory", recorded)
    monkeypatch.setattr(pilot, "_effort", lambda job: Effort(1e6 * len(job.methods)))
    assert pilot.measured_seconds(job_of(study("ising")), 0.02) == pytest.approx(1e6, rel=1e-3)
    assert set(tried) == {()}


def test_only_advice_on_rates_is_counted():
    rates, bias = (rough_forecast(plan(study(methods=[name]))) for name in ("expansion", "bias"))
    assert rates.presenting.seconds - bias.presenting.seconds > 0.9 * ADVICE_SECONDS


def test_every_kind_of_job_gets_a_time_although_few_are_tried(monkeypatch):
    monkeypatch.setattr(pilot, "MOST_KINDS", 4)
    model = {"kind": "potts", "states": 3, "temperature": [0, 1]}
    run = {"regime": "transient", "time": 2, "start": np.zeros((8, 8)), "chains": 2}
    settings = study(model, [8, 8], ["bias", "expansion"], run, dt=None, nstop=[1, 100])
    forecast = measured(rough_forecast(plan(settings)))
    assert len(forecast.jobs) == 6
    assert all(START_UP_SECONDS < cost.seconds < np.inf for _, cost in forecast.jobs)
