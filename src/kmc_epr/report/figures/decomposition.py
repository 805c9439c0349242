"""The figure of a lattice's cells, with a close-up of its sites and bonds."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.study.point import Point

CELLS_SHOWN = 16
CLOSE_UP_SIDE = 6  # in lattice constants
OPEN_SIDE = {"color": "black", "linewidth": 3}


def _draw_cells(plot: Axes, partition: Partition, layer: int, palette: ListedColormap) -> None:
    """The cells of one layer along axis 2."""
    lattice, flat = partition.lattice, partition.lattice.dimension == 1
    x = partition.edges(0)[: CELLS_SHOWN + 1]
    y = np.arange(2) if flat else partition.edges(1)[: CELLS_SHOWN + 1]
    indices = (np.arange(len(x) - 1)[None, :], np.arange(len(y) - 1)[:, None], np.array(layer))
    colours = partition.colour_of(indices)
    plot.pcolormesh(x, y, colours, cmap=palette, vmin=-0.5, vmax=palette.N - 0.5)
    for axis, draw_line in enumerate((plot.axvline, plot.axhline)[: lattice.dimension]):
        for end in () if lattice.periodic[axis] else (0, lattice.shape[axis]):
            if end <= (x, y)[axis][-1]:
                draw_line(end, clip_on=False, **OPEN_SIDE)  # type: ignore[arg-type]
    plot.set(xlabel="unit cell along axis 0", ylabel="unit cell along axis 1")
    plot.locator_params(integer=True)
    plot.yaxis.set_visible(not flat)
    if lattice.dimension == 3:
        plot.set_title(f"axis 2 = {partition.edges(2)[layer]}")


def _close_up(partition: Partition) -> tuple[Lattice, Array]:
    """An open piece, one unit cell thick, round the first cuts; and its lowest corner."""
    lattice, cell = partition.lattice, partition.lattice.unit_cell
    shape = np.minimum(2 * np.ceil(CLOSE_UP_SIDE / 2 / np.array(cell.sides)), lattice.shape)
    shape[2:] = 1
    first_cuts = [partition.edges(axis)[1] for axis in range(lattice.dimension)]
    corner = np.clip(first_cuts - shape // 2, 0, lattice.shape - shape)
    corner[2:] = 0
    piece = Lattice(cell, tuple(shape.astype(int).tolist()), (False,) * lattice.dimension)
    return piece, corner.astype(int)


def _draw_sites(plot: Axes, partition: Partition, palette: ListedColormap) -> None:
    piece, corner = _close_up(partition)
    cell = piece.unit_cell
    unit_cells = np.indices(piece.shape).reshape(piece.dimension, -1).T + corner
    unit_cells = np.repeat(unit_cells, piece.basis, axis=0)
    places = (unit_cells + np.resize(cell.sites, unit_cells.shape)) * cell.sides
    points = np.pad(places, [(0, 0), (0, 1)])[:, :2]
    neighbours = piece.neighbour_table()
    sites, directions = np.nonzero(neighbours != MISSING)
    bonds = np.stack([points[sites], points[neighbours[sites, directions]]], axis=1)
    plot.add_collection(LineCollection(list(bonds), colors="0.75", linewidths=0.7, zorder=1))
    colours = palette(partition.colour_at(tuple(unit_cells.T)))
    is_raised = places[:, 2:].any(axis=1)
    plot.scatter(points[:, 0], points[:, 1], np.where(is_raised, 10, 36), colours, zorder=2)
    seen = "the first layer, from above" if piece.dimension == 3 else "sites and bonds"
    plot.set(xlabel="position (lattice constants)", title=f"{cell.name}: {seen}")
    plot.set_aspect("equal" if piece.dimension > 1 else "auto")
    plot.yaxis.set_visible(piece.dimension > 1)


def decomposition_figure(table: pd.DataFrame, decomposition: str) -> Figure:
    point = table.loc[table["decomposition"] == decomposition, "point"].iloc[0]
    partition = Point.from_json(point).partition
    lattice, layers = partition.lattice, 2 if 2 in partition.cut_axes else 1
    palette = ListedColormap(sns.color_palette("colorblind", partition.colour_count))
    size = (3.1 * (layers + 1) + 1.2, 3.5 if lattice.dimension > 1 else 1.8)
    figure = Figure(size, layout="constrained")
    *cell_plots, site_plot = figure.subplots(1, layers + 1)
    for layer, plot in enumerate(cell_plots):
        _draw_cells(plot, partition, layer, palette)
    _draw_sites(site_plot, partition, palette)
    handles: list[Patch | Line2D] = [
        Patch(color=palette(colour), label=f"colour {colour}") for colour in range(palette.N)
    ]
    if not all(lattice.periodic[:2]):
        handles.append(Line2D([], [], label="open side", **OPEN_SIDE))  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    part = " (a corner)" if max(partition.cells[:2]) > CELLS_SHOWN else ""
    figure.suptitle(f"{partition} on {lattice}{part}")
    return figure
