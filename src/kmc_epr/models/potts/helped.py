"""The Potts targets that differ at one site, and take three moves: a neighbour goes and returns."""

from kmc_epr.base.arrays import Array
from kmc_epr.models.potts.cluster import Cluster, number_in
from kmc_epr.simulator.kernels.bits import colour_at, label_at
from kmc_epr.simulator.kernels.bonds import (
    Bonds,
    bond_count,
    count_label,
    far_end,
    kind_of,
    original,
)
from kmc_epr.simulator.kernels.divergence import divergence
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import i64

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
