import numpy as np
import pytest
from scipy.linalg import khatri_rao as slow_khatri_rao

from paper_jig import noise
from risflow.kernels.paper import multilinear


def test_khatri_rao():
    left, right = noise(0, 5, 3), noise(1, 4, 3)
    np.testing.assert_allclose(multilinear.khatri_rao(left, right), slow_khatri_rao(left, right), rtol=1e-6)


@pytest.mark.parametrize("size", [1, 3, 4, 5, 9])
@pytest.mark.parametrize("after", [1, 37])
def test_mode_product_overwrites_its_output(size, after):
    tensor, matrix = noise(0, 2, size, after).astype(np.complex64), noise(1, 3, size).astype(np.complex64)
    out = np.full((2, 3, after), np.nan, np.complex64)
    multilinear.mode_product(tensor, matrix, out)
    np.testing.assert_allclose(out, np.einsum("ri,piq->prq", matrix, tensor), atol=1e-5)


def test_orthonormalise_is_qr():
    rows = noise(0, 4, 9)
    basis, triangle = np.linalg.qr(rows.T)
    multilinear.orthonormalise(rows)
    np.testing.assert_allclose(rows, (basis * np.sign(triangle.diagonal())).T, atol=1e-12)


def test_dependent_and_empty_rows_still_give_a_basis():
    rows = noise(0, 4, 4)
    rows[1], rows[2] = 2j * rows[0], 0
    multilinear.orthonormalise(rows)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(4), atol=1e-10)


def test_orthonormalise_row_tells_what_it_removed():
    rows, removed = np.array([[1, 0, 0], [2j, 3, 4]], complex), np.zeros(1, complex)
    assert multilinear.orthonormalise_row(rows, 1, removed) == pytest.approx(5)
    assert removed[0] == pytest.approx(2j)


def test_rank_one_factors_are_the_leading_singular_pair():
    stack = (noise(0, 7, 1, 3) * noise(1, 1, 5, 3) + 0.2 * noise(2, 7, 5, 3)).astype(np.complex64)
    left, right = np.empty((7, 3), complex), np.empty((5, 3), complex)
    multilinear.rank_one_factors(stack, left, right)
    for n in range(3):
        u, s, vh = np.linalg.svd(stack[..., n])
        np.testing.assert_allclose(np.outer(left[:, n], right[:, n]), s[0] * np.outer(u[:, 0], vh[0]), atol=1e-5)
