"""Puts the rows of a text snapshot in their places on the lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.formats.lines import Lines
from kmc_epr.geometry.lattice import Lattice, shape_label
from kmc_epr.geometry.unit_cell import UnitCell

TOLERANCE = 0.02  # of a lattice constant; coordinates are printed with few digits
PROBED_SITES = 5


class StateValues(NamedTuple):
    """What a reader knows of the model's states."""

    number: int
    given: Sequence[int] | None = None  # the file's value for each
    are_alike: bool = False  # so it does not matter which is which


def wrong_shape(found: str, lattice: Lattice) -> str:
    problem = f"the snapshot has {found}, but lattice.shape is {shape_label(lattice.shape)}"
    if lattice.basis > 1:
        problem += f", with {lattice.basis} sites in each unit cell of {lattice.unit_cell.name}"
    return problem


def wrong_lattice(lattice: Lattice) -> str:
    return f"the snapshot is not on the study's lattice.kind, {lattice.unit_cell.name}"


def check_site_count(lines: Lines, count: float, lattice: Lattice) -> None:
    if count != lattice.sites:
        raise lines.error(wrong_shape(f"{count:.0f} sites", lattice))


def _nearest_sites(lengths: Array, cell: UnitCell) -> tuple[Array, Array]:
    """The basis site at each place, or −1 if none is, and its unit cell as [row, axis].

    `lengths` are in lattice constants from the lowest site on each axis.
    """
    fractions = lengths / cell.sides + np.min(cell.sites, axis=0)
    basis, unit_cells = np.full(len(lengths), -1), np.zeros(lengths.shape, np.int64)
    for number, site in enumerate(cell.sites):
        nearest = np.rint(fractions - site)
        fits = (np.abs(fractions - site - nearest) * cell.sides <= TOLERANCE).all(axis=1)
        basis[fits], unit_cells[fits] = number, nearest[fits]
    return basis, unit_cells


def _misfit(lines: Lines, places: Array, numbers: Array, lattice: Lattice) -> Exception:
    """Why places do not fill the lattice, judged by the distance between nearest sites."""
    cell, probes = lattice.unit_cell, places[np.argsort(places.sum(axis=1))[:PROBED_SITES]]
    distances = (np.linalg.norm(places - probe, axis=1) for probe in probes)
    nearest = np.median([apart[apart > 0].min() for apart in distances])
    constant = nearest / np.linalg.norm(cell.offsets * cell.sides, axis=1).min()
    basis, unit_cells = _nearest_sites(places / constant, cell)
    if (basis < 0).any():
        problem = f"{wrong_lattice(lattice)}: this site is off it, at a constant of {constant:.4g}"
        return lines.error(problem, numbers[basis.argmin()])
    found = tuple((unit_cells.max(axis=0) + 1).tolist())
    problem = wrong_shape(f"shape {shape_label(found)}", lattice)
    if np.prod(found) * lattice.basis != len(places):
        problem = f"{wrong_lattice(lattice)}: its sites spread over {shape_label(found)} unit cells"
    return lines.error(problem, numbers[(unit_cells >= lattice.shape).any(axis=1).argmax()])


def places_from_coordinates(
    lines: Lines, coordinates: Array, numbers: Array, lattice: Lattice
) -> Array:
    """Each row's site number. The origin and the lattice constant may be any."""
    places, cell = coordinates - coordinates.min(axis=0), lattice.unit_cell
    extents = places.max(axis=0)
    if not extents.any():
        raise lines.error("every site has the same coordinates", numbers[0])
    used = np.flatnonzero(extents > TOLERANCE * extents.max() / max(lattice.shape))
    if len(used) > lattice.dimension:
        raise lines.error(wrong_shape(f"{len(used)} dimensions", lattice), numbers[0])
    places = places[:, used] if len(used) == lattice.dimension else places[:, : lattice.dimension]
    expected = (np.array(lattice.shape) - 1 + np.ptp(cell.sites, axis=0)) * cell.sides
    basis, unit_cells = _nearest_sites(places * expected.max() / extents.max(), cell)
    if (basis < 0).any() or (unit_cells < 0).any() or (unit_cells >= lattice.shape).any():
        raise _misfit(lines, places, numbers, lattice)
    return np.ravel_multi_index((*unit_cells.T, basis), (*lattice.shape, lattice.basis))


def check_ids(lines: Lines, ids: Array, numbers: Array, lattice: Lattice) -> Array:
    """The ids counted from 0."""
    if lattice.basis > 1 and not all(lattice.periodic):  # SPPARKS then skips some, but keeps order
        return np.unique(ids, return_inverse=True)[1]
    bad = (ids < 1) | (ids > len(ids)) | (ids % 1 != 0)
    if bad.any():
        row = bad.argmax()
        raise lines.error(f"site id {ids[row]:g} is not in 1 to {len(ids)}", numbers[row])
    return ids.astype(np.int64) - 1


def places_from_ids(
    lines: Lines, ids: Array, box: list[tuple[float, int]], lattice: Lattice
) -> Array:
    """Ids run through a unit cell, and then along x. `box` holds each side's length and line."""
    lengths = np.multiply(lattice.shape, lattice.unit_cell.sides)
    for (side, number), length in zip(box, lengths, strict=False):
        if abs(side / length - box[0][0] / lengths[0]) > 1e-3 * abs(side / length):
            sides = " × ".join(f"{side:g}" for side, _ in box[: lattice.dimension])
            problem = wrong_shape(f"a box of {sides}", lattice)
            raise lines.error(f"{problem} (or {wrong_lattice(lattice)})", number)
    basis, *unit_cells = np.unravel_index(ids, (lattice.basis, *lattice.shape), order="F")
    return np.ravel_multi_index((*unit_cells, basis), (*lattice.shape, lattice.basis))


def to_states(values: Array, known: Sequence[int]) -> tuple[Array, str | None]:
    """Each value's state, one past the last if unknown, and the complaint about the first such."""
    states = np.full(values.shape, len(known), np.min_scalar_type(len(known)))
    if isinstance(known, range) and len(known) > limits.STATES:
        is_known = (values >= known.start) & (values < known.stop) & (values % 1 == 0)
        states[is_known] = values[is_known] - known.start
        allowed = f"in {known.start} to {known.stop - 1}; is model.states right?"
    else:
        for state, value in enumerate(known):
            states[values == value] = state
        allowed = (
            f"one of {', '.join(map(str, known))}; list the value of each state with --values "
            "(analyze) or run.start_values"
        )
    if states.max() < len(known):
        return states, None
    return states, f"site value {values.flat[states.argmax()]:.10g} is not {allowed}"


def fill_lattice(
    lines: Lines,
    places: Array,
    values: Array,
    numbers: Array,
    lattice: Lattice,
    known: Sequence[int],
) -> Array:
    states, complaint = to_states(values, known)
    if complaint:
        raise lines.error(complaint, numbers[states.argmax()])
    repeats = np.bincount(places)[places] > 1
    if repeats.any():
        raise lines.error("this site is listed twice", numbers[np.flatnonzero(repeats)[-1]])
    placed = np.empty(len(places), states.dtype)
    placed[places] = states
    return placed.reshape(lattice.state_shape)
