"""f(a, b) = a log(a/b) − a + b, the summand of the coefficients A and E."""

from math import inf, log

from kmc_epr.simulator.kernels.jit import subroutine

# Two sums of the same paths differ by this much. That noise must not pass for something seen.
ROUNDING = 1e-14


@subroutine
def divergence(a: float, b: float) -> float:
    if a == 0.0:
        return b
    if b == 0.0:
        return inf
    m = (a - b) / (a + b)
    if abs(m) < ROUNDING:
        return 0.0
    if abs(m) > 0.01:
        return a * (log(a) - log(b)) - a + b
    # log(a/b) = 2 atanh m, whose first term cancels against a − b.
    return (a - b) * m + 2.0 * a * m**3 * (1 / 3 + m**2 * (1 / 5 + m**2 * (1 / 7 + m**2 / 9)))
