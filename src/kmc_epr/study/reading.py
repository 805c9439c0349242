"""Parses YAML or JSON as people write it. Scalars stay text; the schema gives them their types."""

import json
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text

DEEPEST = 4  # lattice.shape's list of shapes
WHOLE_NUMBER_KEYS = {"shape", "width", "cells", "seed", "particles", "start_values"}
NULLS = {"", "~", "null", "Null", "NULL"}


def _check_decimal_commas(key: str, node: yaml.SequenceNode) -> None:
    """[0,1] and [1,5, 2,5] are valid YAML, but were probably meant as 0.1, 1.5 and 2.5."""
    pairs = list(pairwise(node.value))
    tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
    for a, b in tight:
        if not re.fullmatch(r"-?\d+,\d+(e-?\d+)?", f"{a.value},{b.value}"):
            continue
        lone_or_mixed = len(pairs) == 1 or len(tight) < len(pairs)
        if lone_or_mixed or re.match(r"0\d", b.value) or (key, a.value) == ("dt", "0"):
            raise KmcEprError(
                f"line {a.start_mark.line + 1}: '{a.value},{b.value}' in {key} looks like a "
                f"decimal comma; write {a.value}.{b.value}, or put a space after the comma "
                "if these are two values"
            )


def _plain(node: yaml.Node, key: str, depth: int, done: dict[int, Any]) -> Any:
    if depth > DEEPEST:
        raise KmcEprError(f"line {node.start_mark.line + 1}: {key} is nested too deeply")
    if isinstance(node, yaml.ScalarNode):
        return None if node.value in NULLS and not node.style else node.value
    if id(node) in done:  # an alias
        return done[id(node)]
    if isinstance(node, yaml.SequenceNode):
        if key not in WHOLE_NUMBER_KEYS:
            _check_decimal_commas(key, node)
        return done.setdefault(id(node), [_plain(x, key, depth + 1, done) for x in node.value])
    mapping: dict[str, Any] = {}
    first_lines: dict[str, int] = {}
    for key_node, value in node.value:
        name, line = str(key_node.value), key_node.start_mark.line + 1
        if name in mapping:
            raise KmcEprError(
                f"line {line}: the key '{name}' is given twice (also on line "
                f"{first_lines[name]}); keep one"
            )
        mapping[name], first_lines[name] = _plain(value, name, depth + 1, done), line
    return done.setdefault(id(node), mapping)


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
    return node and _plain(node, "the study", 0, {})


def read_study_file(path: Path) -> tuple[dict[str, Any], str]:
    """The file's settings and its text."""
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


def overlay(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Apply single settings on top of a study. Another kind of model replaces the whole model."""
    merged = dict(settings)
    for key, value in overrides.items():
        old = merged.get(key)
        if isinstance(value, Mapping) and isinstance(old, Mapping):
            same_kind = (
                str(value.get("kind", old.get("kind"))).lower() == str(old.get("kind")).lower()
            )
            value = {**old, **value} if same_kind else value
        merged[key] = value
    return merged
