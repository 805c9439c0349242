"""A home folder that is read-only or missing."""

import getpass
import importlib
import os
import pwd
import sys
from pathlib import Path

import pytest
from support import command, save, study

import kmc_epr
from kmc_epr.base.machine import redirect_caches
from kmc_epr.cli import main
from kmc_epr.simulator.kernels.jit import cache_folder

SETTINGS = study("ising", methods=["exact"], width=4) | {"figures": {"dpi": 30}}
NO_HOME = "/dev/null/home"  # not even root can make it
VARIABLES = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")


@pytest.fixture(autouse=True)
def plain_environment(tmp_path, monkeypatch):
    """Only the compiled kernels stay where they are, to save time."""
    variables = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    variables["NUMBA_CACHE_DIR"] = str(cache_folder().parent.parent)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def nameless_user(monkeypatch):
    """As in a container that is started with a bare number for its user."""
    for name in ("HOME", "USER", "LOGNAME", "LNAME", "USERNAME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)


@pytest.mark.workflow
def test_a_study_runs_without_a_home_and_without_a_warning(tmp_path):
    save(SETTINGS, tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", "--cores", 1, cwd=tmp_path, HOME=NO_HOME)
    assert "Run lie" in printed
    logs = "".join(log.read_text() for log in tmp_path.glob("results/test/logs/*.log"))
    assert NO_HOME not in printed + logs


def test_a_sound_home_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    redirect_caches()
    assert not os.environ.keys() & VARIABLES and not list(tmp_path.iterdir())


def test_a_user_without_any_home_gets_every_folder_beside_the_results(tmp_path, nameless_user):
    assert main(["init"]) == 0
    assert getpass.getuser() == str(os.getuid())
    assert all(Path(os.environ[name]).is_relative_to(tmp_path / ".snakemake") for name in VARIABLES)


def test_the_kernels_never_get_a_folder_named_tilde(tmp_path, monkeypatch, nameless_user):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    assert cache_folder.__wrapped__().parent == tmp_path / ".snakemake" / "kmc-epr"


def test_a_tilde_that_stands_for_no_home_is_part_of_the_name(nameless_user):
    with pytest.raises(kmc_epr.KmcEprError, match=r"~/start\.npy"):
        kmc_epr.simulate(study(run={"start": "~/start.npy"}))


def test_windows_is_refused_with_the_supported_systems(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ImportError, match="Windows is not supported; use Linux"):
        importlib.reload(kmc_epr.base)
