"""`make verify`: how often rounds call a bias "within" that is just beyond the limit.

Thousands of repeats of thousands of chains are needed, so the runs are random numbers with a known
mean. They go through the product's own summary, checks and choice of rounds.
"""

import numpy as np
import pytest

from kmc_epr.present.advice.checks import IS_ASKED, JUDGEMENT, checks_of
from kmc_epr.present.advice.needs import needs_of
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.source import Outline, SetUp, Source
from kmc_epr.study.criterion import Criterion, Sampling

pytestmark = pytest.mark.verify

REPEATS, FIRST, MOST = 1000, 8, 4096  # ten looks
JUST_BEYOND, FLOOR = 1.001, 0.2
TIMES = np.arange(3.0)


class KnownBias(Source):
    """The mean is 1 but for a bias at time 1. Each repeat is a physical system of its own."""

    def __init__(self, chains, bias, scatter, is_skewed, criterion):
        self.chains, self.bias, self.scatter, self.is_skewed = chains, bias, scatter, is_skewed
        setups = [
            SetUp(str(n), [n], {"repeat": n, "dt": 1}, TIMES, SetUp("serial", [n])) for n in chains
        ]
        axes, asked = (
            {"repeat": list(chains), "dt": [1]},
            {"criterion": criterion.model_dump_json()},
        )
        self.outline = Outline("known", "toy", axes, setups, ["x"], "x", True, attributes=asked)

    def series(self, setup, seed, times):
        is_split, size = bool(setup.reference), (self.chains[seed], len(times))
        random = np.random.default_rng([seed, is_split])
        noise = random.exponential(size=size) - 1 if self.is_skewed else random.normal(size=size)
        return {"time": times, "x": 1 + self.scatter * noise + is_split * self.bias * (times == 1)}


def is_within(summary, criterion):
    checks, _ = checks_of(summary, criterion)
    asked = checks[checks[IS_ASKED]]
    return set(asked.loc[asked[JUDGEMENT] == "within", "repeat"])


def share_within(bias, scatter, is_skewed, repeats, follows_needs, has_rounds=True):
    sampling = Sampling(chains=FIRST, max_chains=MOST if has_rounds else None)
    criterion = Criterion(during=[1, 1], scatter=FLOOR, sampling=sampling)
    going, chains, within = range(repeats), FIRST, set()
    while going and chains <= MOST:
        summary = aggregate(
            KnownBias(dict.fromkeys(going, chains), bias, scatter, is_skewed, criterion)
        )
        within |= is_within(summary, criterion)
        going = sorted(
            map(int, needs_of(summary).more_chains) if follows_needs else {*going} - within
        )
        chains *= 2
    return len(within) / repeats


@pytest.mark.parametrize(
    ("limit", "scatter", "is_skewed"),
    [(0.01, 0.003, False), (0.01, 0.003, True), (0.01, 0.02, False), (FLOOR * 0.5, 0.5, True)],
    ids=["decided at any look", "skewed", "as grain growth", "at the floor, skewed"],
)
def test_a_bias_just_beyond_the_limit_is_seldom_called_within(limit, scatter, is_skewed):
    at_any_look = share_within(JUST_BEYOND * limit, scatter, is_skewed, REPEATS, False)
    as_run = share_within(JUST_BEYOND * limit, scatter, is_skewed, REPEATS // 5, True)
    with_none = share_within(0, scatter, is_skewed, REPEATS // 20, True)
    print(f"within: {as_run:.1%}, or {at_any_look:.1%} if never given up; no bias: {with_none:.0%}")
    assert max(as_run, at_any_look) <= 0.05 and with_none >= 0.95


def test_intervals_that_ignore_the_rounds_would_fail():
    share = share_within(JUST_BEYOND * 0.01, 0.003, False, REPEATS, False, has_rounds=False)
    print(f"within: {share:.1%}")
    assert share > 0.05 + 3 * (0.05 / REPEATS) ** 0.5
