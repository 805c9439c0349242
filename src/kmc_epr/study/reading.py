"""Parses a study's YAML or JSON. YAML's scalars stay text, and the schema gives them their types.

By YAML's own rules `010` would be 8, `1:30` would be 90, and a state called `no` would be false.
"""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.study.schema import Study
from kmc_epr.study.values import as_list, check_commas

WHOLE_NUMBER_KEYS = {"shape", "width", "cells", "seed", "particles", "start_values"}
NULLS = {"", "~", "null", "Null", "NULL"}
MERGE = "<<"


def _line(node: yaml.Node) -> str:
    return f"line {node.start_mark.line + 1}"


class _Loader(yaml.BaseLoader):
    def __init__(self, text: str) -> None:
        self.text = text.expandtabs().replace("\xa0", " ")  # YAML knows no padding but spaces
        super().__init__(self.text)

    def construct_scalar(self, node: Any) -> Any:
        return None if node.value in NULLS and not node.style else node.value

    def _check_list(self, key: str, node: yaml.Node, is_whole: bool) -> None:
        """Refuses lists such as [0,5] and [1,000], which YAML reads as two values."""
        if not isinstance(node, yaml.SequenceNode):
            return
        for item in node.value:  # a shape's sides, or a scheme's window
            self._check_list(key, item, is_whole=True)
        text = re.sub("#.*", "", self.text[node.start_mark.index : node.end_mark.index])
        if node.flow_style and (plain := re.search(r"""(?:^|\[)([^]["']*)\]?$""", text)):
            try:
                check_commas(plain[1], is_whole, has_brackets=text.endswith("]"))
            except KmcEprError as error:
                raise KmcEprError(f"{_line(node)}: {key}: {error}") from None

    def _entries(self, node: yaml.MappingNode) -> list[tuple[yaml.Node, yaml.Node]]:
        """To YAML, {dt: 0.1, 0.5} has the keys `dt` and `0.5`. Such a number rejoins its list."""
        entries: list[tuple[yaml.Node, yaml.Node]] = []
        for key, value in node.value:
            is_number = re.match(r"[-.]*\d", str(key.value))
            if node.flow_style and entries and is_number and value.value == "":
                name, earlier = entries.pop()
                items = earlier.value if isinstance(earlier, yaml.SequenceNode) else [earlier]
                marks = (earlier.start_mark, key.end_mark)
                key, value = name, yaml.SequenceNode(key.tag, [*items, key], *marks, True)
            entries.append((key, value))
        return entries

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        found: dict[str, Any] = {}
        lines: dict[str, str] = {}
        for key_node, value in self._entries(node):
            key, line = str(key_node.value), _line(key_node)
            if key in found:
                mend = "join the two" if isinstance(value, yaml.MappingNode) else "keep one"
                raise KmcEprError(
                    f"{line}: the key '{key}' is given twice (also on {lines[key]}); {mend}"
                )
            found[key], lines[key] = self.construct_object(value), line
            self._check_list(key, value, is_whole=key in WHOLE_NUMBER_KEYS)
        # A mapping's keys win over those that `<<` brings in, and of these the earlier ones win.
        for source in as_list(found.pop(MERGE, [])):
            if not isinstance(source, dict):
                raise KmcEprError(f"{lines[MERGE]}: {MERGE} needs keys to merge")
            found |= {key: value for key, value in source.items() if key not in found}
        return found

    def settings(self) -> Any:
        """Reads the study, less the keys of the user's own that only hold an anchor for it."""
        root = self.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            return None
        ours = [entry for entry in root.value if entry[0].value in (*Study.model_fields, MERGE)]
        self.construct_mapping(yaml.MappingNode(root.tag, ours))
        used = self.constructed_objects
        root.value = [entry for entry in root.value if entry in ours or entry[1] not in used]
        return self.construct_mapping(root)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise KmcEprError(f"the key '{key}' is given twice; keep one")
        mapping[key] = value
    return mapping


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)  # in which [2,5] is clear
    except json.JSONDecodeError:
        pass
    try:
        return _Loader(text).settings()
    except yaml.MarkedYAMLError as error:
        row = error.problem_mark.line if error.problem_mark else 0
        cause = ", ".join(filter(None, (error.context, error.problem)))
        tabs = "; indent with spaces, not tabs" if re.search(r"(?m)^ *\t", text) else ""
        raise KmcEprError(f"line {row + 1}: {cause}{tabs}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise KmcEprError("this is not a study in YAML or JSON") from error


def read_study_file(path: Path) -> tuple[dict[str, Any], str]:
    """Returns the file's settings and its text."""
    text = read_text(path)
    try:
        settings = _parse(text)
    except KmcEprError as error:
        raise KmcEprError(f"{path}: {error}") from error
    if not isinstance(settings, dict):
        raise KmcEprError(
            f"{path}: a study has the keys model, lattice and sweep; `kmc-epr init` writes one"
        )
    return settings, text
