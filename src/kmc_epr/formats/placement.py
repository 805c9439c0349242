"""Finds the site of each row of a text snapshot, from its coordinates or its id."""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence, Topic, wrong_lattice, wrong_shape
from kmc_epr.formats.spparks import AXES, COORDINATE_FORMS, Header, Rows
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.unit_cell import UnitCell

TOLERANCE = 0.02  # of a lattice constant; coordinates are printed with few digits
PRINTED = 2e-5  # what two numbers can lose to `%g`, as a share of the larger
WIDEST_TOLERANCE = 0.2
PROBED_SITES = 5


class Placed(NamedTuple):
    sites: Array  # of each row
    axes: list[int]  # the file's axis for each of the lattice's
    constant: float | None = None  # the lattice constant, if coordinates give it


class _Misfit(Exception):
    """The coordinates are not those of the lattice. It holds the problem, and a row with it."""


def _coordinates(header: Header, rows: Rows) -> dict[int, Array]:
    """The coordinates along each axis that has a column are unscaled and wrapped into the box."""
    found = {}
    for axis, name in enumerate(AXES):
        forms = [form for form in COORDINATE_FORMS if name + form in rows.columns]
        if not forms:
            continue
        x, side = rows.columns[name + forms[0]], header.box.get(axis)
        if "s" in forms[0]:
            if not side:
                raise KmcEprError(f"{header.where['names']}: scaled coordinates need box bounds")
            x = side.low + x * side.length
        if "u" in forms[0] and side and side.length:
            start = side.low - PRINTED * np.abs(x).max()
            x = start + (x - start) % side.length
        found[axis] = x
    return found


def _tolerance(coordinates: Array, constant: float) -> float:
    return min(TOLERANCE + PRINTED * np.abs(coordinates).max() / constant, WIDEST_TOLERANCE)


def _nearest_sites(lengths: Array, cell: UnitCell, tolerance: float) -> tuple[Array, Array]:
    """Finds the basis site at each place, or −1 if none is, and its unit cell as [row, axis].

    `lengths` are in lattice constants from the lowest site on each axis.
    """
    fractions = lengths / cell.sides + np.min(cell.sites, axis=0)
    basis, unit_cells = np.full(len(lengths), -1), np.zeros(lengths.shape, np.int64)
    for number, site in enumerate(cell.sites):
        nearest = np.rint(fractions - site)
        fits = (np.abs(fractions - site - nearest) * cell.sides <= tolerance).all(axis=1)
        basis[fits], unit_cells[fits] = number, nearest[fits]
    return basis, unit_cells


def _misfit(places: Array, lattice: Lattice) -> _Misfit:
    """Says why places do not fill the lattice, judged by the distance between nearest sites."""
    cell, probes = lattice.unit_cell, places[np.argsort(places.sum(axis=1))[:PROBED_SITES]]
    distances = (np.linalg.norm(places - probe, axis=1) for probe in probes)
    nearest = np.median([apart[apart > 0].min(initial=np.inf) for apart in distances])
    constant = nearest / np.linalg.norm(cell.offsets * cell.sides, axis=1).min()
    basis, unit_cells = _nearest_sites(places / constant, cell, TOLERANCE)
    if (basis < 0).any():
        problem = f"{wrong_lattice(lattice)}: this site is off it, at a constant of {constant:.4g}"
        return _Misfit(problem, basis.argmin())
    found = tuple((unit_cells.max(axis=0) + 1).tolist())
    problem = wrong_shape(f"shape {shape_label(found)}", lattice)
    if np.prod(found) * lattice.basis != len(places):
        problem = f"{wrong_lattice(lattice)}: its sites spread over {shape_label(found)} unit cells"
    return _Misfit(problem, (unit_cells >= lattice.shape).any(axis=1).argmax())


def _by_coordinates(coordinates: Array, axes: list[int], lattice: Lattice) -> Placed:
    """Places rows by coordinates [row, axis], which may have any origin and lattice constant."""
    places, cell = coordinates - coordinates.min(axis=0), lattice.unit_cell
    if not places.any():
        raise _Misfit("every site has the same coordinates", 0)
    expected = (np.array(lattice.shape) - 1 + np.ptp(cell.sites, axis=0)) * cell.sides
    constant = places.max() / expected.max()
    basis, unit_cells = _nearest_sites(places / constant, cell, _tolerance(coordinates, constant))
    if (basis < 0).any() or (unit_cells < 0).any() or (unit_cells >= lattice.shape).any():
        raise _misfit(places, lattice)
    sites = np.ravel_multi_index((*unit_cells.T, basis), (*lattice.shape, lattice.basis))
    return Placed(sites, axes, constant)


def _are_evenly_spaced(ids: Array, lattice: Lattice) -> bool:
    """At an open side, SPPARKS numbers a larger box and then drops the sites outside its own."""
    table = np.sort(ids).reshape((lattice.basis, *lattice.shape), order="F")
    return all(len(np.unique(np.diff(table, axis=axis))) <= 1 for axis in range(table.ndim))


