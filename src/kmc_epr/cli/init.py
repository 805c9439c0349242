"""`kmc-epr init`: copies an example study and its model file, or writes the study of a script."""

from pathlib import Path
from typing import Any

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


def init(example: str | None, script: Path | None, **options: Any) -> None:
    if script and example:
        raise KmcEprError("give either an example or --from, not both")
    if script:
        from kmc_epr.cli.from_script import write_study  # it loads the simulator

        write_study(script, **options)
    elif any(options.values()):
        raise KmcEprError("--ranks, --var, --output and the other options need --from SCRIPT")
    else:
        _copy_example(example or "study")
