"""A study's sweep axes, each value checked against the model and the lattice."""

from itertools import product
from math import prod
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.geometry.lattice import Lattice, shape_label
from kmc_epr.models.loading import ModelFile, load_model
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.names import RESERVED_NAMES
from kmc_epr.study.schema import ModelSection, Study

WIDEST_DEFAULT = 10


def model_of(loaded: LoadedStudy) -> ModelFile:
    section = loaded.study.model
    if section.kind == "custom" and not section.file:
        raise KmcEprError("model.file: a custom model needs the path of its Python file")
    if section.kind != "custom" and section.file:
        raise KmcEprError(f"model.file: '{section.kind}' is built in; write `kind: custom`")
    if section.file and not loaded.locate(section.file).is_file():
        raise KmcEprError(f"model.file: there is no file {loaded.locate(section.file)}")
    model = load_model(section.kind, section.file and str(loaded.locate(section.file)))
    for name in sorted(model.defaults.keys() & (RESERVED_NAMES | set(ModelSection.model_fields))):
        raise KmcEprError(f"{model.path}: '{name}' has a meaning in studies; rename the parameter")
    return model


def model_values(section: ModelSection, model: ModelFile) -> dict[str, list[Any]]:
    """The values given for each of the model's parameters."""
    allowed = list(model.defaults)
    allowed += ["density", "particles"] * model.conserves_particles
    allowed += ["hop_owner"] * model.has_pair_moves
    given = {name: values for name, values in section if name not in ("kind", "file") and values}
    for name, values in given.items():
        if name not in allowed:
            mend = suggestion(name, allowed) if allowed else "it has none"
            raise KmcEprError(f"model.{name}: not a parameter of this {section.kind} model; {mend}")
        if name in model.positive and min(values) <= 0:
            raise KmcEprError(f"model.{name}: {min(values):g} is not allowed; it must be above 0")
        if name in model.non_negative and min(values) < 0:
            raise KmcEprError(f"model.{name}: {min(values):g} is negative; it must be 0 or more")
    if "density" in given and "particles" in given:
        raise KmcEprError("model.density: give either density or particles, not both")
    return given


def _fitting_widths(shapes: list[tuple[int, ...]], decompositions: list[str]) -> list[int]:
    side = shapes[0][0]
    small = [n for n in range(1, int(side**0.5) + 1) if side % n == 0]
    return [
        width
        for width in sorted({*small, *(side // n for n in small)})
        if all(Lattice(*pair, width).tiles for pair in product(shapes, decompositions))
    ]


def lattice_of(shape: tuple[int, ...], decomposition: str, key: str, value: int) -> Lattice:
    """The lattice whose `width`, or whose number of `cells` along axis 0, has this value."""
    lattice = Lattice(shape, decomposition, value if key == "width" else max(shape[0] // value, 1))
    if lattice.tiles and (key == "width" or shape[0] % value == 0):
        return lattice
    widths = _fitting_widths([shape], [decomposition])
    fitting = widths if key == "width" else [shape[0] // width for width in reversed(widths)]
    mend = "make each cut side of lattice.shape even"
    if fitting:
        mend = (
            f"use {', '.join(map(str, sorted(sorted(fitting, key=lambda n: abs(n - value))[:8])))}"
        )
    raise KmcEprError(
        f"sweep.{key}: {value} does not tile {shape_label(shape)} into an even number of "
        f"{decomposition} on each cut axis; {mend}"
    )


def lattice_values(study: Study) -> dict[str, list[Any]]:
    """The values of shape, decomposition, and width or cells."""
    sweep, shapes = study.sweep, study.lattice.shape
    for shape in shapes:
        if prod(shape) > limits.SITES:
            raise KmcEprError(
                f"lattice.shape: {shape_label(shape)} has {prod(shape):,} sites, past the limit "
                f"of {limits.SITES:,}; use a smaller lattice"
            )
    if sweep.width and sweep.cells:
        raise KmcEprError("sweep.cells: give either width or cells, not both")
    values: dict[str, list[Any]] = {"shape": shapes, "decomposition": sweep.decomposition}
    if sweep.cells:
        return values | {"cells": sweep.cells}
    if sweep.width:
        return values | {"width": sweep.width}
    fitting = _fitting_widths(shapes, sweep.decomposition)
    return values | {"width": [max((w for w in fitting if w <= WIDEST_DEFAULT), default=1)]}
