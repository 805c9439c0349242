"""The coefficients of a single-site model whose moves are never switched off.

Shortest paths then touch only the sites that they change, so the path formula is a sum over the
clusters of adjacent sites that span a cut. A site's environment is its state + states · its
neighbour code. A cluster's terms depend on its pattern and environments alone, and are remembered.
"""

from collections.abc import Iterator
from itertools import combinations
from math import atanh, factorial
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Place
from kmc_epr.methods.protocol import Samples
from kmc_epr.simulator.kernels.bits import COLOURS, state_at
from kmc_epr.simulator.kernels.grid import Grid, grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel, subroutine
from kmc_epr.simulator.kernels.machine import count_bits, divergence, i64, u64, wide_multiply
from kmc_epr.simulator.kernels.random import GOLDEN_RATIO
from kmc_epr.simulator.kernels.sites import Geometry
from kmc_epr.simulator.moves import neighbour_code
from kmc_epr.simulator.rate_tables import Channels, RateTables
from kmc_epr.simulator.system import System

# ── The connected sets of two or three sites that span a cut, each once, sorted by pattern.
#
# Clusters of one pattern have the same colours, and their members add the same to each other's
# codes.

MEMBERS = 3
NO_MEMBER = -1  # the colour of a pair's third


class ClusterList(NamedTuple):
    positions: Array  # [cluster, member]; a pair repeats its first
    patterns: Array  # [cluster]
    colours: Array  # [pattern, member]
    couplings: Array  # [pattern, i, j, state]: what j in this state adds to i's neighbour code


def _links(lattice: Lattice, places: list[Place]) -> Array:
    """Whether member j is i's neighbour in a direction, as [i, j, direction]."""
    links = np.zeros((MEMBERS, MEMBERS, len(lattice.unit_cell.offsets)), bool)
    for i, (cell, basis) in enumerate(places):
        for direction, shift, target in lattice.unit_cell.bonds[basis]:
            end = lattice.fold(tuple(x + step for x, step in zip(cell, shift, strict=True)))
            if (end, target) in places:
                links[i, places.index((end, target)), direction] = True
    return links


def clusters_by_shape(grid: Grid, order: int) -> Iterator[tuple[Array, Array]]:
    """For each shape of cluster, its links and the positions [cluster, member] of its copies."""
    lattice, near = grid.lattice, grid.positions(grid.partition.near_a_cut(1))
    for basis in range(lattice.basis):
        centres, here = near[basis :: lattice.basis], ((0,) * lattice.dimension, basis)
        # A short periodic side leads to one neighbour in several directions.
        direction_to = {end: direction for direction, end in lattice.folded_ends(basis).items()}
        around = {end: grid.neighbours(centres, d) for end, d in direction_to.items()}
        centre_colours = grid.colours(centres)
        cut = {end: grid.colours(others) != centre_colours for end, others in around.items()}
        for size in range(1, order):
            for ends in combinations(around, size):
                links = _links(lattice, [here, *ends])
                keep = np.any([cut[end] for end in ends], axis=0)
                # Any member of a pair or a triangle could be its centre: the lowest one is.
                any_centre = size == 1 or links[1, 2].any()
                for end in ends:
                    keep &= around[end] > centres if any_centre else around[end] != centres
                members = [centres, *(around[end] for end in ends), centres][:MEMBERS]
                yield links, np.stack([sites[keep] for sites in members], axis=1, dtype=np.int32)


def list_clusters(grid: Grid, order: int, weights: Array) -> ClusterList:
    """The clusters of up to `order` sites. `weights` is the model's, as [direction, state]."""
    number_of: dict[tuple[tuple[int, ...], bytes], int] = {}
    coupling_of: dict[int, Array] = {}
    positions, patterns = [], []
    for links, members in clusters_by_shape(grid, order):
        size, coupling = 3 if links[2].any() else 2, links.astype(np.int64) @ weights
        palette = (COLOURS,) * size
        colourings = np.ravel_multi_index(tuple(grid.colours(members[:, :size]).T), palette)
        pattern_of = np.zeros(COLOURS**size, np.uint32)
        for colouring in np.flatnonzero(np.bincount(colourings)):
            colours = (*map(int, np.unravel_index(colouring, palette)), NO_MEMBER)[:MEMBERS]
            # Where rates only count neighbours, shapes that differ by a rotation share patterns.
            pattern = number_of.setdefault((colours, coupling.tobytes()), len(number_of))
            pattern_of[colouring], coupling_of[pattern] = pattern, coupling
        positions.append(members)
        patterns.append(pattern_of[colourings])
    return ClusterList(
        positions=np.concatenate(positions),
        patterns=np.concatenate(patterns),
        colours=np.array([colours for colours, _ in number_of]),
        couplings=np.array(list(coupling_of.values())),
    )


