"""`make test-install`: the package works away from its checkout."""

import os
import sys

import pytest
from support import ROOT, command

pytestmark = pytest.mark.install

PYTHON = os.environ.get("INSTALL_PYTHON", sys.executable)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_a_study(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        command("pip", "wheel", "--no-deps", "--no-build-isolation", "-w", ".", ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    command(PYTHON, "-m", "venv", "env", cwd=tmp_path)
    command(tmp_path / "env/bin/pip", "install", "--quiet", requirement, cwd=tmp_path)

    # File modes do not stop root, so root gets a read-only mount.
    lock = "mount --bind -o ro env env" if os.geteuid() == 0 else "chmod -R a-w env"
    script = f"""set -e; {lock}; mkdir 'my work'; cd 'my work'; export PATH=/usr/bin:/bin
        ../env/bin/kmc-epr init potts
        ../env/bin/kmc-epr run potts.yaml --cores 2
        test -x ../env/lib/*/site-packages/kmc_epr/bundled/workflow/profiles/generic/submit.py"""
    private = ["unshare", "--mount"] * (os.geteuid() == 0)
    command(*private, "bash", "-c", script, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert "Run strang" in (tmp_path / "my work/results/potts/report.html").read_text()
