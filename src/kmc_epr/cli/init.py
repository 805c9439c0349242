"""`kmc-epr init`: copies an example study and its model file, or writes the study of a script."""

import json
import logging
import re
import shlex
from pathlib import Path

import yaml

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.base.errors import KmcEprError, suggestion

log = logging.getLogger(__name__)


def _refuse_to_replace(target: Path) -> None:
    if target.exists():
        raise KmcEprError(f"{target} exists already; move it away, or use another folder")


def _check_output(output: Path) -> None:
    if output.is_dir():
        raise KmcEprError(f"{output} is a folder; give --output the name of a file")
    if file := next(filter(Path.is_file, output.parents), None):
        raise KmcEprError(f"--output: {file} is a file, and not a folder")
    if output.absolute() == Path("results").absolute():
        raise KmcEprError("--output: a run needs the name `results` for its folder")
    _refuse_to_replace(output)


def _as_argument(path: Path) -> str:
    """A path that begins with a dash would be taken for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _copy_example(example: str) -> None:
    examples = {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml"))}
    if (source := examples.get(example.removesuffix(".yaml"))) is None:
        raise KmcEprError(f"there is no example '{example}'; {suggestion(example, examples)}")
    model = yaml.safe_load(source.read_bytes())["model"]
    names = (source.name, model.get("file"), *model.get("files", ()))
    targets = [Path(name) for name in names if name]
    _refuse_to_replace(targets[0])
    for target in targets[1:]:  # examples share model files
        if not (target.is_file() and target.read_bytes() == (EXAMPLES / target).read_bytes()):
            _refuse_to_replace(target)
    for target in targets:
        target.parent.mkdir(exist_ok=True)
        target.write_bytes((EXAMPLES / target).read_bytes())
    print(f"Wrote {' and '.join(map(str, targets))}. Next: kmc-epr run {source.name}")


def _with_own_program(script: Path, ranks: list[int] | None, variables: dict[str, str]) -> str:
    words = ["kmc-epr", "init", "--from", _as_argument(script), "--program", "path/to/spparks"]
    if ranks:
        words += ["--ranks", ",".join(map(str, ranks))]
        words += ["--launcher", "mpirun -np {ranks}"] if max(ranks) > 1 else []
    return shlex.join([*words, *(word for pair in variables.items() for word in ("--var", *pair))])


def _simulated_study(
    path: Path, ranks: list[int] | None, variables: dict[str, str], name: str, folder: Path
) -> tuple[str, list[str]]:
    from kmc_epr.cli.script_study import script_study
    from kmc_epr.formats.script.walk import Script

    script = Script(path, variables)  # the user's own program would need this much too
    for unused in script.unused_variables():
        log.warning("--var %s: %s does not use this variable", unused, path)
    try:
        return script_study(script, ranks, name, folder)
    except KmcEprError as error:
        command = _with_own_program(path, ranks, variables)
        raise KmcEprError(f"{error}\nTo measure your own SPPARKS instead:\n{command}") from error


def _from_script(
    script: Path,
    program: str | None,
    launcher: str | None,
    ranks: list[int] | None,
    variables: dict[str, str],
    output: Path | None,
) -> None:
    from kmc_epr.study.loading import name_from_stem

    if not script.exists():
        raise KmcEprError(f"there is no script {script}")
    stem = output.stem if output else re.sub(r"^in\.|\.(in|spk|spkin|txt)$", "", script.name)
    name = name_from_stem(stem) or "study"
    _check_output(output := output or Path(f"{name}.yaml"))
    folder = output.absolute().parent
    if program:
        from kmc_epr.cli.program_study import program_study

        text, remarks = program_study(script, program, launcher, ranks, variables, name, folder)
    else:
        text, remarks = _simulated_study(script, ranks, variables, name, folder)
    if output.suffix.lower() == ".json":  # which has no comments
        text = json.dumps(yaml.safe_load(text), indent=2, ensure_ascii=False) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    output.write_text(text, encoding="utf-8")
    print(*remarks, sep="\n")
    print(f"Wrote {output}. Next: kmc-epr run {shlex.quote(_as_argument(output))}")


def init(
    example: str | None,
    script: Path | None,
    ranks: list[int] | None,
    variables: list[tuple[str, str]],
    output: Path | None,
    program: str | None = None,
    launcher: str | None = None,
) -> None:
    if script and example:
        raise KmcEprError("give either an example or --from, not both")
    if launcher and not program:
        raise KmcEprError("--launcher needs --program PATH")
    if script:
        first_of_each = dict(reversed(dict(variables[::-1]).items()))  # as in SPPARKS
        _from_script(script, program, launcher, ranks, first_of_each, output)
    elif ranks is not None or variables or output or program:
        raise KmcEprError("--ranks, --var, --output and --program need --from SCRIPT")
    else:
        _copy_example(example or "study")
