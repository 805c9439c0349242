"""The leading coefficients from the power series of whole matrices.

Independent of the local estimators, so it checks them, and it shows the paper's errors.
"""

from functools import reduce
from itertools import permutations
from math import factorial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.schemes import Scheme
from kmc_epr.methods.exact.matrices import Matrix, stationary_law
from kmc_epr.methods.exact.solver import divergence


class PowerSeries:
    """P_p, Q_p and R_p. The methods return one value per start state."""

    def __init__(self, rates: list[sparse.csr_array], scheme: Scheme) -> None:
        self.order = order = scheme.order
        generators = [(r - sparse.diags_array(r.sum(axis=1))).tocsr() for r in rates]
        total = sum(rates[1:], rates[0])

        def exponential(generator: sparse.csr_array) -> list[sparse.csr_array]:
            powers = (sparse.linalg.matrix_power(generator, n) for n in range(order + 1))
            return [power / factorial(n) for n, power in enumerate(powers)]

        def multiply(left: list[Matrix], right: list[Matrix]) -> list[Matrix]:
            return [
                np.sum([left[i] @ right[n - i] for i in range(n + 1)]) for n in range(order + 1)
            ]

        factors = [exponential(share * generators[c]) for c, share in scheme.windows(len(rates))]
        orders = list(permutations(factors)) if scheme.shuffled else [tuple(factors)]
        self.q = np.mean([reduce(multiply, chain)[order].toarray() for chain in orders], axis=0)
        self.p = exponential(sum(generators[1:], generators[0]))[order].toarray()
        self.law = stationary_law(total.toarray())
        self.distance = csgraph.shortest_path(total, "D", unweighted=True)

    def _reversed(self, matrix: Array) -> Array:
        return matrix.T * self.law / self.law[:, None]

    def _leading(self, matrix: Array) -> Array:
        return np.where(self.distance == self.order, matrix, 0.0)

    def coefficients(self) -> dict[str, Array]:
        p, q, r = map(self._leading, (self.p, self.q, self._reversed(self.q)))
        return {
            "A": divergence(q, p).sum(axis=1),
            "E": divergence(q, r).sum(axis=1),
            "W": np.where(r == 0, q, 0.0).sum(axis=1),
        }

    def diagonal_term(self) -> Array:
        """The σ' = σ term of D, which the paper's appendix leaves out."""
        return np.diag(self.p - self.q)

    def papers_d(self, multiple: int) -> Array:
        """The paper's D without its diagonal term, with M = C / (C + multiple · Q_p)."""
        c, leading = self.p - self.q, self.distance == self.order
        m = np.divide(c, c + multiple * self.q, out=np.zeros_like(c), where=leading)
        nearer = np.where((self.distance > 0) & (self.distance < self.order), self._reversed(c), 0)
        return (nearer + 2 * self.q * np.arctanh(m.T)).sum(axis=1)
