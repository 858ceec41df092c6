import numpy as np
import pytest

from risflow.link.beams import SteeredChannel
from risflow.link.detection import decide
from risflow.model.noma import QAM4


@pytest.mark.parametrize("times", [(2, 3, 5), (2, 1, 1)])
def test_each_user_takes_the_nearest_symbol_after_dividing_by_the_channel(times):
    rng, share = np.random.default_rng(0), 0.8
    over_time, over_band, received = (
        (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)
        for shape in ((*times, 3), (3, 19), (2, 3, 5, 19))
    )
    left = received / (over_time @ over_band)
    for user in range(2):
        nearest = np.abs(left[..., None] - QAM4).argmin(axis=-1)
        np.testing.assert_array_equal(decide(received, SteeredChannel(over_time, over_band), user, share), nearest)
        left = left - np.sqrt(share) * QAM4[nearest]
