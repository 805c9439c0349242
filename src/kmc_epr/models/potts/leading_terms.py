"""The coefficients of the Potts model, with any number of states.

Where a frame has many clusters that can move, a random share of them stands for all. The frame
itself seeds the choice, so that the number of threads cannot change it.
"""

import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.clusters import MEMBERS, clusters_by_shape
from kmc_epr.methods.protocol import Samples
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bits import colour_at, label_at
from kmc_epr.simulator.kernels.bonds import (
    Bonds,
    bond_count,
    bonds_of,
    count_label,
    far_end,
    kind_of,
    original,
)
from kmc_epr.simulator.kernels.grid import Grid, grid_for
from kmc_epr.simulator.kernels.jit import helper, kernel, subroutine
from kmc_epr.simulator.kernels.machine import divergence, i64
from kmc_epr.simulator.system import System

# ── The path formula for the Potts model, on two or three adjacent sites that all change.
#
# Labels that no member has, and that the members' surroundings hold equally often, are alike. One
# stands for them all, with their number as its weight, so the work does not grow with the states.

ORDERS = np.array([(0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0)])
COPIES = MEMBERS  # letters of one class: a path can tell so many of its labels apart


class Cluster(NamedTuple):
    """A letter is a label as the cluster sees it. Class c has the letters from c · COPIES on."""

    states: int
    rates: Array  # [neighbours in the new state, in the old one]
    order: int
    weights: Array  # [colour, colour, colour]: the words'; at order 2 the last does not matter
    reverse_weights: Array  # those of the words read backwards
    labels: Array  # [label seen]
    seen: Array  # [label seen, member]: how often it is among that member's frozen neighbours
    around: Array  # [class, member]: the same
    sizes: Array  # [class]: its labels
    links: Array  # [member, member]: the bonds between them
    colours: Array  # [member]
    start: Array  # [member]: letters
    target: Array  # [member]
    now: Array  # [member]


def new_cluster(potts: PottsRates, system: System) -> Cluster:
    most, cube = MEMBERS * (potts.coordination + 1) + 1, (system.partition.colour_count,) * 3
    return Cluster(
        states=potts.state_count,
        rates=potts.by_counts,
        order=system.scheme.order,
        weights=np.broadcast_to(np.atleast_3d(system.word_weights), cube).copy(),
        reverse_weights=np.broadcast_to(np.atleast_3d(system.word_weights.T), cube).copy(),
        labels=np.zeros(most, np.int64),
        seen=np.zeros((most, MEMBERS), np.int64),
        around=np.zeros((most, MEMBERS), np.int64),
        sizes=np.zeros(most, np.int64),
        links=np.zeros((MEMBERS, MEMBERS), np.int64),
        colours=np.zeros(MEMBERS, np.int64),
        start=np.zeros(MEMBERS, np.int64),
        target=np.zeros(MEMBERS, np.int64),
        now=np.zeros(MEMBERS, np.int64),
    )


@helper
def number_in(values: Array, count: int, value: int) -> tuple[int, int]:
    """Appends a value to a list of `count`, unless it is there. Returns its place and the count."""
    for number in range(count):
        if values[number] == value:
            return number, count
    values[count] = value
    return count, count + 1


@helper
def _read(frame: Array, bonds: Bonds, cluster: Cluster, sites: Array) -> tuple[int, int]:
    """Returns how many labels the members have, and how many there are with their neighbours'."""
    cluster.seen[:] = cluster.links[:] = 0
    known = 0
    for member, site in enumerate(sites):
        number, known = number_in(cluster.labels, known, label_at(frame, site))
        cluster.start[member], cluster.colours[member] = number * COPIES, colour_at(frame, site)
    owned = known
    for member, site in enumerate(sites):
        kind = kind_of(bonds, site)
        for bond in range(bond_count(bonds, kind)):
            neighbour = original(frame, bonds, far_end(bonds, site, kind, bond))
            for other in range(len(sites)):
                if sites[other] == neighbour:
                    cluster.links[member, other] += 1
                    break
            else:
                number, known = number_in(cluster.labels, known, label_at(frame, neighbour))
                cluster.seen[number, member] += 1
    return owned, known


