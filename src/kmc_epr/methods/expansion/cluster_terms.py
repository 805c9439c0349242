"""The path formula on one cluster of two or three adjacent sites, for single-site moves.

A site's environment is its state + states · its neighbour code. The terms are a function of the
cluster's pattern and its sites' environments alone, so they can be remembered.
"""

from math import atanh
from typing import NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.divergence import divergence
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.methods.expansion.cluster_list import NO_MEMBER
from kmc_epr.rates.tables import Channels

TERMS = ("A", "E", "printed_A", "printed_D")
STATE, CODE = 0, 1
P_SUM, Q_SUM, R_SUM = 0, 1, 2


class ClusterModel(NamedTuple):
    states: int
    order: int
    factorial: int
    printed: bool
    word_weights: Array  # flat; the word's colours are the digits of the index
    colour_count: int
    distances: Array  # [state, state]: the fewest moves from one to the other
    colours: Array  # [pattern, member]
    couplings: Array  # [pattern, i, j, state]: what j in this state adds to i's neighbour code
    start: Array  # scratch [member, (STATE, neighbour CODE)]
    now: Array  # scratch [member]: states along a path
    sums: Array  # scratch [target, (P_SUM, Q_SUM, R_SUM)]: P_p, Q_p and R_p


@helper
def _factor_count(model: ClusterModel, channels: Channels) -> int:
    """A factor is a channel. The printed terms also need one more: the generator's diagonal."""
    return len(channels.axis) + 1 if model.printed else len(channels.axis)


@helper
def _path_rate(
    model: ClusterModel, channels: Channels, pattern: int, size: int, members: int, moves: int
) -> float:
    """The rate product of a path, whose members and factors are the digits of two numbers."""
    channel_count = len(channels.axis)
    for member in range(size):
        model.now[member] = model.start[member, STATE]
    product = 1.0
    for _ in range(model.order):
        members, member = divmod(members, size)
        moves, move = divmod(moves, _factor_count(model, channels))
        state, code = model.now[member], model.start[member, CODE]
        for other in range(size):
            code += model.couplings[pattern, member, other, model.now[other]]
            code -= model.couplings[pattern, member, other, model.start[other, STATE]]
        rate = 0.0
        if move < channel_count:
            rate = channels.rates[channels.base[move, state, state] + code]
            model.now[member] = state ^ channels.change[move, state, state, 0]
        else:
            for channel in range(channel_count):
                rate -= channels.rates[channels.base[channel, state, state] + code]
        product *= rate
    return product


@helper
def _sum_paths(model: ClusterModel, channels: Channels, pattern: int, size: int) -> None:
    """Add up, by target, the paths of p factors that involve every member."""
    for members in range(size**model.order):
        word = reverse = seen = 0
        for factor in range(model.order):
            member = members // size**factor % size
            seen |= 1 << member
            word = word * model.colour_count + model.colours[pattern, member]
            reverse += model.colour_count**factor * model.colours[pattern, member]
        if seen != (1 << size) - 1:
            continue
        for moves in range(_factor_count(model, channels) ** model.order):
            rate = _path_rate(model, channels, pattern, size, members, moves)
            target = 0
            for member in range(size - 1, -1, -1):
                target = target * model.states + model.now[member]
            model.sums[target, P_SUM] += rate / model.factorial
            model.sums[target, Q_SUM] += rate * model.word_weights[word]
            model.sums[target, R_SUM] += rate * model.word_weights[reverse]


@subroutine
def cluster_terms(
    model: ClusterModel, channels: Channels, pattern: int
) -> tuple[float, float, float, float]:
    """The TERMS of the cluster in `model.start`."""
    size = 2 if model.colours[pattern, 2] == NO_MEMBER else 3
    for target in range(model.states**size):
        for column in range(3):
            model.sums[target, column] = 0.0
    _sum_paths(model, channels, pattern, size)

    a = e = printed_a = printed_d = 0.0
    for target in range(model.states**size):
        p, q, r = model.sums[target, P_SUM], model.sums[target, Q_SUM], model.sums[target, R_SUM]
        distance = changed = 0
        for member in range(size):
            state = target // model.states**member % model.states
            distance += model.distances[model.start[member, STATE], state]
            changed += state != model.start[member, STATE]
        if distance == model.order and changed == size:
            a += divergence(q, p)
            e += divergence(q, r)
            if model.printed:
                m = (p - q) / (p - q + model.factorial * q)
                printed_a += (p - q) * m - 2 * model.factorial * q * (atanh(m) - m)
                printed_d += 2 * q * atanh((p - r) / (p - r + model.factorial * r))
        elif model.printed and 0 < distance < model.order:
            printed_d += p - r  # by detailed balance, C(σ', σ) μ(σ')/μ(σ)
    return a, e, printed_a, printed_d
