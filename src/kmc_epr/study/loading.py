"""Makes typed settings of a study file or mapping, and words each failure with its key."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import expanded
from kmc_epr.models.definition import Model
from kmc_epr.study.names import COMMAND, SPPARKS
from kmc_epr.study.partitions import without_flat_axes
from kmc_epr.study.reading import read_study_file
from kmc_epr.study.schema import Study
from kmc_epr.study.values import is_list

MOST_PROBLEMS = 5
SLIP = 0.81  # difflib's likeness above which a key is misspelt; tstop and nstop have 0.8

Schema = TypeVar("Schema", bound=BaseModel)


class Inline(NamedTuple):
    """What a study in Python may hold that a file cannot."""

    model: Model | None
    arrays: dict[str, Array]  # by the name that stands for each in run.start
    functions: list[Callable[..., Any]]  # observables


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
        name: kind
        for name, field in schema.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type(BaseModel))
    }


def _unknown_key(place: list[str], schema: type[BaseModel]) -> str:
    """Names no key without its meaning, lest a value be carried over to a different quantity."""
    *parents, key = place
    section = schema
    for parent in parents:
        section = _sections(section)[parent]
    meanings = {name: field.description or "" for name, field in section.model_fields.items()}
    unknown = "unknown key" if schema is Study else "a study of your own program has no such key"
    homes = {"the top level": schema} | {f"'{n}'": s for n, s in _sections(schema).items()}
    lines = [
        f"There is such a key under {name}. {home.model_fields[key].description or ''}"
        for name, home in homes.items()
        if key in home.model_fields
    ]
    if not lines and (meant := get_close_matches(key.lower(), meanings, 1, SLIP)):
        return f"{unknown}; did you mean '{meant[0]}'? {meanings[meant[0]]}".strip()
    lines.append("A model's parameters go under 'model'. The keys here are:")
    lines += [f"  {name:14}{meaning}" for name, meaning in meanings.items()]
    return "\n  ".join(map(str.rstrip, [unknown, *lines]))


def _problem(error: Mapping[str, Any], schema: type[BaseModel]) -> str:
    place = [part for part in error["loc"] if isinstance(part, str)]
    given, kind = f"{error['input']!r:.60}".strip("'"), error["type"]
    given = "an empty value" if given in ("None", "") else given
    if kind == "extra_forbidden":
        mend = _unknown_key(place, schema)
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


def validated(schema: type[Schema], settings: Mapping[str, Any]) -> Schema:
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        raise KmcEprError("\n".join(problems(error, schema))) from None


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


def _take_inline(given: Mapping[str, Any]) -> tuple[dict[str, Any], Inline]:
    """Returns the settings with words in place of Python's objects, and those objects."""
    settings, model, arrays = dict(given), None, {}

    section = settings.get("model")
    section = section if isinstance(section, Mapping) else {"kind": section}
    if isinstance(section.get("kind"), Model):
        model, settings["model"] = section["kind"], {**section, "kind": "custom"}

    if isinstance(run := settings.get("run"), Mapping):
        starts = _one_or_several(run.get("start"))
        for number, start in enumerate(starts):
            if hasattr(start, "__array__") and np.asarray(start).dtype.kind in "biuf":
                starts[number] = name = f"array {number + 1}"
                arrays[name] = np.asarray(start)
                settings["run"] = {**run, "start": starts}

    section = settings.get("observables")
    section = dict(section) if isinstance(section, Mapping) else {"functions": section}
    functions = _one_or_several(section.pop("functions", None))
    if not all(map(callable, functions)):
        return settings, Inline(model, arrays, [])
    return settings | {"observables": section}, Inline(model, arrays, functions)


def _one_or_several(value: Any) -> list[Any]:
    """Takes an array as one value, where `as_list` would take it as its rows."""
    return list(value) if isinstance(value, list | tuple) else [value]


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
    plain, inline = _take_inline(source)
    settings = overlay(plain, _with_nulls(overrides or {}))
    return settings, inline, StudyFile(folder, text, force, path, overrides or {})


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
