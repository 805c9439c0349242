"""The coefficients of a single-site model whose moves are never switched off.

Shortest paths then touch only the sites that they change, so the path formula is a sum over the
clusters of adjacent sites that span a cut.
"""

from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import HALO, Geometry, Grid, neighbour_code, state_at
from kmc_epr.kernels.jit import helper, kernel, subroutine
from kmc_epr.kernels.machine import i64, u64, wide_multiply
from kmc_epr.methods.expansion.cluster_terms import TERMS, ClusterModel, cluster_terms
from kmc_epr.models.tables import Channels, RateTables
from kmc_epr.splitting.system import System

MEMO_SLOTS = 2**20
GOLDEN_RATIO = 0x9E3779B97F4A7C15


class Clusters(NamedTuple):
    sites: Array  # every site of some cluster
    members: Array  # [cluster, member]: indices into `sites`; a pair repeats its first
    kinds: Array  # [cluster]
    environment_count: int
    environments: Array  # scratch [site]


class Memo(NamedTuple):
    """An open-addressed table of terms; emptied when half full, unless all keys fit."""

    keys: Array  # 0 is free
    terms: Array
    multiplier: np.uint64
    room: Array  # [free slots now, free slots when empty]


@subroutine
def _find_or_compute(
    clusters: Clusters, memo: Memo, model: ClusterModel, channels: Channels, cluster: int, key: int
) -> int:
    home = i64(wide_multiply(u64(key) * memo.multiplier, u64(len(memo.keys)))[0])
    slot = home
    while memo.keys[slot] != 0:
        if memo.keys[slot] == key:
            return slot
        slot = (slot + 1) % len(memo.keys)
    if memo.room[0] == 0:
        for other in range(len(memo.keys)):
            memo.keys[other] = 0
        memo.room[0], slot = memo.room[1], home
    memo.room[0] -= 1
    for member in range(3):
        environment = clusters.environments[clusters.members[cluster, member]]
        model.start[member, 1], model.start[member, 0] = divmod(environment, model.states)
    terms = cluster_terms(model, channels, i64(clusters.kinds[cluster]))
    memo.keys[slot] = key
    for term in range(4):
        memo.terms[slot, term] = terms[term]
    return slot


@helper
def _read_environments(
    frame: Array, geometry: Geometry, channels: Channels, clusters: Clusters, states: int
) -> None:
    for number in range(len(clusters.sites)):
        site = i64(clusters.sites[number])
        code = neighbour_code(frame, geometry, channels, 0, 0, site)
        clusters.environments[number] = i64(state_at(frame, site)) + states * code


@kernel
def sum_over_clusters(
    frames: Array,
    geometry: Geometry,
    channels: Channels,
    clusters: Clusters,
    memo: Memo,
    model: ClusterModel,
    totals: Array,
) -> None:
    for row in range(len(frames)):
        _read_environments(frames[row], geometry, channels, clusters, model.states)
        a = e = printed_a = printed_d = 0.0
        for cluster in range(len(clusters.kinds)):
            key = i64(clusters.kinds[cluster])
            for member in range(3):
                key *= clusters.environment_count
                key += clusters.environments[clusters.members[u64(cluster), member]]
            key += 1
            slot = wide_multiply(u64(key) * memo.multiplier, u64(len(memo.keys)))[0]
            if memo.keys[slot] != key:
                slot = u64(_find_or_compute(clusters, memo, model, channels, cluster, key))
            a += memo.terms[slot, 0]
            e += memo.terms[slot, 1]
            printed_a += memo.terms[slot, 2]
            printed_d += memo.terms[slot, 3]
        totals[row, 0], totals[row, 1], totals[row, 2], totals[row, 3] = a, e, printed_a, printed_d


def _neighbours(grid: Grid, blank: Array, sites: Array, direction: int) -> Array:
    others = sites + grid.geometry.offsets[direction]
    return np.where(blank[others] & HALO, others + int(grid.geometry.wraps[direction]), others)


def _list_clusters(grid: Grid, blank: Array, order: int) -> Array:
    """Positions [cluster, member] of the connected sets of up to `order` sites that span a cut."""
    centres = grid.positions(grid.lattice.near_a_cut(1))
    around = [_neighbours(grid, blank, centres, d) for d in range(2 * grid.lattice.dimension)]
    cut = [(blank[others] ^ blank[centres]) & 0x38 > 0 for others in around]
    found = [np.stack([centres, around[d], centres], 1)[cut[d]] for d in range(1, len(cut), 2)]
    if order == 3:
        for i, j in combinations(range(len(cut)), 2):
            spans = (cut[i] | cut[j]) & (around[i] != around[j])
            found.append(np.stack([centres[spans], around[i][spans], around[j][spans]], 1))
    clusters = np.concatenate(found)
    if min(grid.lattice.shape) <= 3:  # so small a torus reaches one set in several ways
        pairs = clusters[:, 2] == clusters[:, 0]
        sets = np.sort(np.where(pairs[:, None] & [False, False, True], -1, clusters))
        clusters = clusters[np.sort(np.unique(sets, axis=0, return_index=True)[1])]
    return clusters


