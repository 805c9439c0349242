"""The model that a study names, with each combination of its parameters."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.models.loading import inline_model, load_model
from kmc_epr.models.model_file import ModelFile, Parameters
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.names import Label, axis_name
from kmc_epr.study.schema import ModelSection


@dataclass(frozen=True)
class Variant:
    coordinates: dict[str, Label]  # along the axes that the model adds to the sweep
    parameters: Parameters
    hop_owner: str
    density: float | None
    particles: int | None


def model_of(loaded: LoadedStudy) -> ModelFile:
    section = loaded.study.model
    if loaded.inline.model and section.file:
        raise KmcEprError("model.file: the model is given as an object already; leave one out")
    if section.kind == "custom" and not (section.file or loaded.inline.model):
        raise KmcEprError("model.file: a custom model needs the path of its Python file")
    if section.kind != "custom" and section.file:
        raise KmcEprError(f"model.file: '{section.kind}' is built in; write `kind: custom`")
    if section.file and not loaded.locate(section.file).is_file():
        raise KmcEprError(f"model.file: there is no file {loaded.locate(section.file)}")
    if loaded.inline.model:
        model = inline_model(loaded.inline.model)
    else:
        model = load_model(section.kind, section.file and str(loaded.locate(section.file)))
    keys = set(ModelSection.model_fields) - {"moves"}
    for name in sorted(model.defaults.keys() & keys):
        raise KmcEprError(f"{model.path}: '{name}' has a meaning in studies; rename the parameter")
    return model


def _given_values(section: ModelSection, model: ModelFile) -> dict[str, list[Any]]:
    allowed = list(model.defaults)
    if model.conserved.particles:
        allowed += ["density", "particles"]
    if model.has_pair_moves:
        allowed.append("hop_owner")
    given = {name: values for name, values in section if name not in ("kind", "file") and values}
    for name, values in given.items():
        if name not in allowed:
            # No parameter is offered in its place, since its value may not carry over.
            note = "; beta is 1/temperature" if {"beta", "temperature"} & {*allowed} else ""
            raise KmcEprError(
                f"model.{name}: not a parameter of this {section.kind} model, which has "
                f"{', '.join(allowed) or 'none'}{note}"
            )
        given[name] = [model.checked(name, value) for value in values]
    if "density" in given and "particles" in given:
        raise KmcEprError("model.density: give either density or particles, not both")
    return given


def variants_of(loaded: LoadedStudy, model: ModelFile) -> list[Variant]:
    """Lists each combination of the parameters, in C order. Those given as lists are axes."""
    given = _given_values(loaded.study.model, model)
    if (count := prod(map(len, given.values()))) > limits.MODEL_VARIANTS:
        raise KmcEprError(
            f"model: {count:,} combinations of parameters are past the limit of "
            f"{limits.MODEL_VARIANTS:,}; split the study"
        )
    combinations = (dict(zip(given, values, strict=True)) for values in product(*given.values()))
    return [
        Variant(
            coordinates={axis_name(n): value for n, value in chosen.items() if n in loaded.listed},
            parameters=tuple((name, chosen.get(name, d)) for name, d in model.defaults.items()),
            hop_owner=chosen.get("hop_owner", "origin"),
            density=chosen.get("density"),
            particles=chosen.get("particles"),
        )
        for chosen in combinations
    ]
