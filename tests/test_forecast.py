"""The pilot, and the runs that are stopped before they start. benchmarks/forecast.py times it."""

from itertools import pairwise

import numpy as np
import pytest
from support import ROOT, command, job_of, lattice, plan, save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.base import machine
from kmc_epr.cli import main
from kmc_epr.execution.forecast import measured, rough_forecast
from kmc_epr.execution.pilot import clock, simulating
from kmc_epr.execution.pilot.extrapolating import Stretch, extrapolated
from kmc_epr.execution.pilot.shrinking import MOST_BONDS, shrunk
from kmc_epr.simulator.chain import Bookmark
from kmc_epr.simulator.tuning import least_cost
from kmc_epr.study.cost import START_UP_SECONDS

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
    assert main([name, path]) == 1
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert "add --force" in printed.err
    assert "is valid" not in printed.out
    assert not (here / "results").exists()
    assert main(["check", path, "--force"]) == 0


def test_python_and_plain_snakemake_refuse_too_unless_the_user_insists(here, monkeypatch):
    for function in (kmc_epr.simulate, kmc_epr.sweep):
        with pytest.raises(KmcEprError, match=r"(?s)years on .*force=True"):
            function(YEARS)
    snakemake = ["snakemake", "-c1", "-s", ROOT / "Snakefile", "--configfile", "s.yaml"]
    save(YEARS, here / "s.yaml")
    assert "add --config force=true" in command(*snakemake, cwd=here, succeeds=False)
    command(*snakemake, "-n", "--config", "force=true", cwd=here)
    monkeypatch.setattr(machine, "memory_mb", lambda: 1)
    with pytest.raises(KmcEprError, match="of memory"):
        kmc_epr.simulate(study())
    assert kmc_epr.simulate(study(), force=True).attrs["events"]


def test_a_stiff_model_that_comes_to_rest_is_let_through():
    assert rough_forecast(plan(STIFF)).excesses(1, None)
    assert kmc_epr.simulate(STIFF)["coverage"].min() == 1


def test_a_cluster_is_not_held_to_this_machines_memory(monkeypatch):
    monkeypatch.setattr(machine, "memory_mb", lambda: 24_000)
    assert not rough_forecast(plan(HUGE)).excesses(None, None)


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
    whole, part = job.point, shrunk(job).point
    assert MOST_BONDS / 8 < part.lattice.bonds <= MOST_BONDS
    assert part.lattice.miniature == whole.lattice.miniature
    assert part.partition.colour_count == whole.partition.colour_count
    assert part.particles == pytest.approx(part.lattice.sites / 2, abs=1)


@pytest.mark.parametrize(
    ("model", "run"),
    [
        ({"kind": "potts"}, {"time": 3000, "regime": "transient"}),
        ({"kind": "ising", "temperature": 0.7}, {"time": 3000}),
    ],
)
def test_the_pilot_extrapolates_in_time_and_size(monkeypatch, model, run):
    """On a clock that counts events, whose number falls as grains grow, or else has settled."""
    settings = study(model, lattice("sq/8n", [384, 384]), [], run, width=32)
    settings["lattice"]["kind"] = "sq/8n" if model["kind"] == "potts" else "sq/4n"
    truth, events, add = kmc_epr.simulate(settings).attrs["events"], [0], Bookmark.add

    def counted(bookmark, counts):
        events[0] += counts.events
        return add(bookmark, counts)

    monkeypatch.setattr(Bookmark, "add", counted)
    monkeypatch.setattr(clock.Clock, "now", lambda _: events[0])
    job = job_of(settings)
    small, budget = shrunk(job), truth / 40
    predicted, _ = simulating.simulating_seconds(job, small, clock.Clock(), budget)
    assert events[0] < truth / 10
    assert 1 / 2 < predicted / truth < 2


def test_every_kind_of_job_gets_a_time():
    model = {"kind": "potts", "states": 3, "temperature": [0, 1]}
    run = {"regime": "transient", "time": 2, "start": np.zeros((8, 8)), "chains": 2}
    settings = study(model, [8, 8], ["bias", "expansion"], run, dt=None, nstop=[1, 100])
    forecast = measured(rough_forecast(plan(settings)))
    assert len(forecast.jobs) == 6
    assert all(START_UP_SECONDS < cost.seconds < np.inf for _, cost in forecast.jobs)


@pytest.mark.parametrize(
    ("seen_until", "lasting_rate"), [(0.05, 0), (0.3, 0), (1.5, 0), (0.9, 3000)]
)
def test_a_pilot_may_end_within_the_burst_of_many_potts_states(seen_until, lasting_rate):
    """The rate falls as lone sites join, to a level at which young grains keep melting."""

    def attempts(time):
        return 10_000 * time / (1 + 4 * time) + 2 * time**0.5 + lasting_rate * time

    model = {"kind": "potts", "states": 10_000, "moves": "any"}
    settings = study(model, {"kind": "sq/8n", "shape": [32, 32]}, decomposition="sectors")
    system, stretches = job_of(settings).point.system(), []
    for a, b in pairwise(seen_until * np.array([0, 1 / 8, 1 / 4, 1 / 2, 1])):
        rate = (attempts(b) - attempts(a)) / (b - a)
        stretches.append(Stretch(a, b, least_cost(system, rate) * (b - a), rate, None))
    truth = least_cost(system, attempts(5) / 5) * 5
    assert 1 / 2 < extrapolated(stretches, system, system, 5) / truth < 2
