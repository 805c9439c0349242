"""The Gallavotti–Cohen estimate of the true EPR, for single-site moves under `lie`.

A step's entropy is s = log Q(σ,σ') − log Q*(σ,σ'), with Q* the reverse colour order. Only cells
next to a changed site of another cell contribute.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import HALO, colour_at, state_at
from kmc_epr.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.kernels.jit import helper, kernel
from kmc_epr.kernels.machine import i64, load_word, u64
from kmc_epr.kernels.sites import Geometry, direction_count, is_bond, kind_at, neighbour, offset_of
from kmc_epr.methods.direct.cell_kernel import CellModel, log_probability, new_cell_model
from kmc_epr.methods.protocol import Samples
from kmc_epr.splitting.system import System


class Cells(NamedTuple):
    states: int
    weights: Array  # [direction, state]
    kind_codes: Array  # [kind]
    corners: Array  # [cell]: the position of its first site
    offsets: Array  # [site of a cell]: its position relative to the corner
    cell_of: Array  # [position]
    pending: Array  # scratch: the cells next to a change
    is_pending: Array  # scratch [cell]
    codes: Array  # scratch [(this colour order, the reverse), site of a cell]


@helper
def _find_disturbed(before: Array, after: Array, geometry: Geometry, cells: Cells) -> int:
    count = 0
    for first in range(0, len(before) - SPARE_BYTES, 8):
        if load_word(before, first) == load_word(after, first):
            continue
        for site in range(first, first + 8):
            if before[site] != after[site] and not before[site] & HALO:
                for direction in range(direction_count(geometry)):
                    cell = cells.cell_of[neighbour(before, geometry, site, direction)]
                    if cell != cells.cell_of[site] and not cells.is_pending[cell]:
                        cells.is_pending[cell], cells.pending[count] = True, cell
                        count += 1
    return count


@helper
def _cell_entropy(
    before: Array, after: Array, geometry: Geometry, cells: Cells, model: CellModel, corner: int
) -> float:
    start = end = 0
    differs = False
    for member in range(len(cells.offsets) - 1, -1, -1):
        site = corner + cells.offsets[member]
        start = start * cells.states + i64(state_at(before, site))
        end = end * cells.states + i64(state_at(after, site))
        kind = kind_at(geometry, site)
        forward = reverse = i64(cells.kind_codes[u64(kind)])
        for direction in range(direction_count(geometry)):
            offset = offset_of(geometry, kind, direction)
            if model.outward[member, direction] and is_bond(geometry, offset):
                other = site + offset
                old = cells.weights[u64(direction), state_at(before, other)]
                new = cells.weights[u64(direction), state_at(after, other)]
                ran_earlier = colour_at(before, other) < colour_at(before, site)
                forward += new if ran_earlier else old
                reverse += old if ran_earlier else new
        cells.codes[0, member], cells.codes[1, member] = forward, reverse
        differs |= forward != reverse
    if not differs:
        return 0.0
    forward_log = log_probability(model, cells.codes[0], start, end)
    return forward_log - log_probability(model, cells.codes[1], start, end)


@kernel
def step_entropies(
    previous: Array, frames: Array, geometry: Geometry, cells: Cells, model: CellModel, out: Array
) -> None:
    for row in range(len(frames)):
        before, after = frames[row - 1] if row else previous, frames[row]
        for number in range(_find_disturbed(before, after, geometry, cells)):
            cell = cells.pending[number]
            cells.is_pending[cell] = False
            out[row] += _cell_entropy(before, after, geometry, cells, model, cells.corners[cell])


class DirectEstimator:
    """Takes the frames of consecutive steps, and gives an EPR estimate for each step."""

    def __init__(self, system: System) -> None:
        grid, widths = grid_for(system), system.partition.narrowest
        corners = grid.index(system.partition.cell_boxes()[1])
        *unit_cells, basis = np.indices((*widths, system.lattice.basis)).reshape(
            len(widths) + 1, -1
        )
        offsets = np.stack(unit_cells, axis=1) @ grid.strides + basis
        cell_of = np.zeros(grid.size, np.int32)
        cell_of[corners[:, None] + offsets] = np.arange(len(corners))[:, None]
        cells = Cells(
            states=len(system.tables.states),
            weights=system.tables.channels.weights[0, 0],
            kind_codes=system.tables.channels.kind_codes[0, 0],
            corners=corners,
            offsets=offsets,
            cell_of=cell_of,
            pending=np.zeros(len(corners), np.int32),
            is_pending=np.zeros(len(corners), bool),
            codes=np.zeros((2, len(offsets)), np.int64),
        )
        self._arguments = (grid.geometry, cells, new_cell_model(system))
        self._previous: Array | None = None
        self._dt = system.dt

    def __call__(self, frames: Array) -> Samples:
        if self._previous is None:
            self._previous = frames[0].copy()
        entropies = np.zeros(len(frames))
        step_entropies(self._previous, frames, *self._arguments, entropies)
        self._previous[:] = frames[-1]
        # In the stationary state P(−s) = exp(−s) P(s), so s·tanh(s/2) is the mean of s given |s|:
        # the same mean, with less variance.
        return {"direct_epr": entropies * np.tanh(entropies / 2) / self._dt}
