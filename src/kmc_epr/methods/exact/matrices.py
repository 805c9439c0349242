"""Transition matrices and their stationary laws, from sums of non-negative terms only.

Without subtraction, tiny entries keep their relative accuracy and true zeros stay zero.
"""

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from math import ceil, exp, log2
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.schemes import Scheme

Matrix = Any  # dense or sparse

COLUMN_BLOCK = 16
ELIMINATION_BLOCK = 192
LONGEST_SERIES_MEAN = 16.0
MOST_HALVINGS_IN_TURN = 6  # beyond these, squaring a matrix costs less


def _uniformized(rates: sparse.csr_array, time: float) -> tuple[Matrix, list[float], int]:
    """The jump matrix, the chance of each number of jumps in time / 2^n, and that n."""
    exits = rates.sum(axis=1)
    fastest = exits.max()
    halvings = max(0, ceil(log2(fastest * time / LONGEST_SERIES_MEAN)))
    mean = fastest * time / 2**halvings
    # The quantities sought shrink as Δt^3, so the cut-off shrinks with them.
    negligible, weights = 1e-24 * min(mean, 1.0) ** 3, [exp(-mean)]
    while len(weights) <= 2 * mean or weights[-1] > negligible:
        weights.append(weights[-1] * mean / len(weights))
    return ((rates + sparse.diags_array(fastest - exits)) / fastest).tocsr(), weights, halvings


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def exponential(rates: sparse.csr_array, time: float, stays_sparse: bool = False) -> Matrix:
    """exp(time · L) by uniformization, where L has these rates off its diagonal."""
    size = rates.shape[0]
    if not rates.count_nonzero():
        return sparse.eye_array(size, format="csr")
    jump, weights, squarings = _uniformized(rates, time)

    def series(term: Matrix) -> Matrix:
        total = weights[0] * term
        for weight in weights[1:]:
            term = jump @ term
            total += weight * term
        return total

    if stays_sparse:
        result = series(sparse.eye_array(size, format="csr"))
    else:
        result = np.empty((size, size))
        for first in range(0, size, COLUMN_BLOCK):
            columns = min(COLUMN_BLOCK, size - first)
            result[:, first : first + columns] = series(np.eye(size, columns, -first))
    for _ in range(squarings):
        result = result @ result
    return result


def gathered(rates: sparse.csr_array, time: float, income: Array, later: Array) -> Array:
    """By start state, what is earned in `time` at the rates `income`, and then `later`.

    Both are [state, account]. The sum is ∫ exp(t L) dt · income + exp(time · L) · later.
    """
    if not rates.count_nonzero():
        return time * income + later
    jump, weights, halvings = _uniformized(rates, time)
    # The time that is spent after so many jumps.
    tails = [*np.cumsum(weights[:0:-1])[::-1] / rates.sum(axis=1).max(), 0.0]

    def piece(after: Array) -> Array:
        total = np.zeros_like(income)
        for weight, tail in zip(weights[::-1], tails[::-1], strict=True):
            total = jump @ total + weight * after + tail * income
        return total

    if halvings <= MOST_HALVINGS_IN_TURN:
        return reduce(lambda after, _: piece(after), range(2**halvings), later)
    earned, step = piece(np.zeros_like(income)), exponential(rates, time / 2**halvings)
    for _ in range(halvings):
        earned, step = earned + step @ earned, step @ step
    return earned + step @ later


def step_matrix(scheme: Scheme, colours: int, factor: Callable[[int, float], Matrix]) -> Array:
    """The scheme's product of `factor(colour, share of Δt)`."""
    windows = scheme.windows(colours)
    factors = {window: factor(*window) for window in set(windows)}
    if scheme.runs_one:
        return dense(reduce(add, factors.values())) / len(windows)
    if not scheme.shuffled:
        last = dense(factors[windows[-1]])
        return reduce(lambda right, window: factors[window] @ right, windows[-2::-1], last)
    # The mean over orders of a set of windows follows from those of its subsets.
    ordered, places = [factors[window] for window in windows], range(len(windows))
    means: dict[frozenset[int], Matrix] = {frozenset([i]): dense(ordered[i]) for i in places}
    for size in range(2, len(windows) + 1):
        means = {
            group: sum(ordered[i] @ means[group - {i}] for i in sorted(group)) / size
            for group in map(frozenset, combinations(places, size))
        }
    return means[frozenset(places)]


def stationary_law(transitions: Array) -> Array:
    """The law of a chain, by Grassmann, Taksar and Heyman's elimination. It reads no diagonal."""
    work, size = transitions.copy(), len(transitions)
    for stop in range(size, 1, -ELIMINATION_BLOCK):
        start = max(stop - ELIMINATION_BLOCK, 1)
        for state in range(stop - 1, start - 1, -1):
            done = slice(state + 1, stop)
            work[state, :state] += work[state, done] @ work[done, :state]
            work[:state, state] += work[:state, done] @ work[done, state]
            work[:state, state] /= work[state, :state].sum()
        work[:start, :start] += work[:start, start:stop] @ work[start:stop, :start]
    law = np.ones(size)
    for state in range(1, size):
        law[state] = law[:state] @ work[:state, state]
        law[: state + 1] /= law[: state + 1].sum()
    return law
