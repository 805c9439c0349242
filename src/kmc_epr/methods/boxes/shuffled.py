"""The RER of a scheme whose order is drawn afresh at each step.

That one draw is shared by all cuts, so the RER does not add over boxes that lie apart. Two
sums that do add put bounds on it; see docs/method.md.
"""

from math import exp, inf, lgamma

from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.methods.protocol import Finding

BOUNDED = "{}; one random order ties all cuts together, so the interval is made of bounds"


def with_shared_order(apart: Finding, in_order: Finding, windows: int, dt: float) -> Finding:
    """`apart` is the RER if each box drew its own order, and `in_order` that of a known order."""
    own, known = apart.estimate, in_order.estimate
    if known.status != Status.FINITE or known.ci_high == inf:
        return in_order
    order_entropy = lgamma(windows + 1) / dt  # the most that not knowing the order can hide
    low = max(own.ci_low, known.ci_low - order_entropy)
    high = min(known.ci_high, own.ci_high + known.ci_high**2 * dt)
    hidden = exp(-known.value / order_entropy)
    value = own.value * hidden + known.value - order_entropy * (1 - hidden)
    estimate = Estimate(min(max(value, low), high), low, high, known.ess, flag=known.flag)
    return Finding(estimate, BOUNDED.format(in_order.note))