# ── The sum over the clusters.

MEMO_BUCKETS = 2**20


class ClusterModel(NamedTuple):
    channels: Channels
    states: int
    order: int
    factorial: int
    printed: bool
    word_weights: Array  # flat; the word's colours are the digits of the index
    colour_count: int
    distances: Array  # [state, state]: the fewest moves from one to the other
    colours: Array  # [pattern, member]
    couplings: Array  # [pattern, i, j, state]: what j in this state adds to i's neighbour code
    start: Array  # scratch [member]: states
    codes: Array  # scratch [member]: neighbour codes at the start
    now: Array  # scratch [member]: states along a path
    sums: Array  # scratch [target, (P_p, Q_p, R_p)]


class Clusters(NamedTuple):
    geometry: Geometry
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
def _add_path(model: ClusterModel, size: int, rate: float, words: tuple[int, int]) -> None:
    target = 0
    for member in range(size - 1, -1, -1):
        target = target * model.states + model.now[member]
    model.sums[target, 0] += rate / model.factorial
    model.sums[target, 1] += rate * model.word_weights[words[0]]
    model.sums[target, 2] += rate * model.word_weights[words[1]]


@subroutine
def _add_paths(
    model: ClusterModel, pattern: int, depth: int, moved: int, rate: float, words: tuple[int, int]
) -> None:
    """Adds up, by target, the ways to finish a path of `depth` moves so that every member moves.

    `moved` has a bit for each member that has, and `words` are the path's word and its reverse.
    """
    size, channels = 2 if model.colours[pattern, 2] == NO_MEMBER else 3, model.channels
    moves_left, channel_count = model.order - depth - 1, len(channels.axis)
    for member in range(size):
        if size - count_bits(u64(moved | 1 << member)) > moves_left:
            continue
        state, code, exit_rate = model.now[member], model.codes[member], 0.0
        for other in range(size):
            code += model.couplings[pattern, member, other, model.now[other]]
            code -= model.couplings[pattern, member, other, model.start[other]]
        colour, base = model.colours[pattern, member], model.colour_count
        longer = words[0] * base + colour, words[1] + base**depth * colour
        # The printed formulas also need the generator's diagonal, as a last factor.
        for channel in range(channel_count + 1 if model.printed else channel_count):
            factor, model.now[member] = -exit_rate, state
            if channel < channel_count:
                factor = channels.rates[channels.base[channel, state, state] + code]
                model.now[member] ^= channels.change[channel, state, state, 0]
                exit_rate += factor
            if moves_left:
                _add_paths(model, pattern, depth + 1, moved | 1 << member, rate * factor, longer)
            else:
                _add_path(model, size, rate * factor, longer)
        model.now[member] = state


