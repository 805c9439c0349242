"""What SPPARKS's rule reads, whether afresh or by following a step's changes."""

from math import inf

import numpy as np
import pytest
import xarray as xr
from support import job_of, lattice, study

import kmc_epr
from kmc_epr.models.tabled import TabledRates
from kmc_epr.simulator import timed
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.propensity import largest_mean_of_all, new_readings

GRAINS = {"kind": "potts", "states": 9, "temperature": 0.5}


def by_nstop(model, shape=(12, 10), nstop=0.1, cells=4, **run):
    run = {"regime": "transient", "time": 20, "sample_every": 3, "start": "random"} | run
    return study(model, shape, (), run, decomposition="sectors", cells=cells, dt=None, nstop=nstop)


def simulated_with(monkeypatch, settings, **fields):
    monkeypatch.setattr(timed, "new_readings", lambda *a: new_readings(*a)._replace(**fields))
    return kmc_epr.simulate(settings)


def have_the_same_steps(trace, other):
    return np.allclose(trace["step_length"], other["step_length"], rtol=1e-8, atol=0)


def test_each_cell_has_the_mean_of_its_own_active_sites():
    job = job_of(by_nstop({"kind": "ising", "temperature": 0}, lattice("honeycomb", [7, 5])))
    system, grid = job.point.system(), grid_for(job.point.system())
    frame = grid.pack(job.starts[0].states(job.point))
    means = []
    for _, corner, widths in zip(*system.partition.cell_boxes(), strict=True):
        inside = np.zeros(system.lattice.shape, bool)
        inside[tuple(map(slice, corner, corner + widths))] = True
        each = system.rates.dynamics(grid).propensities(frame, grid.positions(inside))
        means.append(each.sum() / max(np.count_nonzero(each), 1))
    readings = new_readings(system, grid)
    assert largest_mean_of_all(readings, frame) == pytest.approx(max(means))
    assert sorted(readings.cells["total"] / readings.cells["active"].clip(1)) == sorted(means)


@pytest.mark.parametrize(
    "settings",
    [
        by_nstop("ising"),
        by_nstop({"kind": "ising", "temperature": 0}),
        by_nstop("kawasaki"),
        by_nstop(GRAINS, lattice("tri", [8, 8], [True, False])),
    ],
    ids=["ising", "frozen", "kawasaki", "potts"],
)
def test_following_the_changes_gives_the_chain_of_reading_afresh(monkeypatch, settings):
    afresh = simulated_with(monkeypatch, settings, most_events=0.0)
    followed = simulated_with(monkeypatch, settings, most_events=inf)
    assert have_the_same_steps(followed, afresh) and afresh["steps_taken"][0, -1] > 10
    xr.testing.assert_equal(followed["final_state"], afresh["final_state"])


@pytest.mark.parametrize("temperature", [0.11, 0.12, 0.14, 0.15])  # only an error upwards shows
def test_a_total_that_falls_by_many_digits_stays_accurate(tmp_path, monkeypatch, temperature):
    np.save(start := tmp_path / "start.npy", np.arange(120).reshape(12, 10) == 13)
    cold = {"kind": "ising", "temperature": temperature}
    settings = by_nstop(cold, nstop=1e-3, start=str(start), chains=8)
    afresh = simulated_with(monkeypatch, settings, most_events=0.0)
    assert (afresh["step_length"][:, -1] > 1e10 * afresh["step_length"][:, 0]).all()
    assert have_the_same_steps(simulated_with(monkeypatch, settings, most_events=inf), afresh)


def test_too_short_a_reach_would_be_noticed(monkeypatch):
    settings = by_nstop("kawasaki")
    afresh = simulated_with(monkeypatch, settings, most_events=0.0)
    faulty = simulated_with(monkeypatch, settings, most_events=inf, reaches_two_bonds=False)
    assert not have_the_same_steps(faulty, afresh)


@pytest.mark.parametrize("engine", ["thinning", "rejection_free"])
@pytest.mark.parametrize("nstop", [0.05, 1])
def test_threads_do_not_change_the_steps(monkeypatch, thin_slabs, engine, nstop):
    monkeypatch.setattr(TabledRates, "engine_costs", lambda *_: {engine: 1e-9})
    monkeypatch.setattr("kmc_epr.simulator.tuning.ATTEMPTS_PER_LANE", 1)
    shared, run_team = [], timed.Engine._in_each_thread
    monkeypatch.setattr(
        timed.Engine,
        "_in_each_thread",
        lambda self, run: shared.append(len(self._windows)) or run_team(self, run),
    )
    traces = []
    for threads in (1, 2):
        settings = by_nstop("ising", [32, 16], nstop, threads=threads)
        settings["sweep"]["scheme"] = "random_lie"
        traces.append(kmc_epr.simulate(settings))
    assert max(shared) == 2
    xr.testing.assert_equal(*traces)
