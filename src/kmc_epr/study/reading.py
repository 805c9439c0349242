"""Parses YAML or JSON as people write it. Scalars stay text; the schema gives them their types."""

import json
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.study.schema import Study
from kmc_epr.study.spelling import comma_advice, may_be_one_formula

DEEPEST = 4  # lattice.shape's list of shapes
WHOLE_NUMBER_KEYS = {"shape", "width", "cells", "seed", "particles", "start_values"}
NULLS = {"", "~", "null", "Null", "NULL"}
MERGE = "<<"
LATER_KEYS = {"schemes", "observables"}  # a released study may have these just for their anchors
# Not 1,500 or 100,050, which can be two values. It may be the end of a range.
HAS_THOUSANDS = re.compile(r"(\d+(-|\.\.))?([1-9]\d?,0\d\d|[1-9]\d\d,000)(\.\d+)?")

Done = dict[yaml.Node, Any]  # the nodes read so far, which aliases lead to again


def _line(node: yaml.Node) -> str:
    return f"line {node.start_mark.line + 1}"


def _touch(a: yaml.Node, b: yaml.Node) -> bool:
    """Two nodes touch if only a comma lies between them."""
    return b.start_mark.index - a.end_mark.index == 1


def _check_commas(key: str, node: yaml.SequenceNode) -> None:
    """[0,1], [1,5, 2,5] and [1,000] are valid YAML, but probably not meant as it reads them."""
    if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return
    pairs, is_whole = list(pairwise(node.value)), key in WHOLE_NUMBER_KEYS
    tight = [(a.value, b.value) for a, b in pairs if _touch(a, b)]
    lone_or_mixed = len(pairs) == 1 or len(tight) < len(pairs)
    for a, b in tight:
        word = f"{a},{b}"
        is_number = re.fullmatch(r"-?\d+,\d+(e-?\d+)?", word, re.I) or may_be_one_formula(word)
        is_odd_as_list = lone_or_mixed or re.match(r"0\d", b) or (key, a) == ("dt", "0")
        if HAS_THOUSANDS.fullmatch(word) or (is_number and is_odd_as_list and not is_whole):
            text = node.value[0].value + "".join(_as_continued(*pair) for pair in pairs)
            raise KmcEprError(f"{_line(node)}: {key}: {comma_advice(text, is_whole)}")


def _as_continued(before: yaml.Node, node: yaml.Node) -> str:
    return f"{',' if _touch(before, node) else ', '}{node.value}"


def _entries(node: yaml.MappingNode) -> list[tuple[yaml.Node, yaml.Node]]:
    """To YAML, {time: 10,000} has a key 000. Such a number goes back to the value before it."""
    entries: list[tuple[yaml.Node, yaml.Node]] = []
    for key, value in node.value:
        is_stray = node.flow_style and value.value == "" and re.match(r"-?\.?\d", str(key.value))
        if is_stray and entries and isinstance(last := entries[-1][1], yaml.ScalarNode):
            text = last.value + _as_continued(last, key)
            value = yaml.ScalarNode(last.tag, text, last.start_mark, key.end_mark)
            key, _ = entries.pop()
        entries.append((key, value))
    return entries


def _mapping(node: yaml.MappingNode, key: str, depth: int, done: Done) -> dict[str, Any]:
    """A mapping's keys win over those that `<<` brings in, and of these the earlier ones win."""
    merged: dict[str, Any] = {}
    given: dict[str, Any] = {}
    first_lines: dict[str, str] = {}
    for key_node, value in _entries(node):
        name, line = str(key_node.value), _line(key_node)
        if name in first_lines:
            raise KmcEprError(
                f"{line}: the key '{name}' is given twice (also on {first_lines[name]}); "
                + ("join the two" if isinstance(value, yaml.MappingNode) else "keep one")
            )
        first_lines[name] = line
        if name != MERGE:
            given[name] = _plain(value, name, depth + 1, done)
            continue
        for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
            if not isinstance(source, yaml.MappingNode):
                raise KmcEprError(f"{_line(value)}: {MERGE} needs keys to merge")
            for item in _plain(source, key, depth, done).items():
                merged.setdefault(*item)
    return merged | given


def _plain(node: yaml.Node, key: str, depth: int, done: Done, is_item: bool = False) -> Any:
    if depth > DEEPEST:
        raise KmcEprError(f"{_line(node)}: {key} is nested too deeply")
    if isinstance(node, yaml.ScalarNode):
        return done.setdefault(node, None if node.value in NULLS and not node.style else node.value)
    if node in done:  # an alias
        return done[node]
    if isinstance(node, yaml.SequenceNode):
        if key in WHOLE_NUMBER_KEYS or not is_item:  # a scheme's window [0,1] is as it seems
            _check_commas(key, node)
        items = [_plain(item, key, depth + 1, done, is_item=True) for item in node.value]
        return done.setdefault(node, items)
    assert isinstance(node, yaml.MappingNode)
    return done.setdefault(node, _mapping(node, key, depth, done))


def _settings(root: yaml.MappingNode) -> dict[str, Any]:
    """A key that is not ours is left out if it only holds what the study uses by an alias."""
    done: Done = {}
    keys = {*Study.model_fields, MERGE} - LATER_KEYS
    ours = [entry for entry in root.value if str(entry[0].value) in keys]
    _mapping(yaml.MappingNode(root.tag, ours), "the study", 0, done)
    root.value = [entry for entry in root.value if entry in ours or entry[1] not in done]
    return _mapping(root, "the study", 0, done)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise KmcEprError(f"the key '{key}' is given twice; keep one")
        mapping[key] = value
    return mapping


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError:
        pass
    try:
        # YAML refuses tabs even where they are mere padding.
        untabbed = re.sub(r"(?m)(?<=\S)[ \t]*\t[ \t]*|^[ \t]+(?=#|$)", " ", text)
        node = yaml.compose(untabbed.replace("\xa0", " "), yaml.BaseLoader)
    except yaml.YAMLError as error:
        if tab := re.search(r"(?m)^ *\t[ \t]*[^\s#]", text):
            line = text.count("\n", 0, tab.start()) + 1
            raise KmcEprError(f"line {line} is indented with a tab; use spaces") from error
        if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
            cause = ", ".join(filter(None, (error.context, error.problem)))
            raise KmcEprError(f"line {error.problem_mark.line + 1}: {cause}") from error
        raise KmcEprError("this is not a YAML or JSON text file") from error
    return _settings(node) if isinstance(node, yaml.MappingNode) else None


def read_study_file(path: Path) -> tuple[dict[str, Any], str]:
    """Returns the file's settings and its text."""
    text = read_text(path)
    try:
        settings = _parse(text)
    except RecursionError:
        raise KmcEprError(f"{path}: the study is nested too deeply") from None
    except KmcEprError as error:
        raise KmcEprError(f"{path}: {error}") from error
    if not isinstance(settings, dict):
        raise KmcEprError(
            f"{path}: a study has the keys model, lattice and sweep; `kmc-epr init` writes one"
        )
    return settings, text
