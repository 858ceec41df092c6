"""What is reported of a set of trials, each with its 95% confidence interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, betaincinv

_TAIL = 0.025
_RESAMPLES = 2000
_BATCH_VALUES = 2**17


class Interval(NamedTuple):
    """A statistic, and the ends of its interval."""

    value: float
    low: float
    high: float


def mean_interval(values: np.ndarray) -> Interval:
    """By the percentile bootstrap, since a few gross failures rule the mean and make it far from normal."""
    rng, count = np.random.default_rng(0), len(values)
    batch = min(max(_BATCH_VALUES // count, 1), _RESAMPLES)
    means = [values[rng.integers(count, size=(batch, count))].mean(axis=1) for _ in range(-(-_RESAMPLES // batch))]
    return Interval(float(values.mean()), *np.quantile(np.concatenate(means), [_TAIL, 1 - _TAIL]).tolist())


def median_interval(values: np.ndarray) -> Interval:
    """Between two order statistics, which holds for any distribution. Below six trials it is their whole range."""
    ordered, count = np.sort(values), len(values)
    rank = max(int(np.count_nonzero(bdtr(np.arange(count // 2 + 1), count, 0.5) <= _TAIL)) - 1, 0)
    return Interval(float(np.median(ordered)), float(ordered[rank]), float(ordered[-1 - rank]))


def share_interval(hits: int, count: int) -> Interval:
    """Clopper and Pearson's."""
    low = betaincinv(hits, count - hits + 1, _TAIL) if hits else 0.0
    high = betaincinv(hits + 1, count - hits, 1 - _TAIL) if hits < count else 1.0
    return Interval(hits / count, float(low), float(high))
