"""The coefficients of a single-site model whose moves are never switched off.

Shortest paths then touch only the sites that they change, so the path formula is a sum over the
clusters of adjacent sites that span a cut.
"""

from math import factorial
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import state_at
from kmc_epr.kernels.grid import grid_for
from kmc_epr.kernels.hashing import GOLDEN_RATIO
from kmc_epr.kernels.jit import helper, kernel, subroutine
from kmc_epr.kernels.machine import i64, u64, wide_multiply
from kmc_epr.kernels.moves import neighbour_code
from kmc_epr.kernels.sites import Geometry
from kmc_epr.methods.expansion.cluster_list import MEMBERS, list_clusters
from kmc_epr.methods.expansion.cluster_terms import CODE, STATE, TERMS, ClusterModel, cluster_terms
from kmc_epr.methods.protocol import Samples
from kmc_epr.rates.tables import Channels, RateTables
from kmc_epr.splitting.system import System

MEMO_BUCKETS = 2**20


class Clusters(NamedTuple):
    sites: Array  # every site of some cluster
    members: Array  # [cluster, member]: indices into `sites`; a pair repeats its first
    patterns: Array  # [cluster]
    # The number of environments. Where keys would not fit a word, a large odd number, which makes
    # them hashes.
    radix: np.uint64
    environments: Array  # scratch [site]


class Memo(NamedTuple):
    """An open-addressed table of terms; emptied when half full, unless all keys fit."""

    keys: Array  # 0 is free
    terms: Array
    multiplier: np.uint64
    room: Array  # [free buckets now, free buckets when empty]


@helper
def _key_of(clusters: Clusters, cluster: int) -> Any:
    """The pattern and the members' environments as digits, plus 1."""
    key = u64(clusters.patterns[u64(cluster)])
    for member in range(MEMBERS):
        environment = clusters.environments[clusters.members[u64(cluster), member]]
        key = key * clusters.radix + u64(environment)
    return key + u64(1)


@helper
def _home_of(memo: Memo, key: Any) -> Any:
    return wide_multiply(key * memo.multiplier, u64(len(memo.keys)))[0]


@subroutine
def _find_or_compute(
    clusters: Clusters, memo: Memo, model: ClusterModel, channels: Channels, cluster: int, key: int
) -> int:
    home = i64(_home_of(memo, key))
    bucket = home
    while memo.keys[bucket] != u64(0):
        if memo.keys[bucket] == key:
            return bucket
        bucket = (bucket + 1) % len(memo.keys)
    if memo.room[0] == 0:
        for other in range(len(memo.keys)):
            memo.keys[other] = 0
        memo.room[0], bucket = memo.room[1], home
    memo.room[0] -= 1
    for member in range(MEMBERS):
        environment = clusters.environments[clusters.members[cluster, member]]
        model.start[member, CODE], model.start[member, STATE] = divmod(environment, model.states)
    terms = cluster_terms(model, channels, i64(clusters.patterns[cluster]))
    memo.keys[bucket] = key
    for term in range(4):
        memo.terms[bucket, term] = terms[term]
    return bucket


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
        for cluster in range(len(clusters.patterns)):
            key = _key_of(clusters, cluster)
            bucket = _home_of(memo, key)
            if memo.keys[bucket] != key:
                bucket = u64(_find_or_compute(clusters, memo, model, channels, cluster, key))
            a += memo.terms[bucket, 0]
            e += memo.terms[bucket, 1]
            printed_a += memo.terms[bucket, 2]
            printed_d += memo.terms[bucket, 3]
        totals[row, 0], totals[row, 1], totals[row, 2], totals[row, 3] = a, e, printed_a, printed_d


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
    if key_count < MEMO_BUCKETS:  # each key is its own bucket
        buckets = 1 << key_count.bit_length()
        multiplier, room = 2**64 // buckets, buckets
    else:
        buckets, multiplier, room = MEMO_BUCKETS, GOLDEN_RATIO, MEMO_BUCKETS // 2
    keys, terms = np.zeros(buckets, np.uint64), np.zeros((buckets, len(TERMS)))
    return Memo(keys, terms, np.uint64(multiplier), np.array([room, room]))


class ClusterEstimator:
    def __init__(self, system: System, printed: bool) -> None:
        tables, order, states = system.tables, system.scheme.order, len(system.tables.states)
        assert tables.site_block is not None
        grid = grid_for(system)
        listed = list_clusters(grid, order, tables.channels.weights[0, 0])
        used = np.zeros(grid.size, bool)
        used[listed.positions] = True
        sites = np.flatnonzero(used).astype(np.int32)
        environment_count = states * tables.site_block
        key_count = len(listed.colours) * environment_count**MEMBERS
        clusters = Clusters(
            sites=sites,
            members=np.searchsorted(sites, listed.positions).astype(np.uint32),
            patterns=listed.patterns,
            radix=np.uint64(environment_count if key_count < 2**64 else GOLDEN_RATIO),
            environments=np.zeros(len(sites), np.int32),
        )
        model = ClusterModel(
            states=states,
            order=order,
            factorial=factorial(order),
            printed=printed,
            word_weights=system.word_weights.ravel(),
            colour_count=system.partition.colour_count,
            distances=_state_distances(tables),
            colours=listed.colours,
            couplings=listed.couplings,
            start=np.zeros((3, 2), np.int64),
            now=np.zeros(3, np.int64),
            sums=np.zeros((states**3, 3)),
        )
        self._arguments = (grid.geometry, tables.channels, clusters, _new_memo(key_count), model)

    def __call__(self, frames: Array) -> Samples:
        totals = np.zeros((len(frames), len(TERMS)))
        sum_over_clusters(frames, *self._arguments, totals)
        # Every order of a cluster's moves is possible, so no step is one-way.
        return {**dict(zip(TERMS, totals.T, strict=True)), "W": np.zeros(len(frames))}
