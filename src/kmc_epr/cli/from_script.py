"""`kmc-epr init --from`: writes a script's study, by the user's binary or by our simulator."""

import json
import logging
import re
import shlex
from math import inf
from pathlib import Path

import yaml

from kmc_epr.base.errors import KmcEprError
from kmc_epr.cli.program_study import program_study
from kmc_epr.cli.script_study import script_study
from kmc_epr.cli.sizing import CORE_MINUTES, Request
from kmc_epr.formats.script.reductions import why_no_stand_in
from kmc_epr.formats.script.walk import Script
from kmc_epr.study.loading import name_from_stem

log = logging.getLogger(__name__)


def _check_output(output: Path) -> None:
    if output.is_dir():
        raise KmcEprError(f"{output} is a folder; give --output the name of a file")
    if file := next(filter(Path.is_file, output.parents), None):
        raise KmcEprError(f"--output: {file} is a file, and not a folder")
    if output.absolute() == Path("results").absolute():
        raise KmcEprError("--output: a run needs the name `results` for its folder")
    if output.exists():
        raise KmcEprError(f"{output} exists already; move it away, or give another --output")


def _as_argument(path: Path) -> str:
    """A path that begins with a dash would be taken for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _with_own_program(script: Script, request: Request) -> str:
    words = ["kmc-epr", "init", "--from", _as_argument(script.path), "--program", "path/to/spparks"]
    ranks = request.ranks or [1]
    words += ["--ranks", ",".join(map(str, ranks))] if request.ranks else []
    if max(ranks) > 1 and (request.is_whole or why_no_stand_in(script)):
        words += ["--launcher", "mpirun -np {ranks}"]
    words += ["--whole"] if request.is_whole else []
    variables = (word for pair in script.variables.items() for word in ("--var", *pair))
    return shlex.join([*words, *variables])


def _simulated_study(
    script: Script, request: Request, name: str, folder: Path
) -> tuple[str, list[str]]:
    for unused in script.unused_variables():
        log.warning("--var %s: %s does not use this variable", unused, script.path)
    try:
        return script_study(script, request, name, folder)
    except KmcEprError as error:
        command = _with_own_program(script, request)
        raise KmcEprError(f"{error}\nTo measure your own SPPARKS instead:\n{command}") from error


def write_study(
    script: Path,
    ranks: list[int] | None,
    variables: list[tuple[str, str]],
    output: Path | None,
    program: str | None,
    launcher: str | None,
    whole: bool,
    core_minutes: float | None,
) -> None:
    if launcher and not program:
        raise KmcEprError("--launcher needs --program PATH")
    if core_minutes is not None and not 0 < core_minutes < inf:
        raise KmcEprError(f"--core-minutes: {core_minutes:g} is no amount above 0")
    if not script.exists():
        raise KmcEprError(f"there is no script {script}")
    stem = output.stem if output else re.sub(r"^in\.|\.(in|spk|spkin|txt)$", "", script.name)
    name = name_from_stem(stem) or "study"
    _check_output(output := output or Path(f"{name}.yaml"))
    first_of_each = dict(reversed(dict(variables[::-1]).items()))  # as in SPPARKS
    folder, walked = output.absolute().parent, Script(script, first_of_each)
    request = Request(ranks, whole, core_minutes or CORE_MINUTES)
    if program:
        text, remarks = program_study(walked, program, launcher, request, name, folder)
    else:
        text, remarks = _simulated_study(walked, request, name, folder)
    if output.suffix.lower() == ".json":  # which has no comments
        text = json.dumps(yaml.safe_load(text), indent=2, ensure_ascii=False) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    output.write_text(text, encoding="utf-8")
    print(*remarks, sep="\n")
    print(f"Wrote {output}. Next: kmc-epr run {shlex.quote(_as_argument(output))}")
