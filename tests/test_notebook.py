"""The Python API: inline models and arrays, a sweep, its advice and figures, and netCDF."""

import io
import json
import re
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from support import DATA, ROOT, lattice, reference, study, summarise

import kmc_epr
from kmc_epr import KmcEprError, Model
from kmc_epr.cli import main


def adsorption(fill=lambda: 1.0):
    """The built-in one, with the paper's constants."""
    model = Model(states=["empty", "occupied"], parameters={"h": 0.9})
    model.move("empty", "occupied")(lambda site, p: fill())
    model.move("occupied", "empty")(lambda s, p: np.exp(-2 * (0.3 * s.count("occupied") + p.h)))
    return model


def settings(model):
    run = {"time": 400, "sample_every": 1}
    ring = study("ising", [8], ["expansion", "exact"], run, width=4, dt=[0.1, 1], seed=[1, 2])
    return ring | {"model": model}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("swept")


@pytest.fixture(scope="module")
def summary(folder):
    return kmc_epr.sweep(settings({"kind": adsorption(), "h": [0.9, 0]}), cores=2, folder=folder)


def test_a_sweep_of_an_inline_model_has_the_built_in_ones_numbers(summary, tmp_path):
    built_in = summarise(settings({"kind": "adsorption", "h": [0.9, 0]}), tmp_path)
    shared = {"quantity": ["A", "E", "epr", "rer", "coverage"]}
    for name in ("value", "ci_low", "ci_high"):
        np.testing.assert_allclose(summary[name].sel(shared), built_in[name].sel(shared), rtol=1e-6)
    epr = summary["value"].sel({"h": 0.9, "dt": 0.1, "method": "exact", "quantity": "epr"})
    assert epr.item() == pytest.approx(reference("exact.csv")[1]["epr"])


def test_a_folder_keeps_the_jobs_of_a_sweep(summary, folder):
    made = {path: path.stat().st_mtime_ns for path in folder.glob("traces/*/.zattrs")}
    again = kmc_epr.sweep(settings({"kind": adsorption(), "h": [0.9, 0]}), cores=1, folder=folder)
    xr.testing.assert_identical(again, summary)
    assert len(made) == 8
    assert made == {path: path.stat().st_mtime_ns for path in folder.glob("traces/*/.zattrs")}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
def test_a_sweep_shows_its_progress_only_to_a_reader(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream())
    kmc_epr.sweep(settings({"kind": "ising"}) | {"methods": []}, cores=1)
    shown = sys.stderr.getvalue()
    if stream is io.StringIO:
        assert not shown
    else:
        assert re.search(r"100%\|.*\| 4/4 ", shown)


def test_an_inline_model_is_read_again_at_each_call():
    rate = [1.0]
    inline = study(shape=[64], methods=[]) | {"model": adsorption(lambda: rate[0])}
    before = kmc_epr.simulate(inline)["coverage"][:, 50:].mean()
    rate[0] = 1e-3
    assert kmc_epr.simulate(inline)["coverage"][:, 50:].mean() < 0.1 < 0.8 < before


def test_the_advice_is_the_commands_and_is_confirmed(summary, folder, capsys):
    advice = kmc_epr.advise(summary, tolerance=1e-5)
    assert main(["advise", str(folder), "--tolerance", "1e-5", "--json"]) == 0
    assert advice.systems == json.loads(capsys.readouterr().out)["systems"]
    assert [system["options"][0]["basis"] for system in advice.systems] == ["solved"] * 2
    assert advice.systems[0]["recommendation"] in repr(advice)


def test_a_changed_summary_is_never_matched_with_the_traces(summary):
    turned = kmc_epr.advise(summary.sel(h=[0, 0.9]), tolerance=1e-5)
    assert "solved" not in [system["options"][0]["basis"] for system in turned.systems]
    with pytest.raises(KmcEprError, match="lost its axis 'h'"):
        kmc_epr.advise(summary.sel(h=0), tolerance=1e-5)


def test_a_figure_shows_in_a_notebook_and_leaves_the_style_alone(summary):
    style = dict(matplotlib.rcParams.items())
    figure = kmc_epr.plot(summary, "epr_comparison")
    assert [plot.get_title() for plot in figure.axes[:2]] == ["h = 0.9", "h = 0"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams.items()) == style
    with pytest.raises(KmcEprError, match="use one of: epr_points, epr_comparison, "):
        kmc_epr.plot(summary, "bias_by_step")


@pytest.mark.parametrize(
    ("model", "shape", "more"),
    [
        ("kawasaki", [8, 8], {}),
        ({"kind": "potts", "states": 1000}, lattice("tri", [8, 4]), {}),
        ("ising", [8, 8], {"start_values": [-1, 1]}),
    ],
)
def test_an_array_starts_a_chain_where_another_ended(model, shape, more):
    first = kmc_epr.simulate(study(model, shape, [], {"time": 1, "start": "random"}))
    start = 2 * first["final_state"][0].to_numpy().astype(int) - 1 if more else first["final_state"]
    run = {"time": 1e-9, "start": start} | more
    second = kmc_epr.simulate(study(model, shape, [], run, dt=1e-9))
    xr.testing.assert_equal(second["final_state"], first["final_state"])


@pytest.mark.parametrize(
    ("start", "complaint"),
    [
        (np.zeros((8, 4)), "has the shape 8x4, but a state of this lattice has 8x8"),
        (np.full((8, 8), 2), "holds 2, but the states are 0 to 1"),
        (np.full((8, 8), -1), "holds -1"),
        (np.full((8, 8), np.nan), "holds nan"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(start, complaint):
    with pytest.raises(KmcEprError, match=complaint):
        kmc_epr.simulate(study("ising", [8, 8], [], {"start": [np.ones((8, 8)), start]}))


def test_traces_and_summaries_come_back_whole_from_netcdf(summary, folder, tmp_path):
    trace = kmc_epr.simulate(study("ising", [8, 8], seed=2**60))
    assert json.loads(trace.attrs["parameters"]) == {"temperature": 2}
    stored = kmc_epr.open_store(next(folder.glob("traces/*.zarr")))
    for dataset in (trace, trace.isel(time=slice(9)), stored, summary):
        dataset.to_netcdf(tmp_path / "saved.nc")
        xr.testing.assert_identical(kmc_epr.open_store(tmp_path / "saved.nc"), dataset)
    assert xr.load_dataset(tmp_path / "saved.nc")["value"].equals(summary["value"])
    assert kmc_epr.advise(kmc_epr.open_store(tmp_path / "saved.nc"), tolerance=1e-5).systems


@pytest.mark.parametrize("name", [None, "coverage", "profile", "decomposition_stripes"])
def test_a_summary_of_format_1_has_its_figures(name):
    assert kmc_epr.plot(kmc_epr.open_store(DATA / "format1"), name).axes[0].has_data()


def test_a_netcdf_file_of_format_3_opens_whole():
    saved = kmc_epr.open_store(DATA / "format3.nc")
    assert saved.attrs["axes"] == ["decomposition", "width", "scheme", "dt"]
    assert kmc_epr.advise(saved, tolerance=1e-5).systems[0]["options"][0]["dt"]


@pytest.mark.workflow
def test_the_manuals_notebook_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "python.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert "Run strang" in capsys.readouterr().out
    assert (tmp_path / "rates.pdf").read_bytes().startswith(b"%PDF")