@helper
def _sort_into_classes(cluster: Cluster, owned: int, known: int) -> int:
    """Each member's label is a class, and the last holds those that are nowhere near."""
    classes = 0
    for number in range(known):
        home = classes
        for other in range(owned, classes):
            is_alike = True
            for member in range(MEMBERS):
                is_alike &= cluster.around[other, member] == cluster.seen[number, member]
            home = other if is_alike else home
        if home == classes:
            classes, cluster.sizes[home] = classes + 1, 0
            for member in range(MEMBERS):
                cluster.around[home, member] = cluster.seen[number, member]
        cluster.sizes[home] += 1
    cluster.around[classes, :] = 0
    cluster.sizes[classes] = cluster.states - known
    return classes + 1 if cluster.rates[0, 0] > 0.0 else classes


@helper
def _ways(cluster: Cluster, letter: int, chosen: int) -> int:
    """The labels that a letter stands for, once so many members have their targets.

    Within a class, letters are taken in order, so that each pattern is counted once.
    """
    kind, copy, used = letter // COPIES, letter % COPIES, 0
    for member in range(chosen):
        if cluster.target[member] // COPIES == kind:
            used = max(used, cluster.target[member] % COPIES + 1)
    if copy < used:
        return 1
    return cluster.sizes[kind] - used if copy == used else 0


