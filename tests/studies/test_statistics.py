import numpy as np
import pytest
from scipy import stats

from risflow.studies.statistics import mean_interval, median_interval, share_interval


def test_the_bootstrap_of_normal_values_gives_the_normal_interval():
    values = np.random.default_rng(0).normal(size=1000)
    half = 1.96 * stats.sem(values)
    assert mean_interval(values) == pytest.approx(values.mean() + np.array([0, -half, half]), abs=0.1 * half)


@pytest.mark.parametrize("count", [6, 7, 25, 100])
def test_the_median_is_scipys(count):
    values = np.random.default_rng(0).exponential(size=count)
    expected = stats.quantile_test(values).confidence_interval()
    assert median_interval(values) == (np.median(values), expected.low, expected.high)


@pytest.mark.parametrize("hits", [0, 3, 40])
def test_the_share_is_scipys(hits):
    assert share_interval(hits, 40) == pytest.approx((hits / 40, *stats.binomtest(hits, 40).proportion_ci()))


def test_a_single_trial():
    assert mean_interval(np.array([2.0])) == median_interval(np.array([2.0])) == (2, 2, 2)
