import numpy as np
import pytest
from scipy.signal import lfilter

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT
from kmc_epr.estimates.statistics import (
    bounds_between,
    burn_in_samples,
    estimate_mean,
    paired_bounds,
)


def correlated(shape, memory, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 500))
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise)[..., 500:]


@pytest.mark.parametrize("chains", [1, 4])
def test_intervals_cover_the_mean_of_correlated_series(chains):
    found = [estimate_mean(draws) for draws in correlated((500, chains, 800), 0.8)]
    covered = np.mean([e.ci_low < 0 < e.ci_high for e in found])
    assert abs(covered - 0.95) < 3 * (0.95 * 0.05 / 500) ** 0.5
    assert np.mean([e.ci_low < 0.25 < e.ci_high for e in found]) < 0.6
    assert np.median([e.ess for e in found]) == pytest.approx(chains * 800 / 9, rel=0.15)


def test_the_scale_does_not_matter():
    draws = correlated((2, 400), 0.7)
    assert estimate_mean(1e-20 * draws).ess == pytest.approx(estimate_mean(draws).ess)


def test_chains_that_disagree_widen_the_interval_and_are_flagged():
    draws = correlated((4, 500), 0.0)
    apart = estimate_mean(draws + np.array([[-3], [-1], [1], [3]]))
    assert apart.ci_high - apart.value > 2
    assert (apart.flag, estimate_mean(draws).flag) == (NOT_EQUILIBRATED, "")


def test_one_drifting_chain_is_flagged():
    assert (
        estimate_mean(correlated((1, 400), 0.3) + np.linspace(0, 4, 400)).flag == NOT_EQUILIBRATED
    )


def test_too_few_samples_are_flagged():
    single = estimate_mean(np.ones((1, 2)))
    assert (single.flag, single.ci_high) == (TOO_SHORT, np.inf)
    spikes = np.zeros((1, 1000))
    spikes[0, [100, 700]] = 1
    assert estimate_mean(spikes).flag == TOO_SHORT


@pytest.mark.parametrize("draws", [4, 5, 6, 7])
@pytest.mark.parametrize("chains", [2, 8, 64])
def test_short_chains_count_once_each_and_their_intervals_cover(chains, draws):
    found = [estimate_mean(x, diagnose=False) for x in correlated((400, chains, draws), 0.95)]
    assert {e.ess for e in found} == {chains}
    assert np.mean([e.ci_low < 0 < e.ci_high for e in found]) > 0.92
    assert max(e.ci_high for e in found) < np.inf


@pytest.mark.parametrize("draws", [4, 7])
def test_one_short_chain_tells_nothing_of_its_error(draws):
    found = estimate_mean(correlated((1, draws), 0.95))
    assert (found.ess, found.flag, found.ci_low, found.ci_high) == (1, TOO_SHORT, -np.inf, np.inf)


def test_short_chains_are_trusted_only_if_they_are_many():
    assert estimate_mean(correlated((16, 4), 0.0), diagnose=False).flag == TOO_SHORT
    assert estimate_mean(correlated((64, 4), 0.0), diagnose=False).flag == ""


def test_constant_alternating_and_infinite_series():
    constant = estimate_mean(np.full((2, 50), 0.1))
    assert constant.ci_low == constant.ci_high == pytest.approx(0.1)
    alternating = estimate_mean(np.tile([0.0, 1.0], (1, 100)))
    assert 0.4 < alternating.ci_low < 0.5 < alternating.ci_high < 0.6
    assert estimate_mean(np.array([[1, np.inf] * 10])).ci_low == np.inf


def test_burn_in_removes_a_transient_and_little_else():
    noise = correlated((1000,), 0.5)
    assert 60 < burn_in_samples(noise + 20 * np.exp(-np.arange(1000) / 20)) < 250
    assert burn_in_samples(noise) < 30
    assert burn_in_samples(np.ones(100)) == 0


def test_the_rate_of_a_rare_move_that_comes_in_bursts_is_covered():
    """As hops on RuO2: a slow state sets the chance of a move, and most samples see none."""
    chance = 0.04 * np.exp(0.7 * correlated((400, 1, 2000), 0.98) - 0.7**2 / 2)
    found = [estimate_mean(x, diagnose=False) for x in np.random.default_rng(1).poisson(chance)]
    trusted = [e for e in found if not e.flag]
    assert len(trusted) > 300
    assert np.mean([e.ci_low < 0.04 < e.ci_high for e in trusted]) > 0.85
    assert np.mean([e.ci_low < 0.1 < e.ci_high for e in trusted]) < 0.2


def test_pairs_leave_out_what_their_start_decides_and_still_cover():
    random = np.random.default_rng(0)
    start, noise = 10 * random.normal(size=(32, 2000)), random.normal(size=(2, 32, 2000))
    _, low, high = paired_bounds(start + noise[0] + 3, start + noise[1])
    assert abs(np.mean((low < 3) & (high > 3)) - 0.95) < 3 * (0.95 * 0.05 / 2000) ** 0.5
    assert np.mean((low < 3.5) & (high > 3.5)) < 0.6


@pytest.mark.parametrize("differing", [0, 1])
def test_pairs_that_hardly_ever_differ_give_no_narrow_interval(differing):
    runs = np.random.default_rng(0).normal(size=64)
    value, _, high = paired_bounds(runs + 0.01 * (np.arange(64) < differing), runs)
    assert high - value > np.diff(bounds_between(runs)[[0, 2]])
