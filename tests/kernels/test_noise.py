import numpy as np
import pytest
from scipy import stats

from risflow.kernels.noise import fill_noise


def noise(key, block, count, first=0):
    parts = np.empty((2, count), np.float32)
    fill_noise(np.uint64(key), block, first, *parts)
    return parts[0] + 1j * parts[1].astype(float)


def slow_noise(key, block, count):
    key = (key + block * 0x9E3779B97F4A7C15) % 2**64
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
    high, low = divmod(key ^ key >> 31, 2**32)

    def hashed(x, addend):
        for plus, factor in ((low, 0x21F0AAAD), (addend, 0x735A2D97)):
            x = (x + plus) % 2**32
            x = (x ^ x >> 15) * factor % 2**32
        return x

    first = [hashed(n * 0x61C88647, high) for n in range(count)]
    radius_bits, angle_bits = np.array([first, [hashed(x, 0) for x in first]], np.uint32).view(np.int32)
    return np.sqrt(-np.log((np.abs(radius_bits) + 0.5) / 2**31)) * np.exp(2j * np.pi * (angle_bits / 2**32))


@pytest.mark.parametrize(("key", "block", "count"), [(0, 0, 1), (2**64 - 1, 10**12, 899)])
def test_it_matches_its_twin(key, block, count):
    np.testing.assert_allclose(noise(key, block, count), slow_noise(key, block, count), atol=2e-4)


def test_a_block_may_be_drawn_in_parts():
    np.testing.assert_allclose(noise(3, 4, 50, first=10**6), noise(3, 4, 10**6 + 50)[10**6 :], atol=1e-6)


@pytest.fixture(scope="module")
def blocks():
    return np.array([noise(7, block, 1024) for block in range(1024)])


def test_it_is_circular_normal_into_the_tail(blocks):
    power = np.abs(blocks.ravel()) ** 2
    cells = np.histogram2d(np.exp(-power), np.angle(blocks.ravel()), 64, [(0, 1), (-np.pi, np.pi)])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3
    assert power.mean() == pytest.approx(1, abs=4 / 1024)
    assert stats.binomtest(int((power > 9).sum()), power.size, np.exp(-9)).pvalue > 1e-3


def test_it_is_white_within_and_across_blocks(blocks):
    # Any line in this plane would look like a path to the estimator.
    spectrum = np.abs(np.fft.fft2(blocks, norm="ortho")).ravel() ** 2
    assert spectrum.max() < np.log(spectrum.size / 1e-3)
    assert stats.kstest(spectrum[::7], "expon").pvalue > 1e-3
