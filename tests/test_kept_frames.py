"""The lattices that a trace keeps."""

import logging
import tracemalloc

import pytest
import xarray as xr
from support import job_of, lattice, plan, run_until_the_disk_is_full, study

import kmc_epr
from kmc_epr.run.chains import run_chains


def keeping(every, time=20, shape=(16, 8), model="ising", run=None, **sweep):
    run = {"time": time, "keep_frames": every, "start": "random"} | (run or {})
    return study(model, shape, [], run, **sweep)


@pytest.mark.parametrize(
    "settings",
    [
        keeping(5),
        keeping(5, scheme="serial"),
        keeping(5, dt=None, nstop=1, run={"regime": "transient"}),
        keeping(5, model="potts", run={"regime": "transient", "chains": 40, "sample_every": 2}),
    ],
    ids=["stationary", "serial", "nstop", "bundles"],
)
def test_frames_are_the_lattices_at_their_times(settings, tmp_path):
    run_chains(job_of(settings), tmp_path / "job.zarr", 1)
    trace = kmc_epr.open_store(tmp_path / "job.zarr")
    xr.testing.assert_identical(trace, kmc_epr.simulate(settings))
    frames = trace["frames"]
    assert frames.dims == ("chain", "frame_time", "x", "y")
    assert frames["frame_time"].to_numpy() == pytest.approx([0, 5, 10, 15, 20])
    unlike = sum(2 * (frames != frames.roll({axis: 1})).mean(["x", "y"]) for axis in "xy")
    measured = trace["unlike_neighbours"].sel(time=frames["frame_time"])
    assert unlike.to_numpy() == pytest.approx(measured.to_numpy())
    assert (frames[:, -1] == trace["final_state"]).all()


def test_frames_of_steps_that_do_not_fit_are_the_nearest():
    times = kmc_epr.simulate(keeping(1, time=4, dt=0.3))["frame_time"].to_numpy()
    assert times == pytest.approx([0, 0.9, 2.1, 3.0])


def test_too_many_frames_are_refused():
    with pytest.raises(kmc_epr.KmcEprError, match="no shorter lags or keep_frames"):
        plan(keeping(1e-9))


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_frames_take_disk_that_is_foreseen_and_no_memory(tmp_path):
    model, path = {"kind": "ising", "temperature": 5}, tmp_path / "job.zarr"
    run_chains(job_of(keeping(0.1, 1, (256, 256), model)), path, 1)  # this compiles
    job = job_of(keeping(0.1, 150, (256, 256), model))
    all_frames = 1501 * 256**2
    assert peak_bytes(lambda: run_chains(job, path, 1)) < all_frames / 3
    assert peak_bytes(lambda: kmc_epr.open_store(path)["frames"][0, 700].load()) < all_frames / 6
    assert kmc_epr.open_store(path)["frames"].nbytes == all_frames
    written = sum(file.stat().st_size for file in path.rglob("*"))
    assert 0.5 < job.cost.disk_mb * 1e6 / written < 2


def test_frames_and_overlaps_survive_a_restart(tmp_path, caplog):
    job = job_of(keeping(7, time=3000, run={"sample_every": 0.5}) | {"observables": {"lags": 3}})
    run_chains(job, tmp_path / "clean.zarr", 1)
    run_until_the_disk_is_full(job, tmp_path / "job.zarr", 3)
    with caplog.at_level(logging.INFO):
        run_chains(job, tmp_path / "job.zarr", 1)
    assert "resumes from its checkpoint" in caplog.text
    xr.testing.assert_identical(*map(kmc_epr.open_store, sorted(tmp_path.glob("*.zarr"))))


@pytest.mark.parametrize(
    "shape",
    [[16], [16, 8], lattice("honeycomb", [16, 4]), lattice("bcc", [16, 2, 2])],
    ids=["line", "square", "honeycomb", "bcc"],
)
def test_the_figure_shows_a_split_and_a_serial_lattice_with_the_cuts(shape, tmp_path):
    summary = kmc_epr.sweep(keeping(10, shape=shape, width=4), cores=1, folder=tmp_path)
    split, serial = kmc_epr.plot(summary, "lattices").axes
    assert "lie, Δt = 0.1, at time 20" in split.get_title()
    assert serial.get_title() == "serial, at time 20"
    assert [line.get_xdata()[0] for line in split.lines] == [4, 8, 12]
    if shape == [16, 8]:
        for plot, name in ((split, "stripes"), (serial, "serial")):
            trace = kmc_epr.open_store(next((tmp_path / "traces").glob(f"{name}*")))
            is_dark = plot.images[0].get_array()[..., 0] < 0.5
            assert (trace["final_state"][0].to_numpy() == is_dark.T).all()
    with pytest.raises(kmc_epr.KmcEprError, match="with its traces"):
        kmc_epr.plot(summary.isel(quantity=[0, 1]), "lattices")
