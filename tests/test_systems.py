"""Windows gets one plain line. Here Python only claims to be on it."""

import subprocess
import sys

import pytest
from support import environment

from kmc_epr.base.systems import SUPPORTED


def on_windows(folder, *words):
    """Returns the lines of its error. The modules that ask for the system are loaded before."""
    (folder / "sitecustomize.py").write_text(
        "import pathlib, runpy, sys\nsys.platform = 'win32'\n"
        "sys.modules['fcntl'] = sys.modules['resource'] = None"
    )
    variables = environment()
    variables["PYTHONPATH"] = f"{folder}:{variables.get('PYTHONPATH', '')}"
    done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 1
    return done.stderr.splitlines()


@pytest.mark.parametrize("words", [["kmc-epr"], [sys.executable, "-m", "kmc_epr"]])
def test_the_command_names_the_supported_systems(tmp_path, words):
    assert on_windows(tmp_path, *words, "--help") == [f"kmc-epr: {SUPPORTED}"]


def test_the_library_raises_an_import_error(tmp_path):
    lines = on_windows(tmp_path, sys.executable, "-c", "import kmc_epr")
    assert lines[-1] == f"ImportError: kmc-epr: {SUPPORTED}"
