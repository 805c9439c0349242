"""A command's runs cannot harm the user's files, and a change to their code runs them again."""

import pytest
from support import save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.study.planning import plan_study

CODE = """import random, sys
random.seed(" ".join(sys.argv[1:3]))
print("time y")
for t in range(5):
    print(t, random.gauss(1, 0.001))
"""


@pytest.fixture
def of_command(tmp_path):
    """Writes the files, and returns the path of a study that lies in a folder beside them."""

    def written(command, texts, **model):
        for name, text in {"study/.keep": "", **texts}.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            path.chmod(0o755 if text.startswith("#!") else 0o644)
        model |= {"kind": "command", "command": command.replace("TOP", str(tmp_path))}
        settings = {"model": model, "sweep": {"dt": 1}, "run": {"chains": 2}}
        return save(settings, tmp_path / "study" / "s.yaml")

    return written


@pytest.mark.parametrize(
    "word", ["../state.1", "TOP/state.1", "--in=TOP/state.1", "TOP/state.{ranks}"]
)
def test_a_run_gets_a_copy_of_each_file_that_it_is_handed(tmp_path, of_command, word):
    code = CODE + "path = sys.argv[3].removeprefix('--in=')\n"
    code += "assert open(path).read() == 'start'\nopen(path, 'w').write('end')\n"
    files = {"state.1": "start", "study/kmc.py": code}
    kmc_epr.sweep(of_command(f"python -IS kmc.py {{dt}} {{seed}} {word}", files), cores=1)
    assert (tmp_path / "state.1").read_text() == "start"


def test_a_file_that_a_run_is_told_to_write_lies_in_its_own_folder(tmp_path, of_command):
    files = {"study/kmc.py": CODE + "open(sys.argv[3], 'w').write('end')\n"}
    kmc_epr.sweep(of_command("python -IS kmc.py {dt} {seed} TOP/out.{seed}", files), cores=1)
    assert not list(tmp_path.glob("out*"))


def test_a_folder_of_the_users_is_not_handed_to_a_run(of_command):
    with pytest.raises(KmcEprError, match="runs could change your files"):
        plan_study(of_command("python kmc.py {dt} {seed} TOP", {"study/kmc.py": CODE}))


@pytest.mark.parametrize(
    "command", ["python ../code/kmc.py", "python TOP/code/kmc.py", "../code/run"]
)
def test_a_change_to_the_code_behind_a_command_runs_it_again(tmp_path, of_command, command):
    files = {"code/kmc.py": f"import lib.rates\n{CODE}", "code/lib/rates.py": "from base import X"}
    files |= {"code/base.py": "X = 1", "code/plot.py": ""}
    files["code/run"] = '#!/bin/sh\nexec python3 "$(dirname "$0")/kmc.py" "$@"\n'
    path = of_command(f"{command} {{dt}} {{seed}}", files)

    def jobs():
        return {job.name for job in plan_study(path).first_stage.jobs}

    assert kmc_epr.sweep(path, cores=1)["run.chains"].item() == 2
    before = jobs()
    (tmp_path / "code/plot.py").write_text("# it is not used")
    assert jobs() == before
    (tmp_path / "code/base.py").write_text("X = 2")
    assert jobs().isdisjoint(before)


@pytest.mark.parametrize("command", ["./run", "sh run", "python -m kmc"])
def test_code_that_cannot_be_watched_must_be_listed(of_command, command):
    given = {"study/run": '#!/bin/sh\nexec $KMC "$@"\n', "study/kmc.py": CODE}
    with pytest.raises(KmcEprError, match=r"model\.files: list the code"):
        plan_study(of_command(f"{command} {{dt}} {{seed}}", given))
    assert plan_study(of_command(f"{command} {{dt}} {{seed}}", given, files=["kmc.py"]))


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_endless_output_is_stopped_and_not_kept(tmp_path, of_command, monkeypatch, stream):
    monkeypatch.setattr("kmc_epr.base.limits.OUTPUT_BYTES", 2_000_000)
    code = f"import sys\nwhile True:\n    sys.{stream}.write('0.5 0.25\\n' * 100)\n"
    with pytest.raises(KmcEprError, match="stopped at the limit of 2 MB of output"):
        path = of_command("python -IS kmc.py {dt} {seed}", {"study/kmc.py": code})
        kmc_epr.sweep(path, cores=1, folder=tmp_path / "out")
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.txt")) < 100_000


def test_a_run_that_finds_the_disk_full_is_said_to(of_command):
    code = "with open('/dev/full', 'w') as file:\n    file.write('x')\n"
    with pytest.raises(KmcEprError, match="the disk is full"):
        kmc_epr.sweep(of_command("python -IS kmc.py {dt} {seed}", {"study/kmc.py": code}), cores=1)


def test_a_command_may_name_its_time(of_command):
    files = {"study/kmc.py": CODE.replace("time y", "n clock y").replace("(t,", "(t, t / 2,")}
    summary = kmc_epr.sweep(of_command("python -IS kmc.py {dt} {seed}", files, time="clock"))
    assert summary["run.end"].item() == 2
    assert "The time is the column `clock`." in str(kmc_epr.advise(summary))


def test_a_study_does_not_replace_results_that_are_not_ours(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (results := tmp_path / "results" / "test").mkdir(parents=True)
    (results / "summary.csv").write_text("mine")
    assert main(["run", str(save(study(), tmp_path / "s.yaml"))]) == 1
    assert "summary.csv was not written by kmc-epr" in capsys.readouterr().err
    with pytest.raises(KmcEprError, match="was not written by kmc-epr"):
        kmc_epr.sweep(study(), folder=results)
    assert (results / "summary.csv").read_text() == "mine"
    assert main(["run", str(save(study(), results / "study.yaml"))]) == 1
    assert "run the copy" in capsys.readouterr().err
