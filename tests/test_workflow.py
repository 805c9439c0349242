"""Small studies through real Snakemake."""

import re
import shutil

import pandas as pd
import pytest
from support import ROOT, command, reference, save, study

import kmc_epr
from kmc_epr.workflow.study import plan_from_config

pytestmark = pytest.mark.workflow

SMALL = study(methods=["expansion", "exact"], run={"time": 20_000, "sample_every": 1}, width=4) | {
    "figures": {"dpi": 30}
}
STUDY = ["--configfile", "s.yaml"]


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
    snakemake(finished, "--configfile", "s.yaml", "--report", "run.html")
    assert "epr_points" in (finished / "run.html").read_text()


def test_a_new_dpi_reruns_no_job_before_the_summary(finished):
    printed = snakemake(finished, "-n", "--configfile", "s.yaml", "--config", "figures={dpi: 60}")
    assert planned_jobs(printed).keys() == {"advise", "figure", "report", "study", "total"}


def test_figures_of_an_earlier_form_of_the_study_go_and_the_users_stay(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    (mine := tmp_path / "results/test/figures/mine.png").touch()
    snakemake(tmp_path, *STUDY, "--config", "methods=[expansion]")
    assert mine.exists() and not mine.with_stem("finite_dt").exists()


def times_written(folder):
    stores = folder.glob("results/test/*/*.zarr")
    return {store: (store / ".zattrs").stat().st_mtime_ns for store in stores}


def test_a_damaged_store_is_named_and_once_deleted_is_the_only_one_made_again(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    chunk = next(tmp_path.glob("results/test/traces/*.zarr/A/0.1"))
    chunk.unlink()
    output = snakemake(tmp_path, "--configfile", "s.yaml", "--forcerun", "summary", succeeds=False)
    assert f"{chunk.parent.parent.name}: its file A/0.1 is missing" in output
    shutil.rmtree(chunk.parent.parent)
    before = times_written(tmp_path)
    snakemake(tmp_path, "traces", "--configfile", "s.yaml")
    assert chunk.exists()
    assert before.items() < times_written(tmp_path).items()


def test_a_new_seed_and_step_rerun_no_finished_job(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    before, more = times_written(tmp_path), "sweep={seed: [1, 2], dt: [0.1, 0.2]}"
    snakemake(tmp_path, "summary", "--configfile", "s.yaml", "--config", more)
    assert before.items() < times_written(tmp_path).items()
    assert len(pd.read_csv(tmp_path / "results/test/jobs.csv")) == 6


def test_a_summary_that_another_study_left_is_made_again(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    other = SMALL | {"run": SMALL["run"] | {"burn_in": 15_000}}
    kmc_epr.sweep(other, cores=1, folder=tmp_path / "results/test")
    rerun = planned_jobs(snakemake(tmp_path, "advise", "-n", *STUDY))
    assert rerun.keys() == {"summary", "advise", "total"}


def test_forcerun_makes_a_trace_again_and_delete_all_output_leaves_no_result(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    before, (trace,) = times_written(tmp_path), tmp_path.glob("results/test/traces/*.zarr")
    target = trace.relative_to(tmp_path)
    assert re.search(f"{target}\t.*\tsimulate\t", snakemake(tmp_path, "--summary", *STUDY))
    snakemake(tmp_path, target, "--forcerun", "simulate", *STUDY)
    assert {store for store, _ in times_written(tmp_path).items() - before.items()} == {trace}
    snakemake(tmp_path, "--delete-all-output", *STUDY)
    files = (
        path.relative_to(tmp_path / "results/test") for path in tmp_path.glob("results/**/*.*")
    )
    assert [f for f in files if f.parts[0] != "logs" and not f.name.startswith(".")] == []


def test_an_edited_rule_keeps_its_traces_even_without_the_profile(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "workflow", tmp_path / "workflow")
    for path in tmp_path.glob("workflow/rules/*.smk"):
        path.write_text(path.read_text().replace(", log, conda_env)\n", ", log, conda_env=None)\n"))
    options = ["-n", "-s", "workflow/Snakefile", "--workflow-profile", "none", *STUDY]
    rerun = planned_jobs(command("snakemake", *options, cwd=tmp_path))
    assert "summary" in rerun and not {"simulate", "solve"} & rerun.keys()


def test_without_a_study_file_it_is_the_papers_with_a_job_for_each_point_and_seed(tmp_path):
    printed = snakemake(tmp_path, "-n")
    assert planned_jobs(printed).items() >= {"simulate": 80, "survey": 20, "advise": 1}.items()
    assert "wildcards: decomposition=blocks, width=10, scheme=lie, step=0.5, seed=3," in printed


def test_a_run_of_years_is_refused_unless_the_user_insists(tmp_path):
    save(study({"kind": "adsorption", "c1": 1e17, "c2": 1e17}, [16, 16]), tmp_path / "s.yaml")
    refusal = snakemake(tmp_path, "--configfile", "s.yaml", succeeds=False)
    assert "add --config force=true" in refusal
    assert plan_from_config(
        {"force": "true"}, [tmp_path / "s.yaml"], {"force": "true"}
    ).loaded.is_forced


def test_a_bad_study_starts_no_job(tmp_path):
    path = save(SMALL, tmp_path / "s.yaml")
    path.write_text(path.read_text() + "name: again\n")
    assert "'name' is given twice" in snakemake(tmp_path, "--configfile", path, succeeds=False)
    assert not (tmp_path / "results").exists()


def test_another_workflow_imports_ours_as_a_module(finished, tmp_path):
    """It has no profile, so each job starts a Snakemake of its own."""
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
    shutil.rmtree(next(tmp_path.glob("inner/results/test/traces/*.zarr")))
    printed = command("snakemake", "epr_traces", "-n", "--configfile", "outer.yaml", cwd=tmp_path)
    assert planned_jobs(printed)["epr_simulate"] == 1
