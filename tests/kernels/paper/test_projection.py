import numpy as np

from paper_jig import noise, relative_gap
from risflow.kernels.paper import projection


def test_whiten_mixes_the_streams_and_puts_slots_before_pilots():
    y, matrix = noise(0, 2, 3, 4, 5, 6).astype(np.complex64), noise(1, 2, 3).astype(np.complex64)
    out = np.empty((2, 2, 4, 6, 5), np.complex64)
    projection.whiten(y, matrix, out)
    assert relative_gap(out, np.einsum("rs,bshkm->brhmk", matrix, y)) < 1e-6


def test_unit_rows():
    rows, energies = projection.unit_rows(np.array([[3j, 0], [4, 0]]))
    np.testing.assert_allclose(rows, [[0.6j, 0.8], [0, 0]])
    np.testing.assert_allclose(energies, [25, 0])
