"""The Gallavotti–Cohen estimate of the true EPR, for single-site moves under `lie`.

A step's entropy is s = log Q(σ,σ') − log Q*(σ,σ'), with Q* the reverse colour order. Only cells
next to a changed site of another cell contribute. Each is a box in frozen surroundings.
"""

from math import log
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.boxes.box import Box, copy_box, is_in, new_box
from kmc_epr.methods.boxes.step import Step, exact_step, new_step
from kmc_epr.methods.boxes.tabled import TabledPart, fill_diagonals, list_slots, tabled_box_moves
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import HALO, colour_at, state_at
from kmc_epr.simulator.kernels.grid import SPARE_BYTES, grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel, subroutine
from kmc_epr.simulator.kernels.machine import i64, load_word, u64
from kmc_epr.simulator.kernels.random import mix
from kmc_epr.simulator.kernels.sites import direction_count, is_bond, kind_at, neighbour, offset_of
from kmc_epr.simulator.system import System

MEMO_BUCKETS = 2**20
RELATIVE_ERROR = 1e-12
FIRST_CUT_OFF = 1e-17  # enough for most steps that happen


class Cells(NamedTuple):
    corners: Array  # [cell]: the position of its first site
    offsets: Array  # [site of a cell]: its position relative to the corner
    cell_of: Array  # [position]
    pending: Array  # scratch: the cells next to a change
    is_pending: Array  # scratch [cell]
    codes: Array  # scratch [(this colour order, the reverse), site of a cell]
    box: Box  # the first cell, whose bonds and slots stand for those of all
    whole: int  # that box as a part of itself
    model: TabledPart
    step: Step
    keys: Array  # of remembered probabilities; a newer one replaces an older one in its bucket
    logs: Array  # [bucket]


@helper
def _find_disturbed(before: Array, after: Array, cells: Cells) -> int:
    count, geometry = 0, cells.box.geometry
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


@subroutine
def _probability(cells: Cells, codes: Array, start: int, end: int) -> float:
    """An entry of exp(Δt L_cell). The states' numbers have the sites' states as digits."""
    model, generator = cells.model, cells.step.generator
    for slot in range(model.slot_count[0]):
        model.frozen_code[slot] = codes[model.anchor[slot]]
    states = fill_diagonals(model, cells.box, cells.whole, generator)
    generator.start[0] = start
    row, cut_off = cells.step.rows[0, :states], FIRST_CUT_OFF
    exact_step(cells.step, row, cut_off)
    while cut_off > RELATIVE_ERROR * row[end]:
        cut_off = RELATIVE_ERROR * row[end]
        exact_step(cells.step, row, cut_off)
    return row[end]


@helper
def _log_probability(cells: Cells, codes: Array, start: int, end: int) -> float:
    """`codes` holds what its kind and the surroundings add to each site's rate index."""
    key = mix(u64(start << 16 | end))
    for code in codes:
        key = mix(key ^ u64(code))
    bucket = key & u64(MEMO_BUCKETS - 1)
    if cells.keys[bucket] != key:
        cells.keys[bucket], cells.logs[bucket] = key, log(_probability(cells, codes, start, end))
    return cells.logs[bucket]


@helper
def _cell_entropy(before: Array, after: Array, cells: Cells, corner: int) -> float:
    geometry, channels = cells.box.geometry, cells.model.channels
    start = end = 0
    differs = False
    for member in range(len(cells.offsets) - 1, -1, -1):
        site = corner + cells.offsets[member]
        start = start * cells.model.site_states + state_at(before, site)
        end = end * cells.model.site_states + state_at(after, site)
        kind = kind_at(geometry, site)
        forward = reverse = i64(channels.kind_codes[0, 0, u64(kind)])
        neighbours = cells.box.neighbours[member]
        for direction in range(direction_count(geometry)):
            offset = offset_of(geometry, kind, direction)
            if is_bond(geometry, offset) and not is_in(cells.whole, neighbours[direction]):
                other = site + offset
                old = channels.weights[0, 0, u64(direction), u64(state_at(before, other))]
                new = channels.weights[0, 0, u64(direction), u64(state_at(after, other))]
                ran_earlier = colour_at(before, other) < colour_at(before, site)
                forward += new if ran_earlier else old
                reverse += old if ran_earlier else new
        cells.codes[0, member], cells.codes[1, member] = forward, reverse
        differs |= forward != reverse
    if not differs:
        return 0.0
    forward_log = _log_probability(cells, cells.codes[0], start, end)
    return forward_log - _log_probability(cells, cells.codes[1], start, end)


@kernel
def step_entropies(previous: Array, frames: Array, cells: Cells, entropies: Array) -> None:
    copy_box(previous, cells.box, len(cells.offsets))
    list_slots(cells.model, cells.box, cells.whole)
    for row in range(len(frames)):
        before, after = frames[row - 1] if row else previous, frames[row]
        for cell in cells.pending[: _find_disturbed(before, after, cells)]:
            cells.is_pending[cell] = False
            entropies[row] += _cell_entropy(before, after, cells, cells.corners[cell])


class DirectEstimator:
    """Takes the frames of consecutive steps, and gives an EPR estimate for each step."""

    def __init__(self, system: System) -> None:
        grid, widths = grid_for(system), system.partition.narrowest
        corners = grid.index(system.partition.cell_boxes()[1])
        places = np.argwhere(np.ones((*widths, system.lattice.basis), bool))
        offsets: Array = places @ np.array([*grid.strides, 1])
        cell_of = np.zeros(grid.size, np.int32)
        cell_of[corners[:, None] + offsets] = np.arange(len(corners))[:, None]
        box = new_box(grid)
        box.positions[: len(offsets)] = corners[0] + offsets
        self._cells = Cells(
            corners=corners,
            offsets=offsets,
            cell_of=cell_of,
            pending=np.zeros(len(corners), np.int32),
            is_pending=np.zeros(len(corners), bool),
            codes=np.zeros((2, len(offsets)), np.int64),
            box=box,
            whole=2 ** len(offsets) - 1,
            model=tabled_box_moves(system).model,
            step=new_step(system, with_entropy=False),
            keys=np.zeros(MEMO_BUCKETS, np.uint64),
            logs=np.zeros(MEMO_BUCKETS),
        )
        self._previous: Array | None = None

    def __call__(self, frames: Array) -> Samples:
        if self._previous is None:
            self._previous = frames[0].copy()
        entropies = np.zeros(len(frames))
        step_entropies(self._previous, frames, self._cells, entropies)
        self._previous[:] = frames[-1]
        # In the stationary state P(−s) = exp(−s) P(s), so s·tanh(s/2) is the mean of s given |s|:
        # the same mean, with less variance.
        return {"direct_epr": entropies * np.tanh(entropies / 2) / self._cells.step.dt}
