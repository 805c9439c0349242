"""One entry of exp(Δt L_cell) for a cell in frozen surroundings, by uniformization."""

from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.unit_cell import MISSING
from kmc_epr.kernels.hashing import mix
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import u64
from kmc_epr.splitting.system import System

MEMO_BUCKETS = 2**20
RELATIVE_ERROR = 1e-12


class CellModel(NamedTuple):
    """A cell's state is a number whose digits are its sites' states."""

    dt: float
    rates: Array
    outward: Array  # [site, direction]: whether the cell has no neighbour there
    indices: Array  # [site, channel, cell state]: the rate index, less its kind and surroundings
    targets: Array  # [site, channel, cell state]: the state after the move
    jumps: Array  # scratch, shaped like `targets`: the rates in the current surroundings
    vectors: Array  # scratch [(exit rate, two terms of the series), cell state]
    keys: Array  # remembered entries; a newer one replaces an older one in its bucket
    logs: Array


def new_cell_model(system: System) -> CellModel:
    lattice, channels, q = system.lattice, system.tables.channels, len(system.tables.states)
    uncut = np.array(system.partition.cells) == 1
    cell = Lattice(lattice.unit_cell, system.partition.narrowest, tuple(uncut & lattice.periodic))
    size, inside = cell.sites, cell.neighbour_table()
    place_values = q ** np.arange(size)[:, None]
    states = np.arange(q**size) // place_values % q
    codes = np.zeros_like(states)
    for site, direction in np.argwhere(inside != MISSING):
        codes[site] += channels.weights[0, 0, direction][states[inside[site, direction]]]
    indices = channels.base[:, states, states] + codes
    after = states ^ channels.change[:, states, states, 0]
    targets = np.arange(q**size) + (after - states) * place_values
    return CellModel(
        dt=system.dt,
        rates=channels.rates,
        outward=inside == MISSING,
        indices=indices.swapaxes(0, 1).astype(np.uint32, order="C"),
        targets=targets.swapaxes(0, 1).astype(np.uint16, order="C"),
        jumps=np.zeros((size, len(channels.axis), q**size)),
        vectors=np.zeros((3, q**size)),
        keys=np.zeros(MEMO_BUCKETS, np.uint64),
        logs=np.zeros(MEMO_BUCKETS),
    )


@helper
def _load_rates(cell: CellModel, codes: Array) -> float:
    """Fill in the jump and exit rates; returns the largest exit rate."""
    sites, channels, states = cell.targets.shape
    exits, fastest = cell.vectors[0], 0.0
    for state in range(states):
        exits[state] = 0.0
    for site in range(sites):
        for channel in range(channels):
            for state in range(states):
                rate = cell.rates[u64(cell.indices[site, channel, state] + codes[site])]
                cell.jumps[site, channel, state] = rate
                exits[state] += rate
    for state in range(states):
        fastest = max(fastest, exits[state])
    return fastest


@subroutine
def _log_entry(cell: CellModel, codes: Array, start: int, end: int) -> float:
    sites, channels, states = cell.targets.shape
    fastest = _load_rates(cell, codes)
    if fastest == 0.0:
        return 0.0 if start == end else -inf
    # arrives[s]: the chance that the uniformized chain goes from s to `end` in so many jumps.
    exits, arrives, following = cell.vectors[0], cell.vectors[1], cell.vectors[2]
    for state in range(states):
        arrives[state] = state == end
    mean, scale = fastest * cell.dt, 1.0 / fastest
    weight, total, count = exp(-mean), 0.0, 0
    while True:
        total += weight * arrives[start]
        count += 1
        weight *= mean / count
        if count > 2 * mean and weight <= RELATIVE_ERROR * total:
            return log(total) if total > 0.0 else -inf
        for state in range(states):
            following[state] = (fastest - exits[state]) * arrives[state]
        for site in range(sites):
            for channel in range(channels):
                jumps, targets = cell.jumps[site, channel], cell.targets[site, channel]
                for state in range(states):
                    following[state] += jumps[state] * arrives[targets[state]]
        for state in range(states):
            arrives[state] = following[state] * scale


@helper
def log_probability(cell: CellModel, codes: Array, start: int, end: int) -> float:
    """`codes` holds what its kind and the surroundings add to each site's rate index."""
    key = mix(u64(start << 16 | end))
    for code in codes:
        key = mix(key ^ u64(code))
    bucket = key & u64(MEMO_BUCKETS - 1)
    if cell.keys[bucket] != key:
        cell.keys[bucket], cell.logs[bucket] = key, _log_entry(cell, codes, start, end)
    return cell.logs[bucket]
