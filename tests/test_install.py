"""`make test-install`: the package works away from its checkout."""

import os
import shutil
import sys

import pytest
from support import ROOT, command

pytestmark = pytest.mark.install

PYTHON = os.environ.get("INSTALL_PYTHON", sys.executable)
STATUS = "kmc_epr/bundled/workflow/profiles/pbs/status.sh"
SMALLER = (
    "'model={temperature: 3}' 'lattice={shape: [6]}' 'figures={dpi: 30}' "
    "'sweep={decomposition: stripes, width: 3}'"
)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command("pip", "wheel", "--no-deps", "--no-build-isolation", "-w", ".", ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, wheel):
    """It has a fresh `env` in which the checkout is installed."""
    folder = tmp_path_factory.mktemp("install")
    command(PYTHON, "-m", "venv", "env", cwd=folder)
    command(folder / "env/bin/pip", "install", "--quiet", wheel, cwd=folder)
    return folder


def test_a_read_only_installation_runs_a_study(folder):
    # File modes do not stop root, so root gets a read-only mount.
    lock = "chmod -R a-w env; trap 'chmod -R u+w ../env' EXIT"
    private = []
    if os.geteuid() == 0:
        lock, private = "mount --bind -o ro env env", ["unshare", "--mount"]
    script = f"""set -e; {lock}; mkdir 'my work'; cd 'my work'; export PATH=/usr/bin:/bin
        ../env/bin/kmc-epr init potts
        ../env/bin/kmc-epr run potts.yaml --cores 2 -- --config {SMALLER}
        test -x ../env/lib/*/site-packages/{STATUS}"""
    command(*private, "bash", "-c", script, cwd=folder, XDG_CACHE_HOME=str(folder / "cache"))
    assert "Run strang" in (folder / "my work/results/potts/report.html").read_text()


def test_an_installation_from_git_has_the_workflow_and_the_examples(folder, tmp_path):
    options = ["--quiet", "--no-deps", "--force-reinstall"]
    command(folder / "env/bin/pip", "install", *options, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    command(folder / "env/bin/kmc-epr", "init", "potts", cwd=tmp_path)
    listed = command(folder / "env/bin/kmc-epr", "run", "potts.yaml", "--", "-n", cwd=tmp_path)
    assert "rule report" in listed
    assert os.access(next(folder.glob(f"env/lib/*/site-packages/{STATUS}")), os.X_OK)


@pytest.mark.skipif(not shutil.which("micromamba"), reason="needs micromamba")
def test_the_conda_environment_solves_and_runs_a_study(wheel, tmp_path):
    shutil.copy(ROOT / "environment.yml", tmp_path)  # micromamba writes pip's list beside it
    script = f"""set -e; unset PYTHONPATH
        micromamba create --yes --prefix "$PWD/env" --file environment.yml
        export PATH="$PWD/env/bin:/usr/bin:/bin"
        pip install --no-deps "$0"
        pip check
        kmc-epr init potts
        kmc-epr run potts.yaml --cores 2 -- --config {SMALLER}"""
    command("bash", "-c", script, wheel, cwd=tmp_path)
    assert "Run strang" in (tmp_path / "results/potts/report.html").read_text()