@helper
def _make(cluster: Cluster, size: int, member: int, letter: int) -> float:
    """Moves a member, and returns the rate."""
    old = cluster.now[member]
    new_count = cluster.around[letter // COPIES, member]
    old_count = cluster.around[old // COPIES, member]
    for other in range(size):
        new_count += cluster.links[member, other] if cluster.now[other] == letter else 0
        old_count += cluster.links[member, other] if cluster.now[other] == old else 0
    cluster.now[member] = letter
    return cluster.rates[new_count, old_count]


@helper
def _restart(cluster: Cluster) -> None:
    for member in range(MEMBERS):
        cluster.now[member] = cluster.start[member]


@helper
def _each_once(cluster: Cluster, size: int) -> tuple[float, float, float]:
    """Σ r, and with the weights of the words and of their reverses, for a cluster of p sites."""
    total = forwards = backwards = 0.0
    for members in ORDERS[: 6 if size == 3 else 2]:
        _restart(cluster)
        rate = 1.0
        for turn in range(size):
            if rate > 0.0:
                rate *= _make(cluster, size, members[turn], cluster.target[members[turn]])
        first, second, third = members
        word = cluster.colours[first], cluster.colours[second], cluster.colours[third]
        total += rate
        forwards += rate * cluster.weights[word]
        backwards += rate * cluster.reverse_weights[word]
    return total, forwards, backwards


@subroutine
def _with_a_detour(cluster: Cluster, size: int, letters: int) -> tuple[float, float]:
    """Σ r, plain and weighted, of the paths where one of a pair moves before and after the other.

    Two moves in a row of one site are never needed: one would do.
    """
    total = weighted = 0.0
    for twice in range(size):
        once = 1 - twice
        word = cluster.colours[twice], cluster.colours[once], cluster.colours[twice]
        for letter in range(letters):
            ways = _ways(cluster, letter, size)
            if ways > 0 and letter not in (cluster.start[twice], cluster.target[twice]):
                _restart(cluster)
                rate = ways * _make(cluster, size, twice, letter)
                rate *= _make(cluster, size, once, cluster.target[once])
                rate *= _make(cluster, size, twice, cluster.target[twice])
                total, weighted = total + rate, weighted + rate * cluster.weights[word]
    return total, weighted


@helper
def _target_terms(cluster: Cluster, size: int, letters: int) -> tuple[float, float]:
    total, q, r = _each_once(cluster, size)
    if size < cluster.order:
        if total > 0.0:  # two moves reach it
            return 0.0, 0.0
        total, q = _with_a_detour(cluster, size, letters)
        r = q
    return divergence(q, total / (6 if cluster.order == 3 else 2)), divergence(q, r)


@subroutine
def _sum_targets(cluster: Cluster, size: int, letters: int, chosen: int) -> tuple[float, float]:
    """A and E of all targets in which the first `chosen` members have their letters in `target`."""
    if chosen == size:
        return _target_terms(cluster, size, letters)
    a = e = 0.0
    for letter in range(letters):
        ways = _ways(cluster, letter, chosen)
        if ways > 0 and letter != cluster.start[chosen]:
            cluster.target[chosen] = letter
            more_a, more_e = _sum_targets(cluster, size, letters, chosen + 1)
            a, e = a + ways * more_a, e + ways * more_e
    return a, e


@subroutine
def cluster_terms(
    frame: Array, bonds: Bonds, cluster: Cluster, sites: Array
) -> tuple[float, float]:
    """What the targets that differ at just these sites add to A and E. A pair repeats its first."""
    size = 2 if sites[2] == sites[0] else 3
    if size < cluster.order and cluster.rates[0, -1] > 0.0:  # no move is ever switched off
        return 0.0, 0.0
    owned, known = _read(frame, bonds, cluster, sites[:size])
    return _sum_targets(cluster, size, COPIES * _sort_into_classes(cluster, owned, known), i64(0))


# ── The Potts targets that differ at one site, and take three moves: a neighbour goes and returns.

FAR, OTHER_FAR = -1, -2  # stand for labels that no site nearby has


@helper
def _add_labels_around(frame: Array, bonds: Bonds, site: int, labels: Array, count: int) -> int:
    kind = kind_of(bonds, site)
    for bond in range(bond_count(bonds, kind)):
        _, count = number_in(labels, count, label_at(frame, far_end(bonds, site, kind, bond)))
    return count


@subroutine
def _paths_with(
    frame: Array, bonds: Bonds, cluster: Cluster, site: int, aide: int, links: int, new: int
) -> float:
    """Σ r of the paths in which `aide`, with so many bonds to the site, lets it take `new`."""
    old, home, rates = label_at(frame, site), label_at(frame, aide), cluster.rates
    with_new, with_old = count_label(frame, bonds, site, new), count_label(frame, bonds, site, old)
    with_home, labels = count_label(frame, bonds, aide, home), cluster.labels
    # It helps by taking the new label, or by leaving the old one for any other.
    labels[0], labels[1], count = home, new, 2
    if home == new:
        return 0.0
    if home == old:
        count = _add_labels_around(frame, bonds, aide, labels, count)
        _, count = number_in(labels, count, OTHER_FAR)
    total, leaving = 0.0, links * i64(home == old)
    for number in range(1, count):
        label = labels[number]
        ways = cluster.states - (count - 1) if label == OTHER_FAR else 1
        with_label, joining = count_label(frame, bonds, aide, label), links * i64(label == new)
        there = rates[with_label, with_home] * rates[with_new + joining, with_old - leaving]
        total += ways * there * rates[with_home - leaving, with_label + joining]
    return total


@subroutine
def helped_term(frame: Array, bonds: Bonds, cluster: Cluster, site: int, scratch: Array) -> float:
    """What a site's helped targets add to A. Such a model has no detailed balance, and no E."""
    kind, old, aides, targets = kind_of(bonds, site), label_at(frame, site), scratch[0], scratch[1]
    aide_count, targets[0] = 0, old
    known = _add_labels_around(frame, bonds, site, targets, 1)
    for bond in range(bond_count(bonds, kind)):
        aide = original(frame, bonds, far_end(bonds, site, kind, bond))
        _, aide_count = number_in(aides, aide_count, aide)
        known = _add_labels_around(frame, bonds, aide, targets, known)
    targets[known], with_old, term = FAR, count_label(frame, bonds, site, old), 0.0
    for number in range(1, known + 1 if known < cluster.states else known):
        if cluster.rates[count_label(frame, bonds, site, targets[number]), with_old] > 0.0:
            continue
        total = weighted = 0.0
        for aide in aides[:aide_count]:
            links = 0
            for bond in range(bond_count(bonds, kind)):
                links += original(frame, bonds, far_end(bonds, site, kind, bond)) == aide
            rate = _paths_with(frame, bonds, cluster, site, aide, links, targets[number])
            colour = colour_at(frame, aide)
            total += rate
            weighted += rate * cluster.weights[colour, colour_at(frame, site), colour]
        term += (cluster.states - known if number == known else 1) * divergence(weighted, total / 6)
    return term


# ── The sum over a frame.

MOST_CLUSTERS = {2: 2**14, 3: 2**12}  # in one frame, by the scheme's order
MOST_HELPED_SITES = 2**8


@kernel
def mark_mobile(frame: Array, bonds: Bonds, rates: Array, sites: Array, is_mobile: Array) -> None:
    """Marks the sites that could move if all their unlike neighbours agreed."""
    for site in sites:
        alike = count_label(frame, bonds, i64(site), label_at(frame, site))
        is_mobile[site] = rates[bond_count(bonds, kind_of(bonds, i64(site))) - alike, alike] > 0.0


@kernel
def sum_potts_terms(
    frame: Array, bonds: Bonds, cluster: Cluster, clusters: Array, helped: Array, scratch: Array
) -> tuple[float, float, float]:
    """A and E of the clusters, and A of the helped sites."""
    a = e = helped_a = 0.0
    for number in range(len(clusters)):
        more_a, more_e = cluster_terms(frame, bonds, cluster, clusters[number])
        a, e = a + more_a, e + more_e
    for site in helped:
        helped_a += helped_term(frame, bonds, cluster, site, scratch)
    return a, e, helped_a


@lru_cache(maxsize=1)
def _across_cuts(grid: Grid, order: int) -> Array:
    """The positions of the clusters that span a cut, as [cluster, member]."""
    return np.concatenate([members for _, members in clusters_by_shape(grid, order)])


def _some(items: Array, most: int, random: np.random.Generator) -> tuple[Array, float]:
    """A random choice of at most so many items, and how many each stands for."""
    if len(items) <= most:
        return items.astype(np.int64), 1.0
    return items[random.choice(len(items), most, replace=False)].astype(np.int64), len(items) / most


class PottsEstimator:
    def __init__(self, potts: PottsRates, system: System) -> None:
        grid, self._order = grid_for(system), system.scheme.order
        self._bonds, self._cluster = bonds_of(grid), new_cluster(potts, system)
        self._clusters = _across_cuts(grid, self._order)
        self._sites = grid.positions(system.partition.near_a_cut(2))
        needs_help = self._order == 3 and not potts.moves_in_any_order
        self._helped = grid.positions(system.partition.near_a_cut(1) & needs_help)
        self._is_mobile = np.zeros(grid.size, bool)
        self._scratch = np.zeros((2, (potts.coordination + 1) ** 2 + 1), np.int64)

    def _terms(self, frame: Array) -> tuple[float, float]:
        mark_mobile(frame, self._bonds, self._cluster.rates, self._sites, self._is_mobile)
        mobile = self._clusters[self._is_mobile[self._clusters].any(axis=1)]
        random = np.random.default_rng(zlib.crc32(frame.data))
        clusters, cluster_weight = _some(mobile, MOST_CLUSTERS[self._order], random)
        helped, helped_weight = _some(self._helped, MOST_HELPED_SITES, random)
        a, e, helped_a = sum_potts_terms(
            frame, self._bonds, self._cluster, clusters, helped, self._scratch
        )
        return a * cluster_weight + helped_a * helped_weight, e * cluster_weight

    def __call__(self, frames: Array) -> Samples:
        a, e = np.array([self._terms(frame) for frame in frames]).T
        # In detailed balance every order of a cluster's moves is possible, so no step is one-way.
        return {"A": a, "E": e, "W": np.zeros(len(frames))}
