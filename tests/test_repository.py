"""Files that repeat each other stay in step, and the manual's commands run."""

import json
import re
import shlex
import shutil
import tomllib

import jsonschema
import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from support import ROOT, command

from kmc_epr import __version__
from kmc_epr.cli import main
from kmc_epr.cli.schema import json_schema

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_conda_environment_has_the_projects_dependencies():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    python, pip, *from_conda, from_pip = environment["dependencies"]
    assert (python, pip) == (f"python{PROJECT['requires-python']}", "pip")
    assert sorted(from_conda + from_pip["pip"]) == sorted(PROJECT["dependencies"])


def test_the_lock_file_meets_the_projects_dependencies():
    locked = dict(re.findall(r"(?m)^([\w-]+)==(\S+)", (ROOT / "requirements.lock").read_text()))
    for wanted in map(
        Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]
    ):
        assert locked[wanted.name] in wanted.specifier


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_the_published_schema_is_current_and_takes_the_examples():
    published = json.loads((ROOT / "workflow" / "schemas" / "config.schema.json").read_text())
    assert published == json_schema(), "kmc-epr schema > workflow/schemas/config.schema.json"
    for path in (ROOT / "config").glob("*.yaml"):
        jsonschema.validate(settings := yaml.safe_load(path.read_text()), published)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(settings | {"sweep": {"dt": 0}}, published)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_manuals_links_resolve():
    for page in [*ROOT.glob("*.md"), ROOT / "config" / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def run_commands(text, folder):
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    return "".join(command(*shlex.split(line), cwd=folder) for line in lines)


def without_digits(text):
    return re.sub(r"[−+]?\d+(\.\d+)?", "#", " ".join(text.split()))


def first_interval(text):
    found = re.search(r"beyond 1%: (\S+)% ± (\S+)%", text.replace("−", "-"))
    return float(found[1]) + np.array([-1, 1]) * float(found[2])


@pytest.mark.workflow
def test_the_spparks_page_reaches_the_verdict_that_it_shows(tmp_path):
    text = (ROOT / "docs" / "spparks.md").read_text().split("**The built-in simulator**")[1]
    shutil.copytree(ROOT / "config", tmp_path / "config")
    printed = run_commands(text, tmp_path)
    shown = "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
    assert (
        shown.startswith("Use nstop")
        and shown.split("Undecided")[0] in (ROOT / "README.md").read_text()
    )
    for sentence in re.split(r"\n(?! )", shown):
        assert without_digits(sentence) in without_digits(printed)
    # Another seed gives other digits, but an interval that meets the one shown and is as wide.
    ours, theirs = first_interval(printed), first_interval(shown)
    assert ours[0] < theirs[1] and theirs[0] < ours[1]
    assert np.ptp(ours) == pytest.approx(np.ptp(theirs), rel=0.5)
    assert (tmp_path / "results" / "grains" / "figures" / "course.png").exists()


@pytest.mark.workflow
def test_the_example_of_a_model_file_runs(tmp_path):
    text = (ROOT / "docs" / "models.md").read_text()
    assert (ROOT / "config" / "models" / "potts.py").read_text() in text
    printed = run_commands(text, tmp_path)
    assert re.search(r"Run strang .* \(temperature = 3\)", printed)
    command("kmc-epr", "init", "reaction", cwd=tmp_path)
    assert "breaks detailed balance" in command("kmc-epr", "check", "reaction.yaml", cwd=tmp_path)


def test_the_errata_show_each_point(capsys):
    assert main(["errata"]) == 0
    printed = capsys.readouterr().out
    for shown in ("I = -1.529207e-06", "missing term -3.140243e-04", "2.733", "E = inf", "0.104"):
        assert shown in printed
