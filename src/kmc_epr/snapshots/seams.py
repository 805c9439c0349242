"""Finds SPPARKS's cuts in the frames of dumps, and measures the seams on them."""

import re
import zlib
from collections.abc import Iterable
from math import isclose, prod

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.seams import NARROWEST, Axis, Patches, is_periodic, patches_across
from kmc_epr.formats.dumps import AXES
from kmc_epr.formats.layers import Layers
from kmc_epr.formats.script.box import default_grid
from kmc_epr.formats.script.stepping import HALVED_AXES
from kmc_epr.lattice.geometry import shape_label

LATENESS = 0.1  # of its time, by which one run may write a frame later than another


def _grid(layers: Layers, ranks: str, halved: int) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*(\s*[x×]\s*[1-9]\d*){0,2}", ranks.strip().lower()):
        raise KmcEprError(f"--ranks: {ranks!r} is no number, and no grid such as 8x8x8")
    given, dimension = tuple(map(int, re.findall(r"\d+", ranks))), layers.values.ndim
    grid = (*given, 1)[:dimension] if given[1:] else default_grid(layers.lengths, given[0], halved)
    if prod(grid[:halved]) != prod(given) or prod(given) > limits.RANKS:
        raise KmcEprError(f"--ranks: {ranks} has ranks along an axis that the sectors do not halve")
    if layers.pieces not in (1, prod(grid)):
        raise KmcEprError(
            f"--ranks: {layers.header.file} has {layers.pieces} pieces, and each rank writes one"
        )
    return grid


def _few_states(layers: Layers) -> list[int]:
    found: set[int] = set()
    for layer in layers.values:
        found.update(np.unique(layer).tolist())
        if len(found := found - {0}) > limits.STATES:
            return []
    return sorted(state + layers.lowest - 1 for state in found)


def _letters(axes: Iterable[int]) -> str:
    return "".join(AXES[axis] for axis in axes)


class Seams:
    """The patches of independent runs. The first decides the cuts, states and open sides."""

    def __init__(self, first: Layers, ranks: str, sector: str) -> None:
        values, halved = first.values, HALVED_AXES.get(sector, first.values.ndim)
        self.time, self.grid = first.header.time, _grid(first, ranks, halved)
        self.states = _few_states(first)
        self.axes = [
            Axis(period, first.cuts(axis, 2 * self.grid[axis] if axis < halved else 0))
            for axis, period in enumerate(first.periods)
        ]
        sides = enumerate(values.shape[:halved])
        widths = {axis: self.axes[axis].width(side) for axis, side in sides if side > 1}
        self.widths = tuple(widths.values())  # of the narrowest sectors
        self._is_open = {
            axis: not is_periodic(values, axis, first.periods[axis])
            for axis, width in widths.items()
            if width >= NARROWEST
        }
        if not self._is_open:
            raise KmcEprError(
                f"{first.header.where}: a grid of {shape_label(self.grid)} ranks leaves sectors "
                f"under {NARROWEST} unit cells wide, which have no middle to compare with"
            )
        self.open_axes = _letters(axis for axis, is_open in self._is_open.items() if is_open)
        self.thin_axes = _letters(axis for axis in widths if axis not in self._is_open)
        self.sample = self._slice(values)
        self._lattice = first.header.box, values.shape
        self._runs: dict[int, list[Patches]] = {}  # by their checksum: a copy is no further run
        self.add(first)

    def _slice(self, values: Array) -> Array:
        """In three dimensions, one unit cell in the middle of the first sector."""
        if values.ndim < 3:
            return values.reshape(len(values), -1).copy()
        across = self.axes[2]
        first = across.period * (across.width(values.shape[2]) // 2)
        return values[..., first : first + across.period].max(axis=-1)

    def add(self, run: Layers) -> None:
        if (run.header.box, run.values.shape) != self._lattice:
            raise KmcEprError(f"{run.header.where}: its lattice is not that of the other dumps")
        if not isclose(run.header.time or 0, self.time or 0, rel_tol=LATENESS):
            raise KmcEprError(f"{run.header.where}: its time is not that of the other dumps")
        states, reach = [state - run.lowest + 1 for state in self.states], max(self.widths) // 2 + 1
        self._runs[zlib.crc32(run.values.data)] = [
            patches
            for axis, is_open in self._is_open.items()
            for patches in patches_across(run.values, self.axes, axis, states, is_open, reach)
        ]

    @property
    def runs(self) -> int:
        return len(self._runs)

    def patches(self) -> Patches:
        return Patches.joined(self._runs.values())
