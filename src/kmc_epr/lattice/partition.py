"""A lattice's division into coloured cells."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from math import isqrt, prod

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.unit_cell import UnitCell

DECOMPOSITIONS = ("blocks", "stripes", "sectors")

# What lies one unit cell further along an axis.
SAME_CELL, OTHER_CELL, NOTHING = range(3)

EDGE_BINS = 8
MIDDLE_BINS = 16


def divided_axes(decomposition: str, dimension: int) -> range:
    """Stripes can cut only axis 0, and the other decompositions any axis."""
    return range(1 if decomposition == "stripes" else dimension)


def divisors(number: int) -> list[int]:
    small = [n for n in range(1, isqrt(number) + 1) if number % n == 0]
    return sorted({*small, *(number // n for n in small)})


@dataclass(frozen=True)
class Partition:
    """Along each axis, unit cell x lies in cell ⌊x · cells / side⌋.

    An axis with one cell is not cut. A periodic axis that is cut has an even number of them.
    """

    lattice: Lattice
    decomposition: str
    cells: tuple[int, ...]

    @classmethod
    def uncut(cls, lattice: Lattice) -> "Partition":
        """The uncut lattice is one cell, of one colour."""
        return cls(lattice, "sectors", (1,) * lattice.dimension)

    @cached_property
    def cut_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, count in enumerate(self.cells) if count > 1)

    @property
    def colour_count(self) -> int:
        return 2 ** len(self.cut_axes) if self.decomposition == "sectors" else 2

    @property
    def is_even(self) -> bool:
        """Whether all cells have one shape."""
        return all(side % n == 0 for side, n in zip(self.lattice.shape, self.cells, strict=True))

    @cached_property
    def narrowest(self) -> tuple[int, ...]:
        """The least width of a cell along each axis, in unit cells. Others are 1 wider."""
        return tuple(side // n for side, n in zip(self.lattice.shape, self.cells, strict=True))

    @cached_property
    def mean_widths(self) -> tuple[float, ...]:
        """A cell has these mean widths along the axes that the decomposition can cut."""
        axes = divided_axes(self.decomposition, self.lattice.dimension)
        return tuple(self.lattice.shape[axis] / self.cells[axis] for axis in axes)

    @cached_property
    def width(self) -> int | str:
        """The width as outputs give it: a number if one says it all, or else such as 16x12.5."""
        if self.is_even and len(set(self.mean_widths)) == 1:
            return self.narrowest[0]
        return shape_label(self.mean_widths)

    def __str__(self) -> str:
        return f"{self.decomposition} of width {self.width}"

    def edges(self, axis: int) -> Array:
        """The first unit cell of each cell along an axis, and then the side."""
        return -(-np.arange(self.cells[axis] + 1) * self.lattice.shape[axis] // self.cells[axis])

    def cell_index(self, axis: int, x: Array) -> Array:
        return x * self.cells[axis] // self.lattice.shape[axis]

    def colour_of(self, indices: Sequence[Array]) -> Array:
        """The colours of the cells with these broadcastable indices.

        Of a difference of indices, it is 0 just if the two cells share their colour.
        """
        colour = np.zeros(np.broadcast_shapes(*map(np.shape, indices)), np.uint8)
        for rank, axis in enumerate(self.cut_axes):
            parity = np.asarray(indices[axis] % 2, np.uint8)
            colour ^= parity << rank if self.decomposition == "sectors" else parity
        return colour

    def colour_at(self, coordinates: Sequence[Array]) -> Array:
        """The colours of unit cells at broadcastable coordinates, also outside the lattice."""
        return self.colour_of([self.cell_index(axis, x) for axis, x in enumerate(coordinates)])

    def colours(self) -> Array:
        """Lists the colour of each site."""
        by_unit_cell = self.colour_at(np.indices(self.lattice.shape, sparse=True))
        return np.repeat(by_unit_cell.ravel(), self.lattice.basis)

    def cell_boxes(self) -> tuple[Array, Array, Array]:
        """Each cell's colour, and its lowest corner and widths as [cell, axis]."""
        indices = np.indices(self.cells).reshape(len(self.cells), -1)
        edges = [self.edges(axis) for axis in range(len(self.cells))]
        corners = np.stack([edge[i] for edge, i in zip(edges, indices, strict=True)], axis=1)
        ends = np.stack([edge[i + 1] for edge, i in zip(edges, indices, strict=True)], axis=1)
        return self.colour_of(tuple(indices)), corners, ends - corners

    @cached_property
    def fewest_cells_of_a_colour(self) -> int:
        if self.decomposition == "sectors":
            return prod(self.cells[axis] // 2 for axis in self.cut_axes)
        return prod(self.cells) // 2

    @cached_property
    def most_sites_of_a_colour(self) -> int:
        by_parity = []
        for axis in range(len(self.cells)):
            widths = np.diff(self.edges(axis))
            by_parity.append(np.array([widths[0::2].sum(), widths[1::2].sum()]))
        colours = self.colour_of(np.indices((2,) * len(self.cells), sparse=True))
        unit_cells = np.bincount(colours.ravel(), np.ravel(prod(np.ix_(*by_parity))))
        return int(unit_cells.max()) * self.lattice.basis

    def near_a_cut(self, distance: int) -> Array:
        """A mask over unit cells that holds all those within `distance` bonds of another cell."""
        mask = np.zeros(self.lattice.shape, bool)
        coordinates = np.indices(self.lattice.shape, sparse=True)
        for axis in self.cut_axes:
            x = coordinates[axis]
            mask |= self.cell_index(axis, x - distance) != self.cell_index(axis, x + distance)
        return mask

    def _surroundings(self, axis: int) -> Counter[tuple[int, int, int]]:
        """How many layers across an axis have each kind of layer (before, itself, after)."""
        side, edges = self.lattice.shape[axis], self.edges(axis)
        outermost = np.union1d(edges[:-1], edges[1:] - 1)
        beyond = []
        for x in (outermost - 1, outermost + 1):
            crosses = self.cell_index(axis, x) != self.cell_index(axis, outermost)
            found = np.where(crosses & (axis in self.cut_axes), OTHER_CELL, SAME_CELL)
            if not self.lattice.periodic[axis]:
                found[(x < 0) | (x >= side)] = NOTHING
            beyond.append(found.tolist())
        counts = Counter((before, SAME_CELL, after) for before, after in zip(*beyond, strict=True))
        counts[SAME_CELL, SAME_CELL, SAME_CELL] += side - len(outermost)
        return counts

    @cached_property
    def _sites_by_cut_bonds(self) -> Counter[int]:
        """How many sites have each number of neighbours in other cells."""
        sites: Counter[int] = Counter()
        for layers in product(*(self._surroundings(a).items() for a in range(len(self.cells)))):
            for bonds in self.lattice.unit_cell.bonds:
                reached = (
                    {beside[step + 1] for (beside, _), step in zip(layers, shift, strict=True)}
                    for _, shift, _ in bonds
                )
                cut = sum(OTHER_CELL in ends and NOTHING not in ends for ends in reached)
                sites[cut] += prod(count for _, count in layers)
        return sites

    @property
    def cut_bonds(self) -> int:
        """Counts the bonds that join two cells."""
        return sum(bonds * sites for bonds, sites in self._sites_by_cut_bonds.items()) // 2

    @property
    def boundary_sites(self) -> int:
        """Counts the sites with a neighbour in another cell."""
        return self.lattice.sites - self._sites_by_cut_bonds[0]


# ── Whether cells of one colour are far enough apart to run at the same time.

Place = tuple[tuple[int, ...], int]  # a unit cell and a basis site


@cache
def places_within(unit_cell: UnitCell, basis: int, bonds: int) -> frozenset[Place]:
    """The sites at most so many bonds from a basis site of the unit cell at the origin."""
    if bonds == 0:
        return frozenset([((0,) * unit_cell.dimension, basis)])
    nearer = places_within(unit_cell, basis, bonds - 1)
    return nearer | {
        (tuple(x + step for x, step in zip(cell, shift, strict=True)), target)
        for cell, site in nearer
        for _, shift, target in unit_cell.bonds[site]
    }


def _cells_apart(partition: Partition, axis: int, shift: int) -> set[int]:
    """How many cells apart two unit cells can be, if they are `shift` apart on this axis."""
    cells = partition.cells[axis]
    counts = range(-(-shift // partition.narrowest[axis]) + 1)
    if partition.lattice.periodic[axis]:
        return {count % cells for count in counts}
    return {count for count in counts if count < cells}


@lru_cache(maxsize=256)
def find_conflict(partition: Partition, bonds: int) -> str | None:
    """Says why cells of one colour interfere, if they do.

    Args:
        partition: The cells.
        bonds: The moves of two cells interfere if the cells are at most so many bonds apart.
    """
    lattice = partition.lattice
    shifts = {
        tuple(map(abs, shift))
        for basis in range(lattice.basis)
        for shift, _ in places_within(lattice.unit_cell, basis, bonds)
    }
    in_reach = {
        apart
        for shift in shifts
        for apart in product(*(_cells_apart(partition, *step) for step in enumerate(shift)))
    }
    same_colour = [a for a in in_reach if any(a) and not partition.colour_of(tuple(np.array(a)))]
    if not same_colour:
        return None
    if any(count % 2 for apart in same_colour for count in apart):
        cause = "moves in same-coloured blocks conflict at their corners"
    else:
        cause = f"moves reach across cells of width {partition.width}"
    least = max(shift[axis] for shift in shifts for axis in partition.cut_axes)
    return f"{cause}; stripes or sectors of width {least} or more can run in parallel"


def _bins(width: int) -> Array:
    """The bin of each offset in a cell. Wide cells keep single layers only near their edges."""
    offsets = np.arange(width)
    if width <= 2 * EDGE_BINS + MIDDLE_BINS:
        return offsets
    bins = EDGE_BINS + (offsets - EDGE_BINS) * MIDDLE_BINS // (width - 2 * EDGE_BINS)
    bins[:EDGE_BINS] = offsets[:EDGE_BINS]
    bins[-EDGE_BINS:] = EDGE_BINS + MIDDLE_BINS + offsets[:EDGE_BINS]
    return bins


def layer_bins(partition: Partition) -> Array:
    """The bin of each layer of unit cells across axis 0.

    Where cells are uneven, a wider cell's extra layer joins its middle, so that the edges line up.
    """
    edges, width = partition.edges(0), partition.narrowest[0]
    layers = np.arange(edges[-1])
    cell = partition.cell_index(0, layers)
    offsets, is_wider = layers - edges[cell], np.diff(edges)[cell] > width
    offsets[is_wider & (offsets > width // 2)] -= 1
    return _bins(width)[offsets]


def sites_in_bins(partition: Partition) -> Array:
    """Counts the sites in each bin, as [parity of the colour, bin]."""
    lattice, bins = partition.lattice, layer_bins(partition)
    # The first layer of each of two cells stands for all layers of cells of that parity.
    across = np.indices((2, *lattice.shape[1:]), sparse=True)
    cells = [across[0], *(partition.cell_index(a, across[a]) for a in range(1, len(across)))]
    odd_in_a_layer = (partition.colour_of(cells) % 2).reshape(2, -1).sum(axis=1) * lattice.basis
    odd = np.bincount(bins, odd_in_a_layer[partition.cell_index(0, np.arange(len(bins))) % 2])
    return np.stack([np.bincount(bins) * (lattice.sites // len(bins)) - odd, odd])


def unit_cell_bins(partition: Partition) -> Array:
    """Gives each unit cell's place in the whole profile, whose odd cell comes second."""
    coordinates, bins = np.indices(partition.lattice.shape, sparse=True), layer_bins(partition)
    is_odd = partition.colour_at(coordinates) % 2
    return bins.astype(np.uint8)[coordinates[0]] + is_odd * np.uint8(bins.max() + 1)


def at_edges(profile: Array, partition: Partition) -> Array:
    """Averages a profile [..., bin] over a cell's first and last layers, as [..., parity]."""
    sites = sites_in_bins(partition)[:, [0, -1]]
    edges = profile.reshape(*profile.shape[:-1], 2, -1)[..., [0, -1]]
    return (edges * sites).sum(axis=-1) / sites.sum(axis=-1)


def profile_positions(partition: Partition) -> Array:
    """The mean offset of each bin, in unit cells, across a cell of each parity."""
    width = partition.narrowest[0]
    bins = _bins(width)
    centres = np.bincount(bins, np.arange(width)) / np.bincount(bins)
    return np.append(centres, centres + width)
