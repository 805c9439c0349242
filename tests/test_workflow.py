"""Small studies through real Snakemake."""

import re
import shutil

import pandas as pd
import pytest
from support import ROOT, command, reference, save, study

SMALL = study(methods=["expansion", "exact"], run={"time": 20_000, "sample_every": 1}, width=4) | {
    "figures": {"dpi": 50}
}


def snakemake(folder, *arguments, **options):
    return command(
        "snakemake", "--cores", 1, "-s", ROOT / "Snakefile", *arguments, cwd=folder, **options
    )


def planned_jobs(output):
    return {rule: int(count) for rule, count in re.findall(r"(?m)^(\w+) +(\d+)$", output)}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder with spaces")
    path = save(SMALL, folder / "s.yaml")
    path.write_text(f"# <script>alert(1)</script>\n{path.read_text()}")
    snakemake(folder, "--configfile", "s.yaml")
    return folder


def test_a_study_gives_its_outputs(finished):
    results = finished / "results" / "test"
    rows = pd.read_csv(results / "summary.csv").set_index(["method", "quantity"])
    assert rows.loc["exact", "epr"]["value"] == pytest.approx(reference("exact.csv")[1]["epr"])
    e = rows.loc["expansion", "E"]
    assert abs(e["value"] - reference("coefficients.csv")[0]["E"]) < 2 * (e["ci_high"] - e["value"])
    for name in ("epr_points", "epr_comparison", "rer_comparison", "coverage", "finite_dt"):
        assert (results / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (results / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    page = (results / "report.html").read_text()
    assert "&lt;script&gt;alert" in page
    assert "<script" not in page


def test_a_second_run_does_nothing_and_the_snakemake_report_builds(finished):
    assert "Nothing to be done" in snakemake(finished, "--configfile", "s.yaml")
    snakemake(finished, "--configfile", "s.yaml", "--report", "own.html")
    assert "epr_points" in (finished / "own.html").read_text()


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("sweep={seed: [1, 2]}", {"simulate": 1, "solve": 0, "summary": 1}),
        ("model={h: 1}", {"simulate": 1, "solve": 1, "summary": 1}),
        ("figures={dpi: 60}", {"simulate": 0, "solve": 0, "summary": 0, "figures": 1}),
    ],
)
def test_reruns_are_minimal(finished, override, expected):
    jobs = planned_jobs(snakemake(finished, "-n", "--configfile", "s.yaml", "--config", override))
    assert {rule: jobs.get(rule, 0) for rule in expected} == expected


def test_a_damaged_store_stops_the_summary_and_is_named(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    chunk = next(tmp_path.glob("results/test/traces/*.zarr/A/0.1"))
    chunk.unlink()
    output = snakemake(tmp_path, "--configfile", "s.yaml", "--forcerun", "summary", succeeds=False)
    assert f"{chunk.parent.parent.name}: its file A/0.1 is missing" in output


def test_without_a_study_file_it_is_the_papers(tmp_path):
    assert planned_jobs(snakemake(tmp_path, "-n", "--quiet", "rules"))["simulate"] == 80


def test_a_bad_study_starts_no_job(tmp_path):
    path = save(SMALL, tmp_path / "s.yaml")
    path.write_text(path.read_text() + "name: again\n")
    assert "'name' is given twice" in snakemake(tmp_path, "--configfile", path, succeeds=False)
    assert not (tmp_path / "results").exists()


def test_another_workflow_imports_ours_as_a_module(finished, tmp_path):
    (tmp_path / "Snakefile").write_text(f"""
module epr:
    snakefile: "{ROOT / "workflow" / "Snakefile"}"
    config: config["epr"]
    prefix: "inner"
use rule * from epr as epr_*
""")
    save({"epr": SMALL}, tmp_path / "outer.yaml")
    command("snakemake", "epr_summary", "--cores", 1, "--configfile", "outer.yaml", cwd=tmp_path)
    summary = "results/test/summary.csv"
    assert (tmp_path / "inner" / summary).read_text() == (finished / summary).read_text()