@subroutine
def _cluster_terms(model: ClusterModel, pattern: int) -> tuple[float, float]:
    """A and E of the cluster in `model.start`, or else the printed A and D."""
    size = 2 if model.colours[pattern, 2] == NO_MEMBER else 3
    model.sums[:] = 0.0
    _add_paths(model, pattern, i64(0), i64(0), 1.0, (i64(0), i64(0)))

    first = second = 0.0
    for target in range(model.states**size):
        p, q, r = model.sums[target, 0], model.sums[target, 1], model.sums[target, 2]
        distance = changed = 0
        for member in range(size):
            state = target // model.states**member % model.states
            distance += model.distances[model.start[member], state]
            changed += state != model.start[member]
        is_leading = distance == model.order and changed == size
        if is_leading and not model.printed:
            first += divergence(q, p)
            second += divergence(q, r)
        elif is_leading:
            m = (p - q) / (p - q + model.factorial * q)
            first += (p - q) * m - 2 * model.factorial * q * (atanh(m) - m)
            second += 2 * q * atanh((p - r) / (p - r + model.factorial * r))
        elif model.printed and 0 < distance < model.order:
            second += p - r  # by detailed balance, C(σ', σ) μ(σ')/μ(σ)
    return first, second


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
    clusters: Clusters, memo: Memo, model: ClusterModel, cluster: int, key: int
) -> int:
    home = i64(_home_of(memo, key))
    bucket = home
    while memo.keys[bucket] != u64(0):
        if memo.keys[bucket] == key:
            return bucket
        bucket = (bucket + 1) % len(memo.keys)
    if memo.room[0] == 0:
        memo.keys[:] = 0
        memo.room[0], bucket = memo.room[1], home
    memo.room[0] -= 1
    for member in range(MEMBERS):
        environment = clusters.environments[clusters.members[cluster, member]]
        model.codes[member], model.start[member] = divmod(environment, model.states)
        model.now[member] = model.start[member]
    memo.keys[bucket], pattern = key, i64(clusters.patterns[cluster])
    memo.terms[bucket, 0], memo.terms[bucket, 1] = _cluster_terms(model, pattern)
    return bucket


@helper
def _read_environments(frame: Array, channels: Channels, clusters: Clusters, states: int) -> None:
    for number, site in enumerate(clusters.sites):
        code = neighbour_code(frame, clusters.geometry, channels, 0, 0, i64(site))
        clusters.environments[number] = i64(state_at(frame, site)) + states * code


@kernel
def sum_over_clusters(
    frames: Array, clusters: Clusters, memo: Memo, model: ClusterModel, totals: Array
) -> None:
    for row in range(len(frames)):
        _read_environments(frames[row], model.channels, clusters, model.states)
        first = second = 0.0
        for cluster in range(len(clusters.patterns)):
            key = _key_of(clusters, cluster)
            bucket = _home_of(memo, key)
            if memo.keys[bucket] != key:
                bucket = u64(_find_or_compute(clusters, memo, model, cluster, key))
            first += memo.terms[bucket, 0]
            second += memo.terms[bucket, 1]
        totals[0, row], totals[1, row] = first, second


def _state_distances(tables: RateTables) -> Array:
    states = np.arange(tables.state_count)
    distances = np.full((len(states), len(states)), 99)
    for change in tables.channels.change:
        distances[states, states ^ change[states, states, 0]] = 1
    distances[states, states] = 0
    for via in states:
        distances = np.minimum(distances, distances[:, via, None] + distances[via])
    return distances


def _new_memo(key_count: int) -> Memo:
    if key_count < MEMO_BUCKETS:  # each key has a bucket to itself
        buckets = 1 << key_count.bit_length()
        multiplier, room = 2**64 // buckets, buckets
    else:
        buckets, multiplier, room = MEMO_BUCKETS, GOLDEN_RATIO, MEMO_BUCKETS // 2
    keys, terms = np.zeros(buckets, np.uint64), np.zeros((buckets, 2))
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
            geometry=grid.geometry,
            sites=sites,
            members=np.searchsorted(sites, listed.positions).astype(np.uint32),
            patterns=listed.patterns,
            radix=np.uint64(environment_count if key_count < 2**64 else GOLDEN_RATIO),
            environments=np.zeros(len(sites), np.int32),
        )
        model = ClusterModel(
            channels=tables.channels,
            states=states,
            order=order,
            factorial=factorial(order),
            printed=printed,
            word_weights=system.word_weights.ravel(),
            colour_count=system.partition.colour_count,
            distances=_state_distances(tables),
            colours=listed.colours,
            couplings=listed.couplings,
            start=np.zeros(MEMBERS, np.int64),
            codes=np.zeros(MEMBERS, np.int64),
            now=np.zeros(MEMBERS, np.int64),
            sums=np.zeros((states**MEMBERS, 3)),
        )
        self._arguments, self._printed = (clusters, _new_memo(key_count), model), printed

    def __call__(self, frames: Array) -> Samples:
        a, second = totals = np.zeros((2, len(frames)))
        sum_over_clusters(frames, *self._arguments, totals)
        if self._printed:
            return {"printed_A": a, "printed_D": second, "printed_E": a + second}
        # Every order of a cluster's moves is possible, so no step is one-way.
        return {"A": a, "E": second, "W": np.zeros(len(frames))}
