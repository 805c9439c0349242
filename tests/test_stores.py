"""Stores are whole, versioned and reproducible, whatever happens to their jobs."""

import json
import logging
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import DATA, job_of, run_until_the_disk_is_full, study, verdict

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.base.version import FORMAT_VERSION
from kmc_epr.cli import main
from kmc_epr.run import chains as checkpoints
from kmc_epr.run.chains import run_chains
from kmc_epr.run.store import load_arrays, staging_path
from kmc_epr.simulator.chain import Chain
from kmc_epr.summary.tables import estimates_table

SETTINGS = study(
    "ising", [12], ["expansion", "printed", "direct"],
    {"time": 6000, "sample_every": 0.3, "start": ["full", "random"]}, width=3, scheme="lie",
)  # fmt: skip


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "job.zarr"
    run_chains(job_of(SETTINGS), path, 1)
    return path


def test_a_store_holds_what_simulate_returns(clean):
    stored = kmc_epr.open_store(clean)
    xr.testing.assert_identical(stored, kmc_epr.simulate(SETTINGS))
    xr.testing.assert_equal(stored, xr.open_zarr(clean, chunks=None))
    for name, values in load_arrays(clean)[0].items():
        np.testing.assert_array_equal(values, stored[name], strict=True)
    assert (stored.attrs["format_version"], stored.attrs["seed"]) == (FORMAT_VERSION, 1)
    assert json.loads(stored.attrs["parameters"]) == {"temperature": 2}


def test_the_users_configuration_of_zarr_does_not_change_a_store(clean, tmp_path):
    with zarr.config.set({"array.order": "F"}):
        run_chains(job_of(SETTINGS), path := tmp_path / "job.zarr", 1)
        np.testing.assert_equal(load_arrays(path)[0], load_arrays(clean)[0])
    assert (path / "E/.zarray").read_text() == (clean / "E/.zarray").read_text()


@pytest.mark.parametrize("file", ["E/1.2", "final_state/0.0", "E/.zarray", ".zattrs", ".zmetadata"])
@pytest.mark.parametrize("harm", ["missing", "damaged"])
def test_a_harmed_file_is_named(clean, tmp_path, file, harm):
    victim = shutil.copytree(clean, tmp_path / "job.zarr") / file
    victim.unlink() if harm == "missing" else victim.write_bytes(victim.read_bytes()[:-9])
    with pytest.raises(KmcEprError, match=f"job.zarr: its file {file} is {harm}"):
        kmc_epr.open_store(tmp_path / "job.zarr")


def test_a_newer_format_is_refused(clean, tmp_path):
    attributes = shutil.copytree(clean, tmp_path / "job.zarr") / ".zattrs"
    attributes.write_text(json.dumps(json.loads(attributes.read_text()) | {"format_version": 99}))
    with pytest.raises(KmcEprError, match="upgrade"):
        kmc_epr.open_store(tmp_path / "job.zarr")


@pytest.mark.parametrize("harm", [None, "chain0.npz", "store/E/0.0", "store/E/.zarray"])
@pytest.mark.parametrize("saves", [2, 7])
def test_a_job_resumes_after_a_full_disk(clean, tmp_path, caplog, saves, harm):
    run_until_the_disk_is_full(job_of(SETTINGS), path := tmp_path / "job.zarr", saves)
    assert not path.exists()
    if harm:
        (staging_path(path) / harm).write_bytes(b"rubbish")
    with caplog.at_level(logging.INFO):
        run_chains(job_of(SETTINGS), path, 1)
    assert ("starts again" if harm else "resumes from its checkpoint") in caplog.text
    xr.testing.assert_identical(kmc_epr.open_store(path), kmc_epr.open_store(clean))
    assert not list(staging_path(path).parent.iterdir())


def test_a_killed_job_resumes_bit_for_bit(tmp_path, monkeypatch):
    run = {"time": 100_000, "start": ["full", "random"]}
    job, path = job_of(study("ising", [2000], run=run)), tmp_path / "job.zarr"
    run_chains(job, tmp_path / "clean.zarr", 2)
    code = f"""import pathlib, pickle
from kmc_epr.run import chains
from kmc_epr.run import chains as checkpoints
checkpoints.LONGEST_INTERVAL = 0
chains.run_chains(pickle.loads({pickle.dumps(job)!r}), pathlib.Path({str(path)!r}), 2)"""
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and not (staging_path(path) / "chain0.npz").exists():
            time.sleep(0.002)
        os.kill(process.pid, signal.SIGKILL)  # the parent alone: its workers must follow
    assert not path.exists()
    with np.load(staging_path(path) / "chain0.npz") as saved:
        reached = json.loads(saved["notes"].item())["state"]["step"]
    legs_from, run_leg = [], Chain.run_leg
    monkeypatch.setattr(
        Chain, "run_leg", lambda c, *a: legs_from.append(c.bookmark.step) or run_leg(c, *a)
    )
    run_chains(job, path, 1)
    # The workers may outlive their parent by a few legs.
    assert 0 < reached <= legs_from[0] < job.steps, "the first chain goes on from its checkpoint"
    xr.testing.assert_identical(
        kmc_epr.open_store(path), kmc_epr.open_store(tmp_path / "clean.zarr")
    )


