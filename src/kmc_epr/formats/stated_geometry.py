"""Holds a file's box, boundary flags and neighbour lists to the study's lattice."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import inf, prod

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.evidence import Evidence, Topic, wrong_lattice, wrong_shape
from kmc_epr.formats.placement import PRINTED, Placed, sites_of_section, sites_with_ids
from kmc_epr.formats.spparks import AXES, NO_NEIGHBOUR, Header, Listing
from kmc_epr.lattice.catalogue import CATALOGUE
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING

SLACK = 0.1  # of a unit cell, on a periodic side


def look_alikes(lattice: Lattice) -> Iterator[Lattice]:
    """Yields the other lattices with the same sites; first those with the same unit cell."""
    given = lattice.unit_cell
    cells = [cell for cell in CATALOGUE if (cell.sides, cell.sites) == (given.sides, given.sites)]
    for cell in sorted(cells, key=lambda cell: cell is not given):
        for periodic in product((True, False), repeat=lattice.dimension):
            if (other := replace(lattice, unit_cell=cell, periodic=periodic)) != lattice:
                yield other


def _periodic_setting(periodic: tuple[bool, ...]) -> str:
    value = periodic[0] if len(set(periodic)) == 1 else list(periodic)
    return f"lattice.periodic: {str(value).lower()}"


def settings_of(other: Lattice, lattice: Lattice) -> str:
    """Words what a study of `lattice` would have to say, to be one of `other`."""
    settings = []
    if (cell := other.unit_cell) is not lattice.unit_cell:
        settings.append(f"{cell.coordination} neighbours (lattice.kind: {cell.name})")
    if other.periodic != lattice.periodic:
        settings.append(_periodic_setting(other.periodic))
    return " and ".join(settings)


def _constants(header: Header, axis: int, lattice: Lattice, along: int) -> tuple[float, float]:
    """Bounds the lattice constant at which a side of the box holds the lattice's side."""
    side, cells = header.box[axis], lattice.shape[along]
    length = side.length / lattice.unit_cell.sides[along]
    printed = PRINTED * max(map(abs, side))
    slack = SLACK if lattice.periodic[along] else 1 + SLACK  # an open side may end at its sites
    most = (length + printed) / (cells - slack) if cells > slack else inf
    return (length - printed) / (cells + slack), most


def _check_proportions(header: Header, lattice: Lattice, evidence: Evidence) -> None:
    """Without coordinates, any lattice constant will do that suits every side."""
    lengths = [side.length for _, side in sorted(header.box.items())]
    least, most, axes = 0.0, inf, sorted(header.box.keys() & range(lattice.dimension))
    # A box that is thick along a further axis, with room for just the sites, is filled along it.
    is_deep = max(lengths[lattice.dimension :], default=0) >= 2 and prod(lengths) == lattice.sites
    for axis in axes:
        low, high = _constants(header, axis, lattice, axis)
        least, most = max(least, low), min(most, high)
        if least > most or is_deep:
            sides = " × ".join(f"{x:g}" for x in lengths[: None if is_deep else lattice.dimension])
            problem = f"{wrong_shape(f'a box of {sides}', lattice)} (or {wrong_lattice(lattice)})"
            evidence.contradict(Topic.BOX, f"{header.where[AXES[axis]]}: {problem}")


