"""Validates settings against the schema, and words each failure with its key and its mend."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from kmc_epr.base.errors import KmcEprError, meant_choice, suggestion
from kmc_epr.base.false_friends import false_friends
from kmc_epr.base.home import expanded
from kmc_epr.models.loading import BUILTIN_KINDS, load_model
from kmc_epr.study.flat_axes import without_flat_axes
from kmc_epr.study.inline import Inline, take_inline
from kmc_epr.study.names import COMMAND, SPPARKS
from kmc_epr.study.reading import read_study_file
from kmc_epr.study.schema import ScriptSection, Study
from kmc_epr.study.values import is_list

MOST_PROBLEMS = 8

Schema = TypeVar("Schema", bound=BaseModel)


@dataclass(frozen=True)
class StudyFile:
    """Where a study of any kind came from."""

    folder: Path  # where its relative paths begin
    text: str | None  # the file as written
    is_forced: bool  # the user insists on a run that is too large, or on a start that does not fit
    path: Path | None  # of the file
    overrides: Mapping[str, Any]

    def locate(self, name: str) -> Path:
        """Finds a file that the study names: beside the study, or else in the working directory."""
        beside, here = self.folder / expanded(name), Path(name).absolute()
        return here if here.exists() and not beside.exists() else beside


@dataclass(frozen=True)
class LoadedStudy(StudyFile):
    study: Study
    listed: frozenset[str]  # the model's keys that were given as lists
    inline: Inline


def _sections(schema: type[BaseModel]) -> dict[str, type[BaseModel]]:
    return {
        name: field.annotation
        for name, field in schema.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
    }


def _meaning(section: type[BaseModel], key: str) -> str:
    """A hint quotes this, so that no value is carried over to a key that means something else."""
    description = section.model_fields[key].description
    return f" ({description.removesuffix('.')})" if description else ""


def _unknown_key(place: list[str], value: Any, schema: type[BaseModel]) -> str:
    key, here = place[-1], place[0] if len(place) > 1 else None
    if place[-2:-1] == ["script"]:
        return f"unknown key; {suggestion(key, ScriptSection.model_fields)}"
    sections = _sections(schema)
    section = sections[here] if here else schema
    homes = [name for name, model in sections.items() if key in model.model_fields]
    if schema is not Study and not (homes or meant_choice(key, section.model_fields)):
        return (
            f"a study of your own program has no such key; {suggestion(key, section.model_fields)}"
        )
    parameters = {name for kind in BUILTIN_KINDS for name in load_model(kind).defaults}
    for friend, home, difference in false_friends(key):
        if home == here or not (homes or home == "model"):
            return f"unknown key; the nearest is {home}.{friend}, which {difference}"
    if not homes and (key in parameters or false_friends(key)):
        return "unknown key here; a model's parameters belong under 'model'"
    if homes:
        places = (f"'{home}'{_meaning(sections[home], key)}" for home in homes)
        return f"unknown key here; it belongs under {' or '.join(places)}"
    if key in schema.model_fields:
        return "unknown key here; it belongs at the top level"
    if meant := meant_choice(key, section.model_fields):
        return f"unknown key; did you mean '{meant}'{_meaning(section, meant)}?"
    stray = ". Within { }, a list needs its brackets" if value is None else ""
    return f"unknown key; {suggestion(key, section.model_fields)}{stray}"


def _problem(error: Mapping[str, Any], schema: type[BaseModel]) -> str:
    place = [part for part in error["loc"] if isinstance(part, str)]
    given, kind = f"{error['input']!r:.60}".strip("'"), error["type"]
    given = "an empty value" if given in ("None", "") else given
    if kind == "extra_forbidden":
        mend = _unknown_key(place, error["input"], schema)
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
    return f"{'.'.join(place)}: {mend}" if place else mend


def problems(error: ValidationError, schema: type[BaseModel] = Study) -> list[str]:
    # A tuple that has lost a faulty item is reported as too short as well.
    faults = (e for e in error.errors() if not (e["type"] == "too_short" and len(e["input"])))
    return list(dict.fromkeys(_problem(fault, schema) for fault in faults))[:MOST_PROBLEMS]


def name_from_stem(stem: str) -> str:
    return re.sub(r"\W+", "_", stem)[:100]


def overlay(settings: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Applies single settings on top of a study. Another kind of model replaces the whole model."""
    for key, value in overrides.items():
        if isinstance(value, Mapping) and isinstance(old := settings.get(key), Mapping):
            kinds = {str(section.get("kind", old.get("kind"))).lower() for section in (old, value)}
            value = value if key == "model" and len(kinds) > 1 else {**old, **value}
        settings = settings | {key: value}
    return settings


def _with_nulls(value: Any) -> Any:
    """Snakemake's --config hands `null` on as text. It unsets a key."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if isinstance(value, str) and value == "null" else value


def read_settings(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None,
    force: bool,
) -> tuple[dict[str, Any], Inline, StudyFile]:
    text, path, folder = None, None, Path.cwd()
    if not isinstance(source, Mapping):
        path = Path(source).absolute()
        (source, text), folder = read_study_file(path), path.parent
        source.setdefault("name", name_from_stem(path.stem))
    plain, inline = take_inline(source)
    settings = overlay(plain, _with_nulls(overrides or {}))
    return settings, inline, StudyFile(folder, text, force, path, overrides or {})


def validated(schema: type[Schema], settings: Mapping[str, Any]) -> Schema:
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        raise KmcEprError("\n".join(problems(error, schema))) from None


def program_kind(settings: Mapping[str, Any]) -> str | None:
    """The model's kind, if it is a program of the user's."""
    model = settings.get("model")
    kind = str(model.get("kind")).strip().lower() if isinstance(model, Mapping) else None
    return kind if kind in (SPPARKS, COMMAND) else None


def lattice_study(settings: dict[str, Any], inline: Inline, file: StudyFile) -> LoadedStudy:
    if kind := program_kind(settings):
        raise KmcEprError(
            f"model.kind: this needs a lattice model, and `{kind}` is a program of your own; "
            "`kmc-epr run` and `kmc_epr.sweep` study that"
        )
    study = without_flat_axes(validated(Study, settings))
    listed = frozenset(
        key
        for key, values in study.model
        if is_list(settings["model"].get(key)) or (is_list(values) and len(values) > 1)
    )
    return LoadedStudy(**vars(file), study=study, listed=listed, inline=inline)


def load_study(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
) -> LoadedStudy:
    return lattice_study(*read_settings(source, overrides, force))
