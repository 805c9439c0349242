"""Puts the rows of a text snapshot in their places on the lattice."""

from collections.abc import Sequence
from math import prod

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.lines import Lines
from kmc_epr.geometry.lattice import shape_label

TOLERANCE = 0.02  # of a lattice spacing; coordinates are printed with few digits
NOT_SQUARE = "the lattice is not square or cubic"


def wrong_shape(found: str, shape: tuple[int, ...]) -> str:
    return f"the snapshot has {found}, but lattice.shape is {shape_label(shape)}"


def check_site_count(lines: Lines, count: float, shape: tuple[int, ...]) -> None:
    if count != prod(shape):
        raise lines.error(wrong_shape(f"{count:.0f} sites", shape))


def places_from_coordinates(
    lines: Lines, coordinates: Array, numbers: Array, shape: tuple[int, ...]
) -> Array:
    """Flat C-order places. The lowest coordinate on each axis is index 0."""
    levels = []
    for column in coordinates.T:
        distinct = np.unique(column)
        gaps = np.diff(distinct)
        levels.append(distinct[np.append(True, gaps > TOLERANCE * gaps.max(initial=0))])
    used = [axis for axis, level in enumerate(levels) if len(level) > 1]
    if not used:
        raise lines.error("every site has the same coordinates", numbers[0])
    spacing = np.median([np.median(np.diff(levels[axis])) for axis in used])
    spacing = np.ptp(levels[used[0]]) / max(round(np.ptp(levels[used[0]]) / spacing), 1)
    exact = (coordinates[:, used] - coordinates[:, used].min(axis=0)) / spacing
    indices = np.rint(exact).astype(np.int64)
    off = (np.abs(exact - indices) > TOLERANCE).any(axis=1)
    if off.any():
        problem = f"{NOT_SQUARE}: this site is off the grid of spacing {spacing:g}"
        raise lines.error(problem, numbers[off.argmax()])
    found = tuple(int(side) for side in indices.max(axis=0) + 1)
    if found != shape:
        beyond = (indices >= shape).any(axis=1) if len(found) == len(shape) else off
        problem = wrong_shape(f"shape {shape_label(found)}", shape)
        if prod(found) != len(indices):
            problem = f"{NOT_SQUARE}: {len(indices)} sites spread over a {shape_label(found)} grid"
        raise lines.error(problem, numbers[beyond.argmax()])
    return np.ravel_multi_index(tuple(indices.T), shape)


def check_ids(lines: Lines, ids: Array, numbers: Array) -> Array:
    """The ids counted from 0."""
    bad = (ids < 1) | (ids > len(ids)) | (ids % 1 != 0)
    if bad.any():
        row = bad.argmax()
        raise lines.error(f"site id {ids[row]:g} is not in 1 to {len(ids)}", numbers[row])
    return ids.astype(np.int64) - 1


def places_from_ids(
    lines: Lines, ids: Array, box: list[tuple[float, int]], shape: tuple[int, ...]
) -> Array:
    """Ids run along x first. `box` holds each side's length and line; it must fit the shape."""
    for (side, number), sites in zip(box, shape, strict=False):
        if abs(side / sites - box[0][0] / shape[0]) > 1e-3 * abs(side / sites):
            sides = " × ".join(f"{side:g}" for side, _ in box[: len(shape)])
            problem = wrong_shape(f"a box of {sides}", shape)
            raise lines.error(f"{problem} (or {NOT_SQUARE})", number)
    return np.ravel_multi_index(np.unravel_index(ids, shape, order="F"), shape)


def to_states(values: Array, known: Sequence[int]) -> tuple[Array, str | None]:
    """Each value's state, 255 if unknown, and the complaint about the first unknown one."""
    states = np.full(values.shape, 255, np.uint8)
    for state, value in enumerate(known):
        states[values == value] = state
    if states.max() < 255:
        return states, None
    return states, (
        f"site value {values.flat[states.argmax()]:g} is not one of {', '.join(map(str, known))}; "
        "list the value of each state with --values (analyze) or run.start_values"
    )


def fill_lattice(
    lines: Lines,
    places: Array,
    values: Array,
    numbers: Array,
    shape: tuple[int, ...],
    known: Sequence[int],
) -> Array:
    states, complaint = to_states(values, known)
    if complaint:
        raise lines.error(complaint, numbers[states.argmax()])
    repeats = np.bincount(places)[places] > 1
    if repeats.any():
        raise lines.error("this site is listed twice", numbers[np.flatnonzero(repeats)[-1]])
    lattice = np.empty(len(places), np.uint8)
    lattice[places] = states
    return lattice.reshape(shape)
