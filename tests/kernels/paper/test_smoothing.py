import numpy as np
import pytest

from paper_jig import noise, relative_gap, slow_smoothed
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.kernels.paper.smoothing import gram_product, smoothed_energy


@pytest.mark.parametrize(("rows", "window"), [(1, 2), (2, 3), (3, 5), (4, 6)])
def test_the_kernels_agree_with_the_smoothed_matrix_written_out(rows, window):
    tensor = noise(0, rows, 3, 6, 5).astype(np.complex64)
    smoothed, parts = slow_smoothed(tensor, window), tensor.reshape(-1, 30).view(np.float32)
    gram = smoothed @ smoothed.conj().T
    assert relative_gap(SmoothedMatrix(tensor, window).gram(), gram) < 1e-6
    assert smoothed_energy(parts, 6, window) == pytest.approx(gram.trace().real, rel=1e-6)
    vector, out = noise(1, len(gram)), np.empty(len(gram), complex)
    gram_product(parts, 5, vector, out)
    assert relative_gap(out, gram @ vector) < 1e-6
