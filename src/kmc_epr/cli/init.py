"""`kmc-epr init`: copies an example study and its model file, or writes the study of a script."""

import re
import shlex
from pathlib import Path

import yaml

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.base.errors import KmcEprError, suggestion


def _refuse_to_replace(target: Path) -> None:
    if target.exists():
        raise KmcEprError(f"{target} exists already; move it away, or use another folder")


def _copy_example(example: str) -> None:
    examples = {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml"))}
    if (source := examples.get(example.removesuffix(".yaml"))) is None:
        raise KmcEprError(f"there is no example '{example}'; {suggestion(example, examples)}")
    model_file = yaml.safe_load(source.read_bytes())["model"].get("file")
    targets = [Path(name) for name in (source.name, model_file) if name]
    for target in targets:
        _refuse_to_replace(target)
    for target in targets:
        target.parent.mkdir(exist_ok=True)
        target.write_bytes((EXAMPLES / target).read_bytes())
    print(f"Wrote {' and '.join(map(str, targets))}. Next: kmc-epr run {source.name} --cores 2")


def _from_script(
    script: Path, ranks: list[int] | None, variables: dict[str, str], output: Path | None
) -> None:
    from kmc_epr.formats.script.run import read_script
    from kmc_epr.study.loading import name_from_stem
    from kmc_epr.study.script_study import script_study

    run = read_script(script, variables)
    stem = output.stem if output else re.sub(r"^in\.|\.(in|spk|spkin|txt)$", "", script.name)
    name = name_from_stem(stem) or "study"
    _refuse_to_replace(output := output or Path(f"{name}.yaml"))
    text, remarks = script_study(run, script, ranks, name, output.absolute().parent)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(text, encoding="utf-8")
    print(*remarks, sep="\n")
    print(f"Wrote {output}. Next: kmc-epr run {shlex.quote(str(output))} --cores 2")


def init(
    example: str | None,
    script: Path | None,
    ranks: list[int] | None,
    variables: list[tuple[str, str]],
    output: Path | None,
) -> None:
    if script and example:
        raise KmcEprError("give either an example or --from, not both")
    if script:
        _from_script(script, ranks, dict(variables[::-1]), output)  # the first of a name counts
    elif ranks is not None or variables or output:
        raise KmcEprError("--ranks, --var and --output need --from SCRIPT")
    else:
        _copy_example(example or "study")
