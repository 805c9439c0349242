"""`make verify`: how often rounds call a bias "within" that is beyond the limit.

Thousands of repeats of thousands of chains are needed, so the runs are random numbers with a known
mean. They go through the product's own summary, judge and choice of rounds.
"""

import numpy as np
import pytest

from kmc_epr.study.criterion import Criterion, Sampling
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.source import Outline, SetUp, Source
from kmc_epr.verdict.judge import judge
from kmc_epr.verdict.needs import needs_of

pytestmark = pytest.mark.verify

REPEATS, FIRST, MOST = 1000, 8, 4096  # ten looks
JUST_BEYOND, FLOOR, LIMIT = 1.001, 0.2, 0.01
TIMES = np.arange(3.0)
NOISES = {  # each has the mean 0 and the variance 1
    "normal": lambda random, size: random.normal(size=size),
    "skewed": lambda random, size: random.exponential(size=size) - 1,
    "lognormal": lambda random, size: (random.lognormal(size=size) - 1.648721) / 2.161197,
}


def shifted(noise, scatter):
    """The bias moves every run."""

    def runs(random, size, bias):
        return scatter * NOISES[noise](random, size) + bias

    return runs


def with_a_longer_tail(random, size, bias):
    """Lognormal runs, of which the few largest hold most of the bias."""
    return 0.002 * NOISES["lognormal"](random, size) + bias * random.lognormal(-1.125, 1.5, size)


def with_a_rare_event(random, size, bias):
    """All of the bias is in 5% of the runs, and the others hardly scatter."""
    return 3e-4 * random.normal(size=size) + 20 * bias * (random.random((size[0], 1)) < 0.05)


class KnownBias(Source):
    """The mean is 1 but for a bias at time 1. Each repeat is a physical system of its own."""

    def __init__(self, repeats, chains, runs, bias, criterion):
        self.chains, self.runs, self.bias = chains, runs, bias
        setups = [
            SetUp(str(n), [n], {"repeat": n, "dt": 1}, TIMES, SetUp("serial", [n])) for n in repeats
        ]
        axes, asked = {"repeat": repeats, "dt": [1]}, {"criterion": criterion.model_dump_json()}
        self.outline = Outline("known", "toy", axes, setups, ["x"], "x", True, attributes=asked)

    def series(self, setup, seed, times):
        """A later round keeps the runs of the earlier ones."""
        random = np.random.default_rng([seed, is_split := bool(setup.reference)])
        every = self.runs(random, (MOST, len(times)), is_split * self.bias * (times == 1))
        return {"time": times, "x": 1 + every[: self.chains]}


def share_within(runs, bias, repeats, follows_needs=True, has_rounds=True):
    """Without `follows_needs`, any look that is within counts, and no step is ever given up."""
    sampling = Sampling(chains=FIRST, max_chains=MOST if has_rounds else None)
    criterion = Criterion(during=[1, 1], scatter=FLOOR, sampling=sampling)
    going, chains, within = list(range(repeats)), FIRST, set()
    while going and chains <= MOST:
        summary = aggregate(KnownBias(going, chains, runs, bias, criterion))
        now = {int(v.advised.point) for v in judge(summary, criterion) if v.advised}
        going = sorted(map(int, needs_of(summary).more_chains) if follows_needs else {*going} - now)
        within |= now - set(going)
        chains *= 2
    return len(within) / repeats


@pytest.mark.parametrize(
    ("limit", "runs"),
    [
        (LIMIT, shifted("normal", 0.003)),
        (LIMIT, shifted("skewed", 0.003)),
        (LIMIT, shifted("normal", 0.02)),
        (FLOOR * 0.5, shifted("skewed", 0.5)),
        (LIMIT, shifted("lognormal", 0.02)),
        (LIMIT, with_a_longer_tail),
        (LIMIT, with_a_rare_event),
    ],
    ids=["sharp", "skewed", "as grain growth", "at the floor", "lognormal", "tail", "rare event"],
)
def test_a_bias_just_beyond_the_limit_is_seldom_called_within(limit, runs):
    false = share_within(runs, JUST_BEYOND * limit, REPEATS // 2)
    with_none = share_within(runs, 0, REPEATS // 20)
    print(f"within: {false:.1%}; with no bias: {with_none:.0%}")
    assert false <= 0.05 and with_none >= 0.95


@pytest.mark.parametrize(
    ("runs", "has_rounds"),
    [(shifted("normal", 0.003), False), (with_a_longer_tail, True), (with_a_rare_event, True)],
    ids=["intervals that ignore the rounds", "a tail in few runs", "a rare event in few runs"],
)
def test_to_take_the_first_look_that_is_within_would_fail(runs, has_rounds):
    share = share_within(runs, JUST_BEYOND * LIMIT, REPEATS, False, has_rounds)
    print(f"within: {share:.1%}")
    assert share > 0.05 + 3 * (0.05 / REPEATS) ** 0.5
