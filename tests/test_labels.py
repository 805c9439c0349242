"""Datasets are selected by `estimator`, and say what each of their variables is."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from program_support import decay
from support import DATA, custom_model, study

import kmc_epr
from kmc_epr.cli import main
from kmc_epr.run.labels import UNKNOWN, labelled
from kmc_epr.summary.migrations import migrate

METHODS = ["expansion", "printed", "direct", "bias", "exact", "boxes"]
RING = study("ising", [6], METHODS, {"time": 50, "budget": 0.1}, width=3)
TRANSIENT = {"regime": "transient", "time": 2, "chains": 4}
FLIPS = """model = Model(states=["empty", "A"], parameters={"estimator": 1.0, "ranks": 1.0})
model.move("empty", "A")(lambda site, p: p.estimator)
model.move("A", "empty")(lambda site, p: p.ranks + site.count("A"))
"""


def unlabelled(dataset):
    """The variables and quantities whose units are not known."""
    assert all(x.attrs["long_name"] and x.attrs["units"] for x in dataset.variables.values())
    units = {name: x.attrs["units"] for name, x in dataset.variables.items()}
    if "quantity" in dataset:
        units |= dataset["quantity.units"].to_series().to_dict()
    return {name for name in units if units[name] == UNKNOWN}


def check_results(folder, method, unknown=()):
    """Every store is labelled, and plain xarray gets the same, although it may decode times."""
    for path in folder.glob("**/*.zarr"):
        ours = kmc_epr.open_store(path)
        assert unlabelled(ours) == set(unknown if path.stem == "summary" else ())
        plain = xr.open_zarr(path, chunks=None, decode_timedelta=True)
        xr.testing.assert_identical(plain.drop_attrs(deep=False), ours.drop_attrs(deep=False))
        assert not any(x.dtype.kind in "mM" for x in plain.variables.values())
    for summary in (kmc_epr.open_store(folder), xr.open_zarr(folder / "summary.zarr", chunks=None)):
        xr.testing.assert_identical(summary.sel(estimator=method), summary.sel({"method": method}))
    assert "estimator" not in pd.read_csv(folder / "summary.csv")


def test_a_stationary_study_is_labelled(tmp_path):
    summary = kmc_epr.sweep(RING | {"sweep": RING["sweep"] | {"width": [1, 3]}}, folder=tmp_path)
    check_results(tmp_path, "exact")
    epr = summary["value"].sel(estimator=["exact", "boxes"], quantity="epr")
    assert list(epr["method"]) == ["exact", "boxes"]
    assert epr[epr.attrs["units"]] == "nat/(model time)"
    assert not unlabelled(kmc_epr.simulate(RING))


def test_a_transient_study_is_labelled(tmp_path):
    model = {"kind": "potts", "states": 9, "temperature": [0.5]}
    settings = study(model, [8, 8], ["bias"], TRANSIENT, nstop=1)
    del settings["sweep"]["dt"]
    summary = kmc_epr.sweep(settings, cores=1, folder=tmp_path)
    check_results(tmp_path, "bias", unknown=["temperature"])
    assert summary["temperature"].attrs["long_name"] == "the model's parameter temperature"


def test_a_programs_study_is_labelled(tmp_path):
    settings = decay(tmp_path, model={"variables": {"T": [1]}}, run={"chains": 4})
    kmc_epr.sweep(settings, cores=1, folder=tmp_path / "results")
    check_results(tmp_path / "results", "bias", unknown=["variables.T"])


def test_a_programs_column_is_not_taken_for_our_quantity(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, value in enumerate(np.random.default_rng(1).random(16)):
        (folder := tmp_path / ("serial", "split")[number % 2]).mkdir(exist_ok=True)
        (folder / f"{number}.csv").write_text(f"time,E,seconds\n0,0,0\n1,{value},{1 - value}\n")
    assert main(["compare", "serial", "split"]) == 0
    check_results(results := tmp_path / "results" / "compare", "bias")
    column = kmc_epr.open_store(results).sel(quantity="E")
    assert (column["quantity.long_name"], column["quantity.units"]) == ("E", "as printed")


def test_released_formats_gain_the_labels(tmp_path):
    shutil.unpack_archive(DATA / "format2.zip", tmp_path)
    for folder in (DATA / "format1", tmp_path / "ring", tmp_path / "growth"):
        for path in folder.glob("**/*.zarr"):
            assert not unlabelled(kmc_epr.open_store(path))
        summary = kmc_epr.open_store(folder)
        method = summary["method"].item(0)
        one = summary.sel(estimator=method, quantity=summary["quantity"].item(0))
        assert one["method"] == method
        one["dt"].attrs["units"] = "ns"  # the user knows better
        one.to_netcdf(tmp_path / "saved.nc")
        xr.testing.assert_identical(kmc_epr.open_store(tmp_path / "saved.nc"), one)


def test_a_parameter_may_be_called_estimator(tmp_path):
    model = custom_model(tmp_path, FLIPS, estimator=[1, 2], ranks=[1])
    summary = kmc_epr.sweep(study(model, run={"time": 20}), cores=1, folder=tmp_path)
    assert list(summary.sel(estimator="expansion")["model.estimator"]) == [1, 2]
    assert unlabelled(summary) == {"model.estimator", "ranks"}
    assert set(pd.read_csv(tmp_path / "summary.csv")["model.estimator"]) == {1, 2}


def test_a_released_summary_may_have_an_axis_called_estimator():
    stored = xr.open_zarr(DATA / "format1" / "summary.zarr", chunks=None)
    stored = stored.expand_dims(estimator=[7]).assign_attrs(axes=["estimator", *stored.axes])
    summary = labelled(migrate(stored, DATA))
    assert summary.attrs["axes"][0] == "model.estimator"
    assert list(summary.sel(estimator="exact")["model.estimator"]) == [7]


@pytest.mark.parametrize(
    ("name", "dimensions", "words", "units"),
    [
        ("overlap_0.5", ("chain", "time"), "as a time 0.5 earlier", "1"),
        ("islands", ("chain", "time"), "island density", "1/site"),
        ("bias_island_size_low", (), "bias in mean island size, lower", "sites"),
        ("bias_rate_up_low_to_high", (), "bias in rate of the moves up_low_to_high", "1/(site"),
        ("grain_radius", ("chain", "time"), "grain radius", "lattice spacings"),
        ("frames", ("chain", "frame_time", "x"), "state of each site", "1"),
        ("sizes", ("chain", "size"), "islands or grains", "1/site"),
        ("size", ("chain", "time"), "size", UNKNOWN),
        ("days_since_rain", ("chain", "time"), "days_since_rain", UNKNOWN),
    ],
)
def test_a_trace_is_labelled_by_its_name_and_dimensions(name, dimensions, words, units):
    trace = labelled(xr.Dataset({name: (dimensions, np.zeros([1] * len(dimensions)))}))
    assert words in trace[name].attrs["long_name"]
    assert trace[name].attrs["units"].startswith(units)