def test_a_long_job_logs_its_progress(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(checkpoints, "LONGEST_INTERVAL", 0)
    with caplog.at_level(logging.INFO):
        run_chains(job_of(SETTINGS), tmp_path / "job.zarr", 1)
    assert re.search(r"chain 0: \d\d% done, .* left", caplog.text)


def test_a_study_of_format_1_opens_whole(capsys):
    folder = DATA / "format1"
    table = estimates_table(kmc_epr.open_store(folder / "summary.zarr"))
    np.testing.assert_allclose(table["value"], pd.read_csv(folder / "summary.csv")["value"])
    stores = [kmc_epr.open_store(folder / s) for s in pd.read_csv(folder / "jobs.csv")["store"]]
    assert [set(store) >= {"A", "E", "profile", "final_state"} for store in stores] == [True, False]
    assert (
        stores[1]["epr"] == table.query("method == 'exact' and quantity == 'epr'")["value"].item()
    )
    assert main(["advise", str(folder), "--tolerance", "1e-4"]) == 0
    assert "Run lie on stripes" in capsys.readouterr().out


def test_a_study_of_format_2_opens_whole_and_gets_todays_advice(tmp_path):
    shutil.unpack_archive(DATA / "format2.zip", tmp_path)
    for name in ("growth", "ring"):
        summary, stored = kmc_epr.open_store(tmp_path / name), tmp_path / name / "summary.zarr"
        as_stored = xr.open_zarr(stored, chunks=None)
        xr.testing.assert_equal(summary[list(as_stored)].reset_coords(drop=True), as_stored)
        for store in pd.read_csv(tmp_path / name / "jobs.csv")["store"]:
            assert kmc_epr.open_store(tmp_path / name / store).attrs["format_version"] == 2
    growth, ring = (kmc_epr.open_store(tmp_path / name) for name in ("growth", "ring"))
    assert "grain_size within 20% from time 0.2 to 2" in verdict(growth)[0][1], "as its study asked"
    assert verdict(growth, observable="all", during=[1, 2], scatter=0.2)[1]["steps"][0]["scatter"]
    assert "within the tolerance of 1e-06" in verdict(ring)[0][1]
    assert verdict(ring, per_event=1e-5)[1]["basis"] == "solved"
    assert kmc_epr.plot(growth).axes[0].has_data()


def test_studies_of_format_3_open_whole_but_a_programs_is_not_judged(tmp_path):
    shutil.unpack_archive(DATA / "format3.zip", tmp_path)
    for name in ("growth", "program"):
        summary = kmc_epr.open_store(tmp_path / name)
        for store in ("summary.zarr", *pd.read_csv(tmp_path / name / "jobs.csv")["store"]):
            as_stored = xr.open_zarr(tmp_path / name / store, chunks=None)
            opened = kmc_epr.open_store(tmp_path / name / store)
            xr.testing.assert_equal(opened[list(as_stored)], as_stored)
            assert opened.attrs["format_version"] == 3
        assert summary["course.variance"].isnull().all() and (summary["course.flag"] == "").all()
        assert kmc_epr.plot(summary).axes[0].has_data()
    lines, best = verdict(kmc_epr.open_store(tmp_path / "growth"), within="50%")
    assert best["dt"] and "only 8 runs" in lines[0]
    for model, step in (("spparks", "run the study again"), ("compare", "compare` again")):
        of_a_program = kmc_epr.open_store(tmp_path / "program").assign_attrs(model=model)
        with pytest.raises(KmcEprError, match=f"one event too many.*{step}"):
            kmc_epr.advise(of_a_program)


def test_only_a_damaged_store_of_ours_is_said_to_need_deleting(tmp_path):
    results = shutil.copytree(DATA / "format1", tmp_path / "results" / "old")
    summary = kmc_epr.open_store(results)
    xr.testing.assert_identical(summary, kmc_epr.open_store(results / "summary.zarr"))
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "foreign.zarr", consolidated=False)
    summary[["value"]].to_zarr(tmp_path / "copy.zarr", zarr_format=2, consolidated=False)
    for path, words in [
        (results.parent, "give results/<name>"),
        (results / "summary.zarr" / "value", "is not a store"),
        (results / "summary.csv", "is not a store"),
        (tmp_path / "foreign.zarr", "xarray.open_zarr reads other"),
        (tmp_path / "copy.zarr", "xarray.open_zarr reads other"),
        (tmp_path / "absent", "there is no store"),
    ]:
        with pytest.raises(KmcEprError, match=words) as raised:
            kmc_epr.open_store(path)
        assert "delete" not in str(raised.value).lower()
