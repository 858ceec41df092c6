import numpy as np
import pytest

from risflow.sinks.median import Median


@pytest.mark.parametrize("count", [1, 2, 5, 1000])
def test_it_is_the_median_to_half_a_step(count):
    values, median = np.random.default_rng(count).normal(-40, 5, count), Median()
    assert median.value() is None
    for value in (*values, np.nan, np.inf):
        median.add(value)
    assert median.value() == pytest.approx(np.median(values), abs=0.005)
