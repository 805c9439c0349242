"""Transition matrices, from sums of non-negative terms only.

Without subtraction, tiny entries keep their relative accuracy and true zeros stay zero.
"""

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from math import ceil, exp, log2
from typing import Any

import numpy as np
from scipy import sparse

from kmc_epr.base.arrays import Array
from kmc_epr.splitting.schemes import Scheme

Matrix = Any  # dense or sparse

COLUMN_BLOCK = 16
LONGEST_SERIES_MEAN = 16.0
MOST_HALVINGS_IN_TURN = 6  # beyond these, squaring a matrix costs less


def _poisson_weights(mean: float) -> list[float]:
    # The quantities sought shrink as Δt^3, so the cut-off shrinks with them.
    negligible, weights = 1e-24 * min(mean, 1.0) ** 3, [exp(-mean)]
    while len(weights) <= 2 * mean or weights[-1] > negligible:
        weights.append(weights[-1] * mean / len(weights))
    return weights


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def compact(matrix: Array) -> Matrix:
    """Sparse if that makes its products cheaper."""
    return sparse.csr_array(matrix) if np.count_nonzero(matrix) < matrix.size / 25 else matrix


def exponential(rates: sparse.csr_array, time: float, stays_sparse: bool = False) -> Matrix:
    """exp(time · L) by uniformization, where L has these rates off its diagonal."""
    exits, size = rates.sum(axis=1), rates.shape[0]
    if not exits.any():
        return sparse.eye_array(size, format="csr")
    fastest = exits.max()
    squarings = max(0, ceil(log2(fastest * time / LONGEST_SERIES_MEAN)))
    weights = _poisson_weights(fastest * time / 2**squarings)
    jump = ((rates + sparse.diags_array(fastest - exits)) / fastest).tocsr()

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
    exits = rates.sum(axis=1)
    if not exits.any():
        return time * income + later
    fastest = exits.max()
    halvings = max(0, ceil(log2(fastest * time / LONGEST_SERIES_MEAN)))
    weights = _poisson_weights(fastest * time / 2**halvings)
    tails = [*np.cumsum(weights[:0:-1])[::-1] / fastest, 0.0]  # the time spent after so many jumps
    jump = ((rates + sparse.diags_array(fastest - exits)) / fastest).tocsr()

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
