"""Puts the rows of a snapshot on the study's lattice, and holds the file's geometry to that."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf, prod
from pathlib import Path

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.dumps import AXES, COORDINATE_FORMS, NO_NEIGHBOUR, Header, Listing, Rows
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING

TOLERANCE, WIDEST_TOLERANCE = 0.02, 0.2  # of a lattice constant, in a site's coordinates
PRINTED = 2e-5  # what two numbers can lose to `%g`, as a share of the larger
SLACK = 0.1  # of a unit cell, in the length of a periodic side


class Topic(StrEnum):
    PLACES = "the sites' places"
    BOX = "the box"
    NEIGHBOURS = "the neighbours"
    BOUNDARIES = "the boundaries"
    RATES = "the rates"
    CONSERVED = "what the model conserves"
    STEPS = "the steps"


@dataclass
class Evidence:
    """What snapshots confirm of a study, and what they contradict."""

    force: bool = False  # go on after a contradiction
    way_on: str = "Mend the study, or go on all the same with --force."
    confirmed: dict[Topic, dict[Path, str]] = field(default_factory=lambda: defaultdict(dict))
    contradictions: dict[Topic, str] = field(default_factory=dict)  # the first of each
    doubts: dict[str, str] = field(default_factory=dict)  # the first warning of each cause

    def confirm(self, topic: Topic, file: Path, by: str) -> None:
        self.confirmed[topic].setdefault(file, by)

    def contradict(self, topic: Topic, problem: str) -> None:
        if not self.force:
            raise KmcEprError(f"{problem}.\n{self.way_on}")
        self.contradictions.setdefault(topic, problem)

    def doubt(self, cause: str, problem: str) -> None:
        self.doubts.setdefault(cause, problem)


def other_lattice(found: str, lattice: Lattice) -> str:
    return (
        f"the snapshot has {found}, but the study has {lattice.sites} sites in {lattice} unit "
        "cells; check lattice.shape and lattice.kind"
    )


def coordinates_of(header: Header, rows: Rows) -> dict[int, Array]:
    """Unscales the coordinates along each axis that has a column, and wraps them into the box."""
    found = {}
    for axis, name in enumerate(AXES):
        form = next((form for form in COORDINATE_FORMS if name + form in rows.columns), None)
        if form is None:
            continue
        x, (low, high) = rows.columns[name + form], header.box.get(axis, (0, 0))
        if "s" in form:
            if low == high and np.ptp(x):
                raise KmcEprError(f"{header.where}: scaled coordinates need box bounds")
            x = low + x * (high - low)
        if "u" in form and high > low:
            start = low - PRINTED * np.abs(x).max()
            x = start + (x - start) % (high - low)
        found[axis] = x
    return found


def _by_coordinates(coordinates: Array, lattice: Lattice) -> tuple[Array, float]:
    """Finds the site of each of [row, axis], or −1, and the lattice constant, at any origin."""
    cell, places = lattice.unit_cell, coordinates - coordinates.min(axis=0)
    extent = (np.array(lattice.shape) - 1 + np.ptp(cell.sites, axis=0)) * cell.sides
    constant = places.max() / extent.max() or 1
    tolerance = min(TOLERANCE + PRINTED * np.abs(coordinates).max() / constant, WIDEST_TOLERANCE)
    in_cells = places / constant / cell.sides + np.min(cell.sites, axis=0)
    sites = np.full(len(places), -1)
    for basis, offset in enumerate(cell.sites):
        nearest = np.rint(in_cells - offset)
        is_near = np.abs(in_cells - offset - nearest) * cell.sides <= tolerance
        fits = (is_near & (nearest >= 0) & (nearest < lattice.shape)).all(axis=1)
        unit_cells = np.ravel_multi_index(tuple(nearest[fits].astype(int).T), lattice.shape)
        sites[fits] = unit_cells * lattice.basis + basis
    return sites, constant


def _are_evenly_spaced(ids: Array, lattice: Lattice) -> bool:
    """At an open side, SPPARKS numbers a larger box and then drops the sites outside its own."""
    table = np.sort(ids).reshape((lattice.basis, *lattice.shape), order="F")
    return all(len(np.unique(np.diff(table, axis=axis))) <= 1 for axis in range(table.ndim))


def _by_ids(header: Header, rows: Rows, lattice: Lattice, evidence: Evidence) -> Array:
    """Finds each row's site by its id. Ids run through a unit cell, and then along x."""
    if (ids := rows.columns.get("id")) is None:
        raise KmcEprError(f"{header.where}: the rows need an `id` column, or the coordinates")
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
    in_order_of_ids = np.arange(lattice.sites).reshape(*lattice.shape, lattice.basis)
    return np.moveaxis(in_order_of_ids, -1, 0).ravel(order="F")[ids.astype(np.int64) - 1]


