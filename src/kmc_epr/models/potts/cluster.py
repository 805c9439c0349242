"""The path formula for the Potts model, on two or three adjacent sites that all change.

Labels that no member has, and that the members' surroundings hold equally often, are alike. One
stands for them all, with their number as its weight, so the work does not grow with the states.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.expansion.cluster_list import MEMBERS
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bits import colour_at, label_at
from kmc_epr.simulator.kernels.bonds import Bonds, bond_count, far_end, kind_of, original
from kmc_epr.simulator.kernels.divergence import divergence
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import i64
from kmc_epr.simulator.system import System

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
