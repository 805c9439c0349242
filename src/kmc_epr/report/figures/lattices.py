"""Figures of the lattice itself: its cells and bonds, and kept frames, split beside serial."""

from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.report.figures.observables import View
from kmc_epr.report.figures.panels import as_text
from kmc_epr.run.ends import traces_by_point
from kmc_epr.run.layout import FRAME_TIME, FRAMES
from kmc_epr.study.point import Point
from kmc_epr.summary.datasets import load_dataset
from kmc_epr.summary.tables import STEP, describe, groups, split_only

CELLS_SHOWN = 16
CLOSE_UP_SIDE = 6  # in lattice constants
OPEN_SIDE: dict[str, Any] = {"color": "black", "linewidth": 3}
MOST_SETUPS = 4
SIDE_SHOWN, FRAMES_SHOWN = 128, 200  # unit cells; and of a line, which is drawn against time
CUT: dict[str, Any] = {"color": "red", "linewidth": 0.7, "linestyle": "--"}
COLOUR_STEPS = np.sqrt([2, 3, 5])  # their multiples give each label an unlike red, green and blue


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
                draw_line(end, clip_on=False, **OPEN_SIDE)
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
        handles.append(Line2D([], [], label="open side", **OPEN_SIDE))
    figure.legend(handles=handles, loc="outside right center")
    part = " (a corner)" if max(partition.cells[:2]) > CELLS_SHOWN else ""
    figure.suptitle(f"{partition} on {lattice}{part}")
    return figure


def site_colours(states: Array, names: list[str]) -> Array:
    if not names:
        return 0.25 + 0.7 * (states[..., None] * COLOUR_STEPS % 1)
    return np.array([(0.93, 0.93, 0.93), *sns.color_palette("deep", len(names) - 1)])[states]


def _shown(partition: Partition, axis: int) -> slice:
    """The unit cells round the first cut."""
    side, cut = partition.lattice.shape[axis], partition.edges(axis)[1]
    first = max(min(cut - SIDE_SHOWN // 2, side - SIDE_SHOWN), 0)
    return slice(first, min(first + SIDE_SHOWN, side))


def _draw_frame(plot: Axes, traces: xr.Dataset, partition: Partition, time: float) -> float:
    """Draws the first chain's frame that is nearest to a time. Returns that frame's time."""
    lattice, names = partition.lattice, traces.attrs["states"]
    shown = {name: _shown(partition, axis) for axis, name in enumerate("xy"[: lattice.dimension])}
    frames = traces[FRAMES].isel(shown | {"chain": 0, "z": 0}, missing_dims="ignore")
    frame, x = frames.sel({FRAME_TIME: time}, method="nearest"), shown["x"]
    if lattice.dimension == 1:
        frames = frames.isel({FRAME_TIME: slice(-FRAMES_SHOWN, None)})
        places, colours = np.arange(x.start, x.stop) + 0.5, site_colours(frames.to_numpy(), names)
        plot.pcolormesh(places, frames[FRAME_TIME], colours, shading="nearest", rasterized=True)
        plot.set_ylabel("time")
    else:
        # The sites of a unit cell lie side by side in it.
        rows = frame.transpose("y", "x", ...).to_numpy().reshape(frame.sizes["y"], -1)
        extent = (x.start, x.stop, shown["y"].start, shown["y"].stop)
        plot.imshow(
            site_colours(rows, names), origin="lower", extent=extent, interpolation="nearest"
        )
        plot.set_ylabel("unit cell along axis 1")
    for axis, cells in enumerate(shown.values()):
        for cut in partition.edges(axis) if axis in partition.cut_axes else ():
            if cells.start < cut < cells.stop:
                (plot.axvline, plot.axhline)[axis](cut, **CUT)
    plot.set_xlabel("unit cell along axis 0")
    plot.locator_params(axis="x", integer=True)
    return float(frame[FRAME_TIME])


def lattices_figure(view: View, table: pd.DataFrame, folder: Path | None) -> Figure:
    """Shows each set-up at its longest step, where an artefact is plainest."""
    split, serial = (
        traces_by_point(folder, view.summary, of_reference) if folder else {}
        for of_reference in (False, True)
    )
    table = split_only(table)
    table = table[table["point"].map(lambda point: bool(split.get(point) and serial.get(point)))]
    if table.empty:
        raise KmcEprError("this figure needs the whole summary, with its traces beside it")
    table, keys = view.keys(table[table[STEP] == table[STEP].max()], "decomposition", "scheme")
    setups = list(groups(table, keys))
    setups = setups[:: ceil(len(setups) / MOST_SETUPS)]
    figure = Figure((7.2, 3.8 * len(setups) + 0.4), layout="constrained")
    plots = figure.subplots(len(setups), 2, squeeze=False)
    for (setup, rows), (left, right) in zip(setups, plots, strict=True):
        point, step = rows["point"].iloc[0], view.vocabulary.step(rows[STEP].iloc[0])
        partition, traces = Point.from_json(point).partition, load_dataset(split[point][0])
        time = _draw_frame(left, traces, partition, float(traces[FRAME_TIME][-1]))
        left.set_title(fill(f"{describe(setup)}, {step}, at time {time:.6g}", 44), parse_math=False)
        time = _draw_frame(right, load_dataset(serial[point][0]), partition, time)
        right.set_title(f"serial, at time {time:.6g}")
    names = view.summary.attrs["states"]
    colours = zip(names, site_colours(np.arange(len(names)), names), strict=True)
    patches = [Patch(color=colour, label=as_text(name)) for name, colour in colours]
    handles = [*patches, Line2D([], [], label="cut (the serial process has none)", **CUT)]
    figure.legend(handles=handles, loc="outside lower center", ncols=5)
    return figure