def _check_box(
    header: Header, axes: list[int], constant: float | None, lattice: Lattice, evidence: Evidence
) -> None:
    """Without coordinates to give the lattice constant, any will do that suits every side."""
    lengths = [abs(high - low) for _, (low, high) in sorted(header.box.items())]
    sides = f"a box of {' × '.join(f'{length:g}' for length in lengths)}"
    wrong = f"{header.where}: {other_lattice(sides, lattice)}"
    if header.is_tilted:
        evidence.contradict(Topic.BOX, f"{header.where}: the box is tilted, and no study's is")
    # A box that is thick along a further axis, with room for just the sites, is filled along it.
    is_deep = max(lengths[lattice.dimension :], default=0) >= 2 and prod(lengths) == lattice.sites
    bounds = {}  # by the lattice's axis: on the constant at which that side of the box holds it
    for along, axis in ((along, axis) for along, axis in enumerate(axes) if axis in header.box):
        (low, high), cells = header.box[axis], lattice.shape[along]
        length = abs(high - low) / lattice.unit_cell.sides[along]
        printed = PRINTED * max(abs(low), abs(high))
        slack = SLACK if lattice.periodic[along] else 1 + SLACK  # an open side may end at its sites
        most = (length + printed) / (cells - slack) if cells > slack else inf
        bounds[along] = (length - printed) / (cells + slack), most
    if not constant:
        if is_deep or any(a > b for a, _ in bounds.values() for _, b in bounds.values()):
            evidence.contradict(Topic.BOX, wrong)
        return
    fitting = 0
    for along, (least, most) in bounds.items():
        larger = f"{header.where}: {sides} is longer than its sites along {AXES[axes[along]]}"
        # A box that is too small for its sites may count in lattice constants.
        if least <= constant <= most or least <= 1 <= most < constant * (1 - SLACK):
            fitting += 1
        elif constant > most:
            evidence.contradict(Topic.BOX, wrong)
        elif lattice.periodic[along]:
            why = "they are a region of a larger lattice, or their sides are open"
            evidence.contradict(Topic.BOX, f"{larger}: {why}, and the study's are periodic")
        else:
            why = "if they are a region of a larger lattice, their sides are not open"
            evidence.doubt("region", f"{larger}; {why}")
    if fitting == lattice.dimension:
        evidence.confirm(Topic.BOX, header.file, "its bounds")


def _check_flags(header: Header, axes: list[int], lattice: Lattice, evidence: Evidence) -> None:
    if len(header.flags) <= max(axes):
        return
    if tuple(header.flags[axis] == "pp" for axis in axes) == lattice.periodic:
        return evidence.confirm(Topic.BOUNDARIES, header.file, "the boundary flags")
    evidence.contradict(
        Topic.BOUNDARIES,
        f"{header.where}: the boundary flags are `{' '.join(header.flags)}`, but "
        f"lattice.periodic is {str(list(lattice.periodic)).lower()}",
    )