def _classify(grid: Grid, blank: Array, clusters: Array, weights: Array) -> tuple[Array, ...]:
    """Each cluster's kind, and the colours and couplings of the kinds."""
    directions = range(len(weights))
    links = [(i, j) for i in range(3) for j in range(3) if i != j]
    signature = (clusters[:, 2] == clusters[:, 0]).astype(np.int64)
    for member in range(3):
        signature = signature << 3 | blank[clusters[:, member]] >> 3 & 7
    for direction in directions:
        ahead = _neighbours(grid, blank, clusters, direction)
        for i, j in links:
            signature = signature << 1 | (ahead[:, i] == clusters[:, j])
    _, firsts, kinds = np.unique(signature, return_index=True, return_inverse=True)

    examples = clusters[firsts]
    colours = (blank[examples] >> 3 & 7).astype(np.int64)
    colours[examples[:, 2] == examples[:, 0], 2] = -1
    couplings = np.zeros((len(examples), 3, 3, weights.shape[1]), np.int64)
    for direction in directions:
        adjacent = _neighbours(grid, blank, examples, direction)[:, :, None] == examples[:, None]
        couplings += adjacent[..., None] * weights[direction]
    # Where rates only count neighbours, kinds that differ by a rotation merge.
    described = np.hstack([colours, couplings.reshape(len(examples), -1)])
    _, kept, merged = np.unique(described, axis=0, return_index=True, return_inverse=True)
    return merged[kinds].astype(np.uint16), colours[kept], couplings[kept]


def _state_distances(tables: RateTables) -> Array:
    states = np.arange(len(tables.states))
    distances = np.full((len(states), len(states)), 99)
    for change in tables.channels.change:
        distances[states, states ^ change[states, states, 0]] = 1
    distances[states, states] = 0
    for via in states:
        distances = np.minimum(distances, distances[:, via, None] + distances[via])
    return distances


def _new_memo(key_count: int) -> Memo:
    if key_count < MEMO_SLOTS:  # each key is its own slot
        slots = 1 << key_count.bit_length()
        multiplier, room = 2**64 // slots, slots
    else:
        slots, multiplier, room = MEMO_SLOTS, GOLDEN_RATIO, MEMO_SLOTS // 2
    keys, terms = np.zeros(slots, np.int64), np.zeros((slots, len(TERMS)))
    return Memo(keys, terms, np.uint64(multiplier), np.array([room, room]))


class ClusterEstimator:
    def __init__(self, system: System, grid: Grid, printed: bool) -> None:
        tables, order, states = system.tables, system.scheme.order, len(system.tables.states)
        blank = grid.pack(np.zeros(system.lattice.shape, np.uint8))
        positions = _list_clusters(grid, blank, order)
        kinds, colours, couplings = _classify(grid, blank, positions, tables.channels.weights[0, 0])
        used = np.zeros(grid.size, bool)
        used[positions] = True
        sites = np.flatnonzero(used).astype(np.int32)
        environment_count = states * tables.site_block
        clusters = Clusters(
            sites=sites,
            members=np.searchsorted(sites, positions).astype(np.uint32),
            kinds=kinds,
            environment_count=environment_count,
            environments=np.zeros(len(sites), np.int32),
        )
        model = ClusterModel(
            states=states,
            order=order,
            factorial=factorial(order),
            printed=printed,
            word_weights=system.word_weights.ravel(),
            colour_count=system.lattice.colour_count,
            distances=_state_distances(tables),
            colours=colours,
            couplings=couplings,
            start=np.zeros((3, 2), np.int64),
            now=np.zeros(3, np.int64),
            sums=np.zeros((states**3, 3)),
        )
        memo = _new_memo(len(colours) * environment_count**3)
        self._arguments = (grid.geometry, tables.channels, clusters, memo, model)

    def __call__(self, frames: Array) -> dict[str, Array]:
        totals = np.zeros((len(frames), len(TERMS)))
        sum_over_clusters(frames, *self._arguments, totals)
        # Every order of a cluster's moves is possible, so no step is one-way.
        return {**dict(zip(TERMS, totals.T, strict=True)), "W": np.zeros(len(frames))}