def _by_ids(header: Header, rows: Rows, lattice: Lattice, evidence: Evidence) -> Placed:
    """Places rows by their ids, which run through a unit cell, and then along x."""
    if "id" not in rows.columns:
        problem = "the rows need an 'id' column, or the coordinates"
        raise KmcEprError(f"{header.where['names']}: {problem}")
    ids = rows.columns["id"]
    if np.ptp(ids) >= len(ids) and _are_evenly_spaced(ids, lattice):
        if all(lattice.periodic):
            evidence.contradict(
                Topic.BOUNDARIES,
                f"{rows.where(ids.argmax())}: the ids have gaps, as those of a region or of a "
                "lattice with open sides do, but the study's is whole and periodic",
            )
        ids = np.unique(ids, return_inverse=True)[1] + 1
    elif not all(lattice.periodic):
        ids = ids - ids.min() + 1
    if (bad := (ids < 1) | (ids > len(ids)) | (ids % 1 != 0)).any():
        raise rows.error(f"site id {ids[bad][0]:.10g} is not in 1 to {len(ids)}", bad.argmax())
    from_zero = ids.astype(np.int64) - 1
    basis, *unit_cells = np.unravel_index(from_zero, (lattice.basis, *lattice.shape), order="F")
    sites = np.ravel_multi_index((*unit_cells, basis), (*lattice.shape, lattice.basis))
    return Placed(sites, list(range(lattice.dimension)))


def _held_to(placed: Placed, coordinates: dict[int, Array], lattice: Lattice) -> Placed:
    """Checks the ids' places against coordinates along some axes, none of which is constant."""
    *unit_cells, basis = np.unravel_index(placed.sites, (*lattice.shape, lattice.basis))
    cell, constant = lattice.unit_cell, None
    for axis, x in coordinates.items():
        if axis >= lattice.dimension:
            raise _Misfit(wrong_shape(f"sites at several {AXES[axis]}", lattice), x.argmax())
        expected = (unit_cells[axis] + np.array(cell.sites)[basis, axis]) * cell.sides[axis]
        constant = constant or np.ptp(x) / (np.ptp(expected) or 1)
        off = np.abs((x - x.min()) / constant - expected) > _tolerance(x, constant)
        if off.any():
            problem = f"`{AXES[axis]}` is not where the ids put {off.sum()} of {len(off)} sites"
            raise _Misfit(f"{problem} of {lattice}", off.argmax())
    return placed._replace(constant=constant)


def _locate(header: Header, rows: Rows, lattice: Lattice, evidence: Evidence) -> Placed:
    coordinates = _coordinates(header, rows)
    extents = {axis: np.ptp(x) for axis, x in coordinates.items()}
    flat = TOLERANCE * max(extents.values(), default=0) / max(lattice.shape)
    varying = [axis for axis, extent in extents.items() if extent > flat]
    if len(varying) > lattice.dimension:
        raise _Misfit(wrong_shape(f"{len(varying)} dimensions", lattice), 0)
    axes = varying if len(varying) == lattice.dimension else list(range(lattice.dimension))
    if not coordinates.keys() >= set(axes):
        given = {axis: coordinates[axis] for axis in varying}
        return _held_to(_by_ids(header, rows, lattice, evidence), given, lattice)
    placed = _by_coordinates(np.column_stack([coordinates[axis] for axis in axes]), axes, lattice)
    evidence.confirm(Topic.PLACES, "the coordinates")
    return placed


def place_rows(header: Header, rows: Rows, lattice: Lattice, evidence: Evidence) -> Placed:
    try:
        placed = _locate(header, rows, lattice, evidence)
    except _Misfit as misfit:
        problem, row = misfit.args
        if "id" not in rows.columns or rows.is_unfinished(row):
            raise rows.error(problem, row) from None
        evidence.contradict(Topic.PLACES, f"{rows.where(row)}: {problem}")
        placed = _by_ids(header, rows, lattice, evidence)
    _refuse_repeats(rows, placed.sites)
    return placed


def _refuse_repeats(rows: Rows, sites: Array) -> None:
    if (repeats := np.bincount(sites)[sites] > 1).any():
        raise rows.error("this site is listed twice", np.flatnonzero(repeats)[-1])


def sites_with_ids(ids: Array, known: Rows, placed: Placed) -> Array:
    """Finds the site that each id has among the `known` rows, or −1."""
    order = np.argsort(known.columns["id"])
    rows = order[np.searchsorted(known.columns["id"], ids, sorter=order) % len(order)]
    return np.where(known.columns["id"][rows] == ids, placed.sites[rows], -1)


def sites_of_section(rows: Rows, known: Rows, placed: Placed) -> Array:
    """Places the rows of one section of a sites file, by the ids of another that is placed."""
    sites = sites_with_ids(rows.columns["id"], known, placed)
    if sites.min() < 0:
        row = sites.argmin()
        raise rows.error(f"no site has the id {rows.columns['id'][row]:.10g}", row)
    _refuse_repeats(rows, sites)
    return sites
