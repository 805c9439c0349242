"""Reads one frame of a dump as an array, with no lattice declared.

The array has a layer for each coordinate that occurs along an axis. On a square or cubic lattice
each of its places holds a site; on others most do not.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np
import pandas as pd

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats import dumps
from kmc_epr.formats.dumps import AXES, FileSet, Header, Listing, Rows
from kmc_epr.formats.files import head_of
from kmc_epr.formats.placement import PRINTED, coordinates_of
from kmc_epr.formats.snapshots import value_column

log = logging.getLogger(__name__)

MOST_PLACES = 8  # for each site, as in diamond
MOST_LAYERS = 4  # in a unit cell, likewise


@dataclass
class Layers:
    header: Header
    pieces: int  # the files that it was written to
    values: Array  # 0 where there is no site, and from 1 for the sites
    lowest: int  # the site value for which that 1 stands
    coordinates: list[Array]  # of the layers along each axis
    periods: tuple[int, ...]  # the layers in a unit cell

    @property
    def lengths(self) -> list[float]:
        return [high - low for low, high in self.header.box.values()][: self.values.ndim]

    def cuts(self, axis: int, sectors: int) -> Array:
        """The first layer of each of so many equal parts of the box, as SPPARKS cuts it."""
        low, high = self.header.box[axis]
        planes = np.linspace(low, high, sectors, endpoint=False)
        printed = PRINTED / 4 * np.maximum(abs(planes), max(abs(low), 1))
        return np.searchsorted(self.coordinates[axis], planes - printed)


def _places_by_id(header: Header, rows: Rows) -> dict[int, Array]:
    """Only with one site in each unit of the box do the ids alone tell the lattice."""
    lows, highs = np.transpose(list(header.box.values()))
    sides, ids = np.rint(highs - lows).astype(int), rows.columns.get("id")
    if ids is None or prod(sides) != header.count or not 1 <= ids.min() <= ids.max() <= prod(sides):
        raise KmcEprError(f"{header.where}: the dump needs the columns `x y z` to place its sites")
    places = np.unravel_index(ids.astype(int) - 1, sides, order="F")
    return {axis: np.ceil(lows[axis]) + place for axis, place in enumerate(places)}


def _compact(header: Header, rows: Rows, column: str) -> tuple[Array, list[tuple[Array, Array]]]:
    """The site values, and for each axis every row's number among the block's coordinates."""
    values, places = rows.columns[column], coordinates_of(header, rows)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int32)
    if (is_other := whole != values).any():
        problem = f"`{column}` holds {values[is_other][0]:g}, which is no state; give --column"
        raise rows.error(problem, is_other.argmax())
    if len(places) < 2:  # a plane needs no z
        places = _places_by_id(header, rows)
    every = (pd.factorize(places.get(axis, 0 * values)) for axis in range(len(AXES)))
    return whole, [(codes.astype(np.min_scalar_type(len(own))), own) for codes, own in every]


def _period(values: Array, axis: int) -> int | None:
    layers = np.moveaxis(values, axis, 0)
    for period in range(1, MOST_LAYERS + 1):
        pairs = zip(layers, layers[period:], strict=False)
        if all(np.array_equal(one > 0, other > 0) for one, other in pairs):
            return period
    return None


def _read(listing: Listing, pieces: int, column: str | None) -> Layers:
    header, sites = listing.header, listing.header.count or 0
    if not (header.box and sites) or header.is_tilted:
        raise KmcEprError(f"{header.where}: the frame needs sites, and a box that is not tilted")
    column = value_column(header, column)
    blocks = [_compact(header, rows, column) for rows in listing.blocks]
    coordinates = [
        np.unique(np.concatenate([axes[axis][1] for _, axes in blocks])) for axis in range(3)
    ]
    if prod(shape := list(map(len, coordinates))) > MOST_PLACES * sites:
        raise KmcEprError(f"{header.where}: its sites lie on no regular lattice")
    lowest = min(int(own.min()) for own, _ in blocks)
    highest = max(int(own.max()) for own, _ in blocks)
    values = np.zeros(shape, np.min_scalar_type(highest - lowest + 1))
    while blocks:
        own, axes = blocks.pop()
        pairs = zip(coordinates, axes, strict=True)
        places = tuple(np.searchsorted(every, found)[codes] for every, (codes, found) in pairs)
        values[places] = own.astype(np.int64) - lowest + 1
    while values.ndim > 1 and values.shape[-1] == 1:
        values, coordinates = values[..., 0], coordinates[:-1]
    periods = tuple(_period(values, axis) or 0 for axis in range(values.ndim))
    layers = Layers(header, pieces, values, lowest, coordinates, periods)
    if np.count_nonzero(values) < sites:
        raise KmcEprError(f"{header.where}: two of its sites have the same coordinates")
    if not all(periods) or not _fills_its_box(layers):
        raise KmcEprError(
            f"{header.where}: its sites do not fill the box. Dump all of them, and if each rank "
            "wrote a piece, give all the pieces"
        )
    return layers


def _fills_its_box(layers: Layers) -> bool:
    """An open side may lie a unit cell or so beyond the last site."""
    for own, period, length in zip(layers.coordinates, layers.periods, layers.lengths, strict=True):
        if len(own) > period:
            cells = own[period:] - own[:-period]
            if np.ptp(cells) > cells.min() / 2 or length - np.ptp(own) > 2.5 * cells.min():
                return False
    return True


def _lateness(header: Header, time: float | None) -> float:
    """The frame for which this is largest is read."""
    if time is None:
        return header.step or 0
    if header.time is None:
        raise KmcEprError(f"--time: {header.where} has no time")
    return -abs(header.time - time)


def _headers(dump: FileSet) -> Iterator[Header]:
    """Those of its whole frames."""
    try:
        for listing in dumps.read_dump(dump):
            listing.skip()
            yield listing.header
    except EOFError:
        log.warning("%s: its last frame is cut short, and is skipped", dump.name)


def frames_at(paths: Sequence[Path], time: float | None, column: str | None) -> Iterator[Layers]:
    """Yields the last frame, or that nearest to a time, of each run that gets so far."""
    for path in paths:
        if not dumps.is_dump(head_of(path)):
            raise KmcEprError(f"{path} is no text dump, as SPPARKS's `dump … text` writes")
    every = dumps.find_file_sets(paths, dumps.count_sites(paths))
    found = [(dump, *frame) for dump in every for frame in enumerate(_headers(dump))]
    if not found:
        raise KmcEprError(f"{paths[0]} holds no whole frame")
    step = max((header for *_, header in found), key=lambda header: _lateness(header, time)).step
    for dump, number, header in found:
        if header.step == step:
            frames = dumps.read_dump(dump)
            for earlier in islice(frames, number):
                earlier.skip()
            yield _read(next(frames), len(dump.paths), column)
