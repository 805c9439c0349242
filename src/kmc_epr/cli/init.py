"""`kmc-epr init`: copies an example study, and its model file, into the working directory."""

from pathlib import Path

import yaml

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.base.errors import KmcEprError, suggestion


def init(example: str) -> None:
    examples = {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml"))}
    if (source := examples.get(example.removesuffix(".yaml"))) is None:
        raise KmcEprError(f"there is no example '{example}'; {suggestion(example, examples)}")
    model_file = yaml.safe_load(source.read_bytes())["model"].get("file")
    targets = [Path(name) for name in (source.name, model_file) if name]
    for target in targets:
        if target.exists():
            raise KmcEprError(f"{target} exists already; move it away, or use another folder")
    for target in targets:
        target.parent.mkdir(exist_ok=True)
        target.write_bytes((EXAMPLES / target).read_bytes())
    print(f"Wrote {' and '.join(map(str, targets))}. Next: kmc-epr run {source.name} --cores 2")
