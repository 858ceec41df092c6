import numpy as np
import pytest

from paper_jig import noise
from risflow.kernels.paper import admm

Y, Z, R = (noise(seed, 777).astype(np.complex64) for seed in range(3))


def parts(*tensors):
    return [tensor.view(np.float32) for tensor in tensors]


def test_blend_and_multiplier():
    out = np.empty_like(Y)
    admm.blend(*parts(Y, Z, R), np.array([2, 3, -1], np.float32), *parts(out))
    admm.raise_multiplier(*parts(Z, R), 1.5, *parts(out))
    np.testing.assert_allclose(out, 2 * Y + 3 * Z - R + 1.5 * (Z - R), atol=1e-5)


def test_best_scale_is_least_squares():
    fit = (Z + 0.3 * R).view(np.float32)
    expected = np.linalg.lstsq(fit[:, None], (Y + Z).view(np.float32))[0][0]
    assert admm.best_scale(*parts(Y + Z, Z, R), 0.3) == pytest.approx(expected, rel=1e-5)


def test_sample_misfits():
    np.testing.assert_allclose(admm.sample_misfits(*parts(Y, Z, R), 0.7, 0.3), abs(Y - 0.7 * (Z + 0.3 * R)) ** 2, 1e-4)


def test_sparse_step_is_the_soft_threshold():
    cleaned, gap = np.empty_like(Y), Y - 0.7 * (Z + 0.3 * R)
    sparse = np.exp(1j * np.angle(gap)) * np.maximum(abs(gap) - 2, 0)
    assert 0 < np.count_nonzero(sparse) < len(sparse)
    sums = admm.sparse_step(*parts(Y, Z, R), 0.7, 0.3, 2.0, *parts(cleaned))
    np.testing.assert_allclose(cleaned, Y - sparse, atol=1e-5)
    expected = np.sum(abs(Y - Z - sparse) ** 2), np.sum(abs(Y - R - sparse) ** 2), np.sum(abs(sparse))
    assert sums == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("threshold", [2.0, np.inf])
def test_sparse_rows_is_the_soft_threshold_of_a_matrix(threshold):
    y, left, right = (noise(n, *shape).astype(np.complex64) for n, shape in enumerate([(5, 777), (5, 3), (3, 777)]))
    cleaned, gap = np.empty_like(y), y - left @ right
    sparse = np.exp(1j * np.angle(gap)) * np.maximum(abs(gap) - threshold, 0)
    *sums, inner = admm.sparse_rows(*parts(y), left, *parts(right), threshold, *parts(cleaned))
    np.testing.assert_allclose(cleaned, y - sparse, atol=1e-5)
    np.testing.assert_allclose(inner, (y - sparse) @ right.conj().T, atol=1e-2)
    assert sums == pytest.approx([np.sum(abs(gap - sparse) ** 2), np.sum(abs(sparse))], rel=1e-5)


def test_moved_compares_magnitudes():
    other = Y.copy()
    other[-1] -= 0.3 + 0.4j
    assert admm.moved(*parts(other, Y), 0.49)
    assert not admm.moved(*parts(other, Y), 0.51)
