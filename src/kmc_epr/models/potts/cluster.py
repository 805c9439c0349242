"""The path formula for the Potts model, on two or three adjacent sites that all change.

Labels that no member has, and that the members' surroundings hold equally often, are alike. One
stands for them all, with their number as its weight, so the work does not grow with the states.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import colour_at, label_at
from kmc_epr.kernels.bonds import Bonds, bond_count, far_end, kind_of, original
from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.methods.expansion.cluster_list import MEMBERS
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.splitting.system import System

ORDERS = np.array([(0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0)])
COPIES = MEMBERS  # letters of one class: a path can tell so many of its labels apart


class Cluster(NamedTuple):
    """A letter is a label as the cluster sees it. Class c has the letters from c · COPIES on."""

    states: int
    rates: Array  # [neighbours in the new state, in the old one]
    order: int
    weights: Array  # [colour, colour, colour]: the words'; the last is 0 at order 2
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
    most = MEMBERS * (potts.coordination + 1) + 1

    def integers(*shape: int) -> Array:
        return np.zeros(shape, np.int64)

    return Cluster(
        potts.state_count, potts.by_counts, system.scheme.order,
        np.atleast_3d(system.word_weights),
        integers(most), integers(most, MEMBERS), integers(most, MEMBERS), integers(most),
        integers(MEMBERS, MEMBERS), *integers(4, MEMBERS),
    )  # fmt: skip


@helper
def _number_of(cluster: Cluster, label: int, known: int) -> int:
    """A new label gets the number `known`."""
    for number in range(known):
        if cluster.labels[number] == label:
            return number
    cluster.labels[known] = label
    for member in range(MEMBERS):
        cluster.seen[known, member] = 0
    return known


@helper
def _read(frame: Array, bonds: Bonds, cluster: Cluster, sites: Array, size: int) -> tuple[int, int]:
    """Returns how many labels the members have, and how many there are with their neighbours'."""
    known = 0
    for member in range(size):
        number = _number_of(cluster, label_at(frame, sites[member]), known)
        known, cluster.start[member] = max(known, number + 1), number * COPIES
        cluster.colours[member] = colour_at(frame, sites[member])
    owned = known
    for member in range(size):
        kind = kind_of(bonds, sites[member])
        for other in range(size):
            cluster.links[member, other] = 0
        for bond in range(bond_count(bonds, kind)):
            site, is_frozen = (
                original(frame, bonds, far_end(bonds, sites[member], kind, bond)),
                True,
            )
            for other in range(size):
                if sites[other] == site:
                    cluster.links[member, other] += 1
                    is_frozen = False
            if is_frozen:
                number = _number_of(cluster, label_at(frame, site), known)
                known = max(known, number + 1)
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
    for member in range(MEMBERS):
        cluster.around[classes, member] = 0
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
    new_count, old_count = (
        cluster.around[letter // COPIES, member],
        cluster.around[old // COPIES, member],
    )
    for other in range(size):
        new_count += cluster.links[member, other] if cluster.now[other] == letter else 0
        old_count += cluster.links[member, other] if cluster.now[other] == old else 0
    cluster.now[member] = letter
    return cluster.rates[new_count, old_count]


@helper
def _restart(cluster: Cluster) -> None:
    for member in range(MEMBERS):
        cluster.now[member] = cluster.start[member]


@subroutine
def _each_once(cluster: Cluster, size: int) -> tuple[float, float, float]:
    """Σ r, and with the weights of the words and of their reverses, for a cluster of p sites."""
    total = forwards = backwards = 0.0
    for members in ORDERS[: 6 if size == 3 else 2]:
        _restart(cluster)
        rate = 1.0
        for turn in range(size):
            if rate > 0.0:
                rate *= _make(cluster, size, members[turn], cluster.target[members[turn]])
        total += rate
        if rate > 0.0 and size == cluster.order:
            a, b, c = (
                cluster.colours[members[0]],
                cluster.colours[members[1]],
                cluster.colours[members[2]],
            )
            forwards += rate * (cluster.weights[a, b, c] if size == 3 else cluster.weights[a, b, 0])
            backwards += rate * (
                cluster.weights[c, b, a] if size == 3 else cluster.weights[b, a, 0]
            )
    return total, forwards, backwards


@subroutine
def _with_a_detour(cluster: Cluster, size: int, letters: int) -> tuple[float, float]:
    """Σ r, plain and weighted, of the paths where one of a pair moves before and after the other.

    Two moves in a row of one site are never needed: one would do.
    """
    total = weighted = 0.0
    for twice in range(size):
        once = 1 - twice
        weight = cluster.weights[
            cluster.colours[twice], cluster.colours[once], cluster.colours[twice]
        ]
        for letter in range(letters):
            ways = _ways(cluster, letter, size)
            if ways > 0 and letter not in (cluster.start[twice], cluster.target[twice]):
                _restart(cluster)
                rate = ways * _make(cluster, size, twice, letter)
                rate *= _make(cluster, size, once, cluster.target[once])
                rate *= _make(cluster, size, twice, cluster.target[twice])
                total, weighted = total + rate, weighted + rate * weight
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


@helper
def _choose(cluster: Cluster, member: int, letter: int) -> int:
    """Gives a member its target; returns the labels that this stands for."""
    cluster.target[member] = letter
    return _ways(cluster, letter, member) if letter != cluster.start[member] else 0


@subroutine
def cluster_terms(
    frame: Array, bonds: Bonds, cluster: Cluster, sites: Array
) -> tuple[float, float]:
    """What the targets that differ at just these sites add to A and E. A pair repeats its first."""
    size, a, e = 2 if sites[2] == sites[0] else 3, 0.0, 0.0
    if size < cluster.order and cluster.rates[0, -1] > 0.0:  # no move is ever switched off
        return a, e
    owned, known = _read(frame, bonds, cluster, sites, size)
    letters = COPIES * _sort_into_classes(cluster, owned, known)
    for first in range(letters):
        first_ways = _choose(cluster, 0, first)
        for second in range(letters if first_ways > 0 else 0):
            second_ways = _choose(cluster, 1, second)
            for third in range((letters if size == 3 else 1) if second_ways > 0 else 0):
                third_ways = _choose(cluster, 2, third) if size == 3 else 1
                if third_ways > 0:
                    more_a, more_e = _target_terms(cluster, size, letters)
                    ways = float(first_ways) * second_ways * third_ways
                    a, e = a + ways * more_a, e + ways * more_e
    return a, e
