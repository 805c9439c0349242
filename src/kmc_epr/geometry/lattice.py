"""A periodic lattice and its division into coloured cells."""

from dataclasses import dataclass
from math import prod

import numpy as np

from kmc_epr.base.arrays import Array

DECOMPOSITIONS = ("blocks", "stripes", "sectors")
EDGE_BINS = 8
MIDDLE_BINS = 16


def shape_label(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def profile_bins(width: int) -> Array:
    """The bin of each offset in a cell. Wide cells keep single sites only near their edges."""
    offsets = np.arange(width)
    if width <= 2 * EDGE_BINS + MIDDLE_BINS:
        return offsets
    bins = EDGE_BINS + (offsets - EDGE_BINS) * MIDDLE_BINS // (width - 2 * EDGE_BINS)
    bins[:EDGE_BINS] = offsets[:EDGE_BINS]
    bins[-EDGE_BINS:] = EDGE_BINS + MIDDLE_BINS + offsets[:EDGE_BINS]
    return bins


def profile_positions(width: int) -> Array:
    """The mean offset of each bin, along axis 0, across a cell of each parity."""
    bins = profile_bins(width)
    centres = np.bincount(bins, np.arange(width)) / np.bincount(bins)
    return np.append(centres, centres + width)


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    decomposition: str
    width: int

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def sites(self) -> int:
        return prod(self.shape)

    @property
    def length(self) -> float:
        """The paper's N."""
        return round(self.sites ** (1 / self.dimension), 9)

    @property
    def cut_axes(self) -> range:
        return range(1 if self.decomposition == "stripes" else self.dimension)

    @property
    def tiles(self) -> bool:
        """Whether every cut axis holds an even number of whole cells."""
        return all(self.shape[axis] % (2 * self.width) == 0 for axis in self.cut_axes)

    @property
    def colour_count(self) -> int:
        return 2**self.dimension if self.decomposition == "sectors" else 2

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(
            self.width if axis in self.cut_axes else side for axis, side in enumerate(self.shape)
        )

    @property
    def cells_per_colour(self) -> int:
        return self.sites // prod(self.cell_shape) // self.colour_count

    @property
    def cut_bonds(self) -> int:
        return len(self.cut_axes) * self.sites // self.width

    @property
    def boundary_sites(self) -> int:
        """Sites with a neighbour in another cell."""
        cuts = len(self.cut_axes)
        return self.sites - self.sites // self.width**cuts * max(self.width - 2, 0) ** cuts

    def colour_at(self, coordinates: tuple[Array, ...]) -> Array:
        """The colours at broadcastable coordinates, which may lie outside the lattice."""
        colour = np.zeros(np.broadcast_shapes(*(x.shape for x in coordinates)), np.uint8)
        for axis in self.cut_axes:
            parity = (coordinates[axis] // self.width % 2).astype(np.uint8)
            colour ^= parity << axis if self.decomposition == "sectors" else parity
        return colour

    def colours(self) -> Array:
        return self.colour_at(np.indices(self.shape, sparse=True))

    def cell_corners(self) -> Array:
        """The lowest corner of each cell, as [colour, cell, axis]."""
        counts = [side // cell for side, cell in zip(self.shape, self.cell_shape, strict=True)]
        corners = np.indices(counts).reshape(self.dimension, -1).T * self.cell_shape
        by_colour = np.argsort(self.colour_at(tuple(corners.T)), kind="stable")
        return corners[by_colour].reshape(self.colour_count, -1, self.dimension)

    def near_a_cut(self, distance: int) -> Array:
        """A mask of the sites at most `distance` bonds away from another cell."""
        mask = np.zeros(self.shape, bool)
        coordinates = np.indices(self.shape, sparse=True)
        for axis in self.cut_axes:
            offset = coordinates[axis] % self.width
            mask |= (offset < distance) | (offset >= self.width - distance)
        return mask

    def conflict(self, gap: int) -> str | None:
        """Why same-coloured cells interfere when they need `gap` sites between them, or None."""
        if gap <= 1 or self.cells_per_colour == 1:
            return None
        if self.decomposition == "blocks" and self.dimension > 1:
            cause = "two-site moves make same-coloured blocks conflict at their corners"
        elif self.width < gap:
            cause = f"two-site moves reach across cells of width {self.width}"
        else:
            return None
        return f"{cause}; stripes or sectors of width {gap} or more can run in parallel"
