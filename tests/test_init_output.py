"""The name that `kmc-epr init --from` is given for its study."""

import json
import shlex

import pytest
from support import plan
from test_scripts import init  # noqa: F401

from kmc_epr.cli import main
from kmc_epr.cli.parser import _parser

# ruff: noqa: F811


def write(output):
    return main(["init", "--from", "in.test", f"--output={output}"])


@pytest.mark.parametrize("output", ["-s.yaml", "-d/s.yaml", "a b.yaml", "s.json", "~/s.yaml"])
def test_the_next_command_finds_the_same_study(init, tmp_path, monkeypatch, capsys, output):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    init({})
    assert write(output) == 0
    words = shlex.split(capsys.readouterr().out.rpartition("Next: kmc-epr")[2])
    ours, plain = (
        plan(path).loaded.study for path in (_parser().parse_args(words).study, "test.yaml")
    )
    assert ours.model_dump(exclude={"name"}) == plain.model_dump(exclude={"name"})
    assert not (tmp_path / "~").exists()


def test_a_json_file_holds_json(init, tmp_path):
    study = init({})
    assert write("test.json") == 0
    assert json.loads((tmp_path / "test.json").read_text()) == json.loads(json.dumps(study))


@pytest.mark.parametrize(
    ("output", "cause"),
    [(".", "is a folder"), ("in.test/s.yaml", "in.test is a file"), ("results", "a run needs")],
)
def test_a_name_that_cannot_serve_is_refused_with_its_cause(init, tmp_path, capsys, output, cause):
    init({})
    assert write(output) == 1 and cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.test", "test.yaml"]


@pytest.mark.parametrize("output", ["", "new/"])
def test_a_name_of_no_file_is_refused(capsys, output):
    with pytest.raises(SystemExit):
        write(output)
    assert "names no file" in capsys.readouterr().err


def test_examples_share_a_model_file_unless_it_was_edited(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "reaction"]) == main(["init", "turnover"]) == 0
    (tmp_path / "turnover.yaml").unlink()
    (model := tmp_path / "models/reaction.py").write_text("mine")
    assert main(["init", "turnover"]) == 1 and "exists already" in capsys.readouterr().err
    assert model.read_text() == "mine"
