"""Reads a study's `run.start`, for one model on one lattice."""

from collections.abc import Sequence
from math import isclose

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats.snapshots import last_frame, to_states
from kmc_epr.lattice.geometry import Lattice, shape_label, unpadded
from kmc_epr.models.model_file import ModelFile
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.point import digest
from kmc_epr.study.starts import INDEPENDENT, NAMED_STARTS, UNIQUE, Start
from kmc_epr.study.variants import Variant

DEFAULT_DENSITY = 0.5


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


def _named_start(
    word: str, loaded: LoadedStudy, model: ModelFile, lattice: Lattice, states: int
) -> Start:
    if model.conserved.particles and word in ("full", "empty"):
        raise KmcEprError(
            f"run.start: this model conserves its particles, so a {word} lattice would "
            "stay so; use random or a file"
        )
    if model.conserved.particles and word == INDEPENDENT:
        raise KmcEprError(
            "run.start: this model conserves its particles; use random, with model.density"
        )
    if word == UNIQUE and not (model.has_labels and states >= lattice.sites):
        raise KmcEprError(
            f"run.start: unique needs `kind: potts`, with a state for each of the "
            f"{lattice.sites:,} sites"
        )
    if word != INDEPENDENT or not (given := loaded.study.run.start_shares):
        return Start(word)
    if len(given) > states or not isclose(sum(given), 1, rel_tol=1e-3):
        raise KmcEprError(f"run.start_shares: give up to {states} shares, which add up to 1")
    shares = tuple(share / sum(given) for share in given)
    return Start(word, content=digest(shares), shares=shares)


def read_starts(
    loaded: LoadedStudy, model: ModelFile, lattice: Lattice, states: int
) -> list[Start]:
    """Returns the study's starts, for a model with so many states."""
    run, starts = loaded.study.run, []
    values = tuple(run.start_values) if run.start_values else None
    default = "random" if model.conserved.particles or model.has_labels else "full"
    for label in run.start or [default]:
        word, path = label.strip().lower(), loaded.locate(label)
        if word in NAMED_STARTS:
            starts.append(_named_start(word, loaded, model, lattice, states))
            continue
        if label in loaded.inline.arrays:
            file = label
            found = states_of_array(loaded.inline.arrays[label], lattice, states, values)
        elif path.is_file():
            file = str(path)
            found = last_frame(path, lattice, states, values, model.has_labels, loaded.is_forced)
        else:
            mend = suggestion(label, NAMED_STARTS)
            raise KmcEprError(f"run.start: there is no file {path}; {mend}")
        starts.append(Start(label, file, values, digest(found.tobytes()), given_states=found))
    if run.start_shares and not any(start.shares for start in starts):
        raise KmcEprError("run.start_shares: they need `start: independent`")
    if run.is_transient and len({"" if start.file else start.label for start in starts}) > 1:
        raise KmcEprError(
            "run.start: a transient study follows one kind of start, since the errors of two could "
            "cancel; give one name, or only files"
        )
    return starts


def count_particles(variant: Variant, sites: int, starts: list[Start]) -> int:
    """Returns the number of conserved particles, on which the model and the files must agree."""
    given = (start.given_states for start in starts if start.given_states is not None)
    counts = {int(np.count_nonzero(states)) for states in given}
    key = "density" if variant.particles is None else "particles"
    if variant.particles is not None:
        counts.add(variant.particles)
    elif variant.density is not None:
        counts.add(round(variant.density * sites))
    if len(counts) > 1:
        raise KmcEprError(
            f"run.start: the start files and model.{key} give {sorted(counts)} particles; "
            "they must agree"
        )
    count = counts.pop() if counts else round(DEFAULT_DENSITY * sites)
    if not 0 < count <= sites:
        raise KmcEprError(f"model.{key}: gives {count} particles; use 1 to the {sites} sites")
    return count