def _locate(header: Header, rows: Rows, lattice: Lattice, evidence: Evidence) -> Array:
    """Finds each row's site by its coordinates, if it has them all, and checks the box."""
    coordinates, constant = coordinates_of(header, rows), None
    extents = {axis: np.ptp(x) for axis, x in coordinates.items()}
    flat = TOLERANCE * max(extents.values(), default=0) / max(lattice.shape)
    varying = [axis for axis, extent in extents.items() if extent > flat]
    axes = varying if len(varying) == lattice.dimension else list(range(lattice.dimension))
    if coordinates.keys() >= set(axes):
        sites, constant = _by_coordinates(np.column_stack([coordinates[a] for a in axes]), lattice)
        if sites.min() >= 0 and varying and set(varying) <= set(axes):
            evidence.confirm(Topic.PLACES, header.file, "the coordinates")
        else:
            span = f"coordinates that span {' × '.join(f'{x:g}' for x in extents.values())}"
            problem = f"{rows.where(sites.argmin())}: {other_lattice(span, lattice)}"
            if "id" not in rows.columns:
                raise KmcEprError(problem)
            evidence.contradict(Topic.PLACES, problem)
            constant = None
    if not constant:
        sites = _by_ids(header, rows, lattice, evidence)
    _check_flags(header, axes, lattice, evidence)
    _check_box(header, axes, constant, lattice, evidence)
    return sites


def _sites_with_ids(ids: Array, located: Rows, sites: Array) -> Array:
    """Finds the site that each id has among the located rows, or −1."""
    order = np.argsort(known := located.columns["id"])
    rows = order[np.searchsorted(known, ids, sorter=order) % len(order)]
    return np.where(known[rows] == ids, sites[rows], -1)


def _rows_by_site(rows: Rows, located: Rows, sites: Array) -> Array:
    """Lists each site's row. Another section of a sites file may be the one that was located."""
    if rows is not located:
        sites = _sites_with_ids(ids := rows.columns["id"], located, sites)
        if sites.min() < 0:
            raise rows.error(f"no site has the id {ids[sites.argmin()]:.10g}", sites.argmin())
    if (repeats := np.bincount(sites)[sites] > 1).any():
        raise rows.error("this site is listed twice", np.flatnonzero(repeats)[-1])
    return np.argsort(sites)


def _wrong_lists(lists: Rows, located: Rows, sites: Array, lattice: Lattice) -> Array:
    """Finds the rows that do not list their site's neighbours, in any order."""
    order = _rows_by_site(lists, located, sites)
    listed = _sites_with_ids(ids := lists.columns["ids"][order], located, sites)
    listed[(listed < 0) & (ids != NO_NEIGHBOUR)] = lattice.sites  # an id that no site has
    tables = [listed, lattice.neighbour_table()]
    width = max(table.shape[1] for table in tables)
    theirs, ours = (
        np.sort(np.pad(table, [(0, 0), (0, width - table.shape[1])], constant_values=MISSING))
        for table in tables
    )
    return order[(theirs != ours).any(axis=1)]


def place_rows(listing: Listing, rows: Rows, lattice: Lattice, evidence: Evidence) -> Array:
    """Lists the row of each site, and checks all that the file states of its geometry."""
    header, located = listing.header, listing.sites or rows
    if header.dimension not in (None, lattice.dimension):
        problem = other_lattice(f"dimension {header.dimension:g}", lattice)
        evidence.contradict(Topic.PLACES, f"{header.where}: {problem}")
    sites = _locate(header, located, lattice, evidence)
    if not listing.neighbours:  # or else `max neighbors` only makes room for the lists
        if header.most_neighbours not in (None, most := lattice.unit_cell.coordination):
            problem = f"`max neighbors` is {header.most_neighbours:g}, but lattice.kind has {most}"
            evidence.contradict(Topic.NEIGHBOURS, f"{header.where}: {problem}")
    elif len(wrong := _wrong_lists(listing.neighbours, located, sites, lattice)):
        evidence.contradict(
            Topic.NEIGHBOURS,
            f"{listing.neighbours.where(wrong.min())}: the Neighbors section contradicts "
            f"lattice.kind or lattice.periodic at {len(wrong)} of {lattice.sites} sites",
        )
    else:
        for topic in (Topic.NEIGHBOURS, Topic.BOUNDARIES):
            evidence.confirm(topic, header.file, "the neighbour lists")
    return _rows_by_site(rows, located, sites)
