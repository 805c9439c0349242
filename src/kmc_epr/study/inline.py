"""What a study in Python may hold that a file cannot: a `Model`, arrays and functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.reading import to_states
from kmc_epr.lattice.geometry import Lattice, shape_label, unpadded
from kmc_epr.models.definition import Model


class Inline(NamedTuple):
    model: Model | None
    arrays: dict[str, Array]  # by the name that stands for each in run.start
    functions: list[Callable[..., Any]]  # observables


def _is_array_of_numbers(value: Any) -> bool:
    return hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf"


def _take_functions(settings: dict[str, Any]) -> list[Callable[..., Any]]:
    """`observables` may be one or several, or hold them beside its other keys."""
    given = section = settings.get("observables")
    if isinstance(section, Mapping):
        given = section.get("functions")
    functions: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not all(map(callable, functions)):
        return []
    others = section.items() if isinstance(section, Mapping) else ()
    settings["observables"] = {key: value for key, value in others if key != "functions"}
    return functions


def take_inline(given: Mapping[str, Any]) -> tuple[dict[str, Any], Inline]:
    """Returns the settings with words in place of such objects, and the objects."""
    settings, model, arrays = dict(given), None, {}
    section = settings.get("model")
    section = {"kind": section} if isinstance(section, Model) else section
    if isinstance(section, Mapping) and isinstance(section.get("kind"), Model):
        model, settings["model"] = section["kind"], {**section, "kind": "custom"}
    if isinstance(run := settings.get("run"), Mapping):
        start = run.get("start")
        starts = list(start) if isinstance(start, list | tuple) else [start]
        for number, start in enumerate(starts):
            if _is_array_of_numbers(start):
                starts[number] = name = f"array {number + 1}"
                arrays[name] = np.asarray(start)
        if arrays:
            settings["run"] = {**run, "start": starts}
    functions = _take_functions(settings)
    return settings, Inline(model, arrays, functions)


def states_of_array(
    array: Array, lattice: Lattice, count: int, values: Sequence[int] | None
) -> Array:
    """An array numbers the states from 0, as `final_state` does, unless `values` are given."""
    if unpadded(array.shape) != unpadded(lattice.state_shape):
        raise KmcEprError(
            f"run.start: the array has the shape {shape_label(array.shape)}, but a state of this "
            f"lattice has {shape_label(lattice.state_shape)}; give several starts as a list"
        )
    if values and not len(set(values)) == len(values) == count:
        raise KmcEprError(f"run.start_values: give {count} different values, one for each state")
    states, complaint = to_states(array, values or range(count))
    if complaint:  # its words are about files and flags
        allowed = ", ".join(map(str, values)) if values else f"0 to {count - 1}"
        raise KmcEprError(
            f"run.start: the array holds {array.flat[states.argmax()]:g}, but the states are "
            f"{allowed}; run.start_values lists the value of each state"
        )
    return states.reshape(lattice.state_shape)
