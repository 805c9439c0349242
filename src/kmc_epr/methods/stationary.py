"""The stationary law of a Markov chain, from sums of non-negative terms only."""

import numpy as np

from kmc_epr.base.arrays import Array

ELIMINATION_BLOCK = 192


def stationary_law(transitions: Array) -> Array:
    """By Grassmann, Taksar and Heyman's elimination, in blocks. The diagonal is not read."""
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
