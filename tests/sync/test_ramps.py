import numpy as np
import pytest

from risflow.sync.clock import Windows, transform
from risflow.sync.pilots import gram
from risflow.sync.ramps import ramp_between


@pytest.mark.parametrize(
    ("size", "bins"), [(64, range(-31, 33)), (64, range(-22, 30, 4)), (48, range(-20, 20, 6)), (30, range(-9, 9, 3))]
)
def test_the_transform_is_the_dft_from_each_bodys_start(size, bins):
    rng, bins = np.random.default_rng(0), np.array(bins)
    values, late = rng.standard_normal((5, 3, 2 * size), np.float32).view(np.complex64), rng.uniform(-9, 0, 5)
    waves = np.exp(-2j * np.pi / size * np.add.outer(late, np.arange(size))[..., None] * bins) / np.sqrt(size)
    np.testing.assert_allclose(transform(Windows(values, late), bins), values @ waves, atol=1e-5)


def test_a_common_delay_is_found_whatever_the_paths_gains_do():
    rng, pilots = np.random.default_rng(0), np.arange(32)[:, None]
    before, after = (
        gram(
            np.exp(2j * np.pi * pilots * (np.array([0.1, 0.14, 0.3]) + shift))
            @ rng.standard_normal((3, 10)).view(complex)
        )
        for shift in (0, 0.003)
    )
    assert ramp_between(before, after, 0.1).turns == pytest.approx(0.003, abs=2e-5)