def _check_box(header: Header, placed: Placed, lattice: Lattice, evidence: Evidence) -> None:
    if header.is_tilted:
        problem = "the box is tilted, and the study's never is"
        evidence.contradict(Topic.BOX, f"{header.where['flags']}: {problem}")
    if not (constant := placed.constant):
        return _check_proportions(header, lattice, evidence)
    fitting = 0
    for along, axis in enumerate(placed.axes):
        if axis not in header.box:
            continue
        least, most = _constants(header, axis, lattice, along)
        # A box that is too small for its sites may count in lattice constants.
        if least <= constant <= most or least <= 1 <= most < constant * (1 - SLACK):
            fitting += 1
            continue
        cells = header.box[axis].length / constant / lattice.unit_cell.sides[along]
        problem = (
            f"{header.where[AXES[axis]]}: the box is {cells:.6g} unit cells long along "
            f"{AXES[axis]}, but the sites fill {lattice.shape[along]}"
        )
        if constant > most:
            evidence.contradict(Topic.BOX, problem)
        elif lattice.periodic[along]:
            why = "they are a region of a larger lattice, or their sides are open"
            evidence.contradict(Topic.BOX, f"{problem}: {why}, and the study's are periodic")
        else:
            why = "if they are a region of a larger lattice, their sides are not open"
            evidence.doubts.setdefault("region", f"{problem}; {why}")
    if fitting == lattice.dimension:
        evidence.confirm(Topic.BOX, "its bounds")


def _check_flags(header: Header, placed: Placed, lattice: Lattice, evidence: Evidence) -> None:
    if len(header.flags) <= max(placed.axes):
        return
    periodic = tuple(header.flags[axis] == "pp" for axis in placed.axes)
    if periodic == lattice.periodic:
        return evidence.confirm(Topic.BOUNDARIES, "the boundary flags")
    evidence.contradict(
        Topic.BOUNDARIES,
        f"{header.where['flags']}: the boundary flags `{' '.join(header.flags)}` mean "
        f"{_periodic_setting(periodic)}, but the study has {_periodic_setting(lattice.periodic)}",
    )


def _other_lists(listed: Array, lattice: Lattice) -> Array:
    """Marks the sites whose neighbours in the lattice are not those listed, in any order."""
    tables = [listed, lattice.neighbour_table()]
    width = max(table.shape[1] for table in tables)
    first, second = (
        np.sort(np.pad(table, [(0, 0), (0, width - table.shape[1])], constant_values=MISSING))
        for table in tables
    )
    return (first != second).any(axis=1)


def _check_lists(listing: Listing, placed: Placed, lattice: Lattice, evidence: Evidence) -> None:
    assert listing.neighbours
    rows, known = listing.neighbours, listing.sites or listing.rows
    sites, ids = sites_of_section(rows, known, placed), rows.columns["ids"]
    listed = sites_with_ids(ids, known, placed)
    listed[(listed < 0) & (ids != NO_NEIGHBOUR)] = lattice.sites  # an id that no site has
    listed = listed[np.argsort(sites)]
    if not (wrong := _other_lists(listed, lattice)[sites]).any():
        evidence.confirm(Topic.NEIGHBOURS, "the neighbour lists")
        return evidence.confirm(Topic.BOUNDARIES, "the neighbour lists")
    problem = (
        f"{rows.where(wrong.argmax())}: the Neighbors section contradicts the study's lattice at "
        f"{wrong.sum()} of {len(wrong)} sites"
    )
    fits = (other for other in look_alikes(lattice) if not _other_lists(listed, other).any())
    if other := next(fits, None):
        problem += f"; it fits {settings_of(other, lattice)}"
    evidence.contradict(Topic.NEIGHBOURS, problem)


def check_geometry(listing: Listing, placed: Placed, lattice: Lattice, evidence: Evidence) -> None:
    header = listing.header
    if header.dimension not in (None, lattice.dimension):
        problem = wrong_shape(f"dimension {header.dimension:g}", lattice)
        evidence.contradict(Topic.PLACES, f"{header.where['dimension']}: {problem}")
    _check_flags(header, placed, lattice, evidence)
    _check_box(header, placed, lattice, evidence)
    if listing.neighbours:  # `max neighbors` then only makes room for the lists
        _check_lists(listing, placed, lattice, evidence)
    elif header.most_neighbours not in (None, lattice.unit_cell.coordination):
        evidence.contradict(
            Topic.NEIGHBOURS,
            f"{header.where['most_neighbours']}: {wrong_lattice(lattice)}: `max neighbors` is "
            f"{header.most_neighbours:g}, not {lattice.unit_cell.coordination}",
        )
