"""A lattice and a method are each added in one place, to a copy of the package, and then run."""

import shutil

import pandas as pd
import pytest
from support import ROOT, command, lattice, save, study

PACKAGE = ROOT / "src" / "kmc_epr"
KAGOME = """CATALOGUE = [
    UnitCell(
        "kagome",
        sides=(2, 2 * 3**0.5),
        sites=((0, 0), (0.5, 0), (0.25, 0.25), (0, 0.5), (0.5, 0.5), (0.75, 0.75)),
        bond_axes=((0.5, 0), (0.25, 0.25), (0.25, -0.25)),
    ),"""


@pytest.mark.workflow
def test_a_new_lattice_and_a_new_method_run_through_the_workflow(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "src" / "kmc_epr")
    for folder in ("workflow", "config"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "environment.yml", tmp_path)
    catalogue = copy / "lattice" / "catalogue.py"
    catalogue.write_text(catalogue.read_text().replace("CATALOGUE = [", KAGOME))
    manual = (ROOT / "docs" / "architecture.md").read_text()
    (copy / "methods" / "vacancies.py").write_text(manual.split("```python\n")[1].split("```")[0])

    methods = ["expansion", "vacancies"]
    run = {"regime": "transient", "time": 40, "sample_every": 20, "chains": 200, "start": "random"}
    settings = study("ising", lattice("kagome", [12, 6]), methods, run, decomposition="sectors")
    save(settings | {"figures": {"dpi": 40}}, tmp_path / "s.yaml")
    printed = command("kmc-epr", "run", "s.yaml", cwd=tmp_path, PYTHONPATH=str(tmp_path / "src"))

    assert "Run lie on sectors" in printed
    rows = pd.read_csv(tmp_path / "results/test/summary.csv").set_index(["method", "quantity"])
    vacancies, coverage = rows.loc["vacancies", "empty_sites"], rows.loc["expansion", "coverage"]
    assert abs(vacancies["per_site"] + coverage["value"] - 1) < 1e-12
    assert vacancies["ci_low"] < vacancies["value"] < vacancies["ci_high"]
    # The kagome's triangles share only corners, so Ising on a tree of triangles is close to it:
    # with x = exp(−2/T), a bond is unlike with probability 2x / (1 + 3x).
    unlike, x = rows.loc["expansion", "unlike_neighbours"], 2.718281828**-1
    assert abs(unlike["value"] - 4 * 2 * x / (1 + 3 * x)) < 0.02
    assert "vacancies: observables" in (tmp_path / "results/test/report.html").read_text()
