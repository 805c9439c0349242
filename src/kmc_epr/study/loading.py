"""Validates settings against the schema, and words each failure with its key and its mend."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.study.reading import overlay, read_study_file
from kmc_epr.study.schema import Study
from kmc_epr.study.values import is_list

MOST_PROBLEMS = 8
SECTIONS: dict[str, type[BaseModel]] = {
    name: field.annotation
    for name, field in Study.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
}


@dataclass(frozen=True)
class LoadedStudy:
    study: Study
    folder: Path  # where its relative paths begin
    listed: frozenset[str]  # the model's keys that were given as lists
    text: str | None  # the file as written

    def locate(self, name: str) -> Path:
        """A file that the study names: beside the study, or else in the working directory."""
        beside, here = self.folder / Path(name).expanduser(), Path(name).absolute()
        return here if here.exists() and not beside.exists() else beside


def _unknown_key(place: list[str]) -> str:
    if homes := [
        f"'{name}'" for name, model in SECTIONS.items() if place[-1] in model.model_fields
    ]:
        return f"unknown key here; it belongs under {' or '.join(homes)}"
    known = (SECTIONS[place[0]] if len(place) > 1 else Study).model_fields
    if place[-1] in Study.model_fields:
        return "unknown key here; it belongs at the top level"
    return f"unknown key; {suggestion(place[-1], known)}"


def _problem(error: Mapping[str, Any]) -> str:
    place = [part for part in error["loc"] if isinstance(part, str)]
    given, kind = f"{error['input']!r:.60}".strip("'"), error["type"]
    given = "an empty value" if given in ("None", "") else given
    if kind == "extra_forbidden":
        mend = _unknown_key(place)
    elif kind == "missing":
        mend = "this key is required; `kmc-epr init` writes an example"
    elif kind == "value_error":
        mend = str(error["ctx"]["error"])
    elif kind == "model_type":
        mend = f"expected indented keys below it, not {given}"
    elif kind in ("too_short", "too_long"):
        bound = error["ctx"].get("min_length") or error["ctx"]["max_length"]
        mend = f"give at {'least' if kind == 'too_short' else 'most'} {bound} value(s)"
    else:
        wanted = error["msg"].split(", ")[0].replace("Input should be", "it must be")
        mend = f"{given} is not allowed; {wanted}"
    return f"{'.'.join(place)}: {mend}"


def name_from_stem(stem: str) -> str:
    return re.sub(r"\W+", "_", stem)[:100]


def load_study(
    source: Mapping[str, Any] | str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> LoadedStudy:
    text, folder = None, Path.cwd()
    if not isinstance(source, Mapping):
        path = Path(source).absolute()
        (source, text), folder = read_study_file(path), path.parent
        source.setdefault("name", name_from_stem(path.stem))
    settings = overlay(source, overrides or {})
    try:
        study = Study.model_validate(settings)
    except ValidationError as error:
        problems = list(dict.fromkeys(map(_problem, error.errors(include_url=False))))
        raise KmcEprError("\n".join(problems[:MOST_PROBLEMS])) from None
    listed = frozenset(key for key, value in settings["model"].items() if is_list(value))
    return LoadedStudy(study, folder, listed, text)
